import { MeshwardError, messageOf, PolicyError, printable } from '../errors.js';
import type { Subscriber, Subscription } from '../watch/subscription.js';
import type { SourceStatus } from './status.js';

export interface FeedPlan<Value, Watch> {
  readonly description: string;
  watch(subscriber: Subscriber<Value>): Watch;
  /** Throws to refuse the value. */
  apply(value: Value): void;
  /** Called once the value is in force, and `status` says so. */
  applied(revision: number): void;
  /** Called when the source says that its last value is still the current one. */
  confirmed?(): void;
  report(fault: Error): void;
}

/** An update that the source got and could not apply, unlike one that it could not get. */
interface RefusedUpdate {
  readonly since: number;
  readonly error: Error;
}

/** One source that a Ward follows, and how that is going. */
export class Feed<Value, Watch extends Subscription = Subscription> {
  subscription: Watch | undefined;
  /** Whether it has given a value, and has answered since `expectAnswer`. */
  arrived = false;
  refused: RefusedUpdate | undefined;
  #hasValue = false;
  #revision = 0;
  #updatedAt: Date | undefined;
  #error: Error | undefined;
  #staleSince: number | undefined;
  #waiter: { resolve(): void; reject(fault: Error): void } | undefined;
  #closed = false;

  constructor(private readonly plan: FeedPlan<Value, Watch>) {}

  /** Resolves with the first value, and rejects with a fault before it that waiting would not mend. */
  async open(): Promise<void> {
    const arrival = this.arrival();
    this.subscription = this.plan.watch({
      update: (value, options?: { readonly partial?: boolean | undefined }) => {
        if (this.#closed) return;
        this.plan.apply(value);
        this.#updatedAt = new Date();
        if (!options?.partial) this.#endFault();
        this.#hasValue ||= value !== undefined;
        this.#answered();
        this.plan.applied(++this.#revision);
      },
      recovered: () => {
        if (this.#closed) return;
        this.#endFault();
        this.#answered();
        this.plan.confirmed?.();
      },
      error: (fault) => this.#fail(fault),
    });
    await arrival;
  }

  /** The last value no longer counts as having arrived, until the source replaces or confirms it. */
  expectAnswer(): void {
    this.arrived = false;
  }

  /** For one waiter at a time. */
  arrival(): Promise<void> {
    if (this.arrived) return Promise.resolve();
    return new Promise((resolve, reject) => {
      this.#waiter = { resolve, reject };
    });
  }

  status(): SourceStatus {
    return {
      source: this.plan.description,
      revision: this.#revision,
      updatedAt: this.#updatedAt,
      error: this.#error,
      ...(this.#staleSince !== undefined && { staleMs: ageOf(this.#staleSince) }),
      ...(this.refused && { refusedUpdateAgeMs: ageOf(this.refused.since) }),
    };
  }

  /** What a wait was for, and why it may have been in vain. */
  describeWait(): string {
    const why = this.#error ? messageOf(this.#error) : 'it has reported no fault';
    return printable(`${this.plan.description} (${why})`);
  }

  async close(): Promise<void> {
    this.#closed = true;
    await this.subscription?.close();
  }

  #answered(): void {
    if (!this.#hasValue) return;
    this.arrived = true;
    this.#waiter?.resolve();
    this.#waiter = undefined;
  }

  #fail(fault: Error): void {
    if (this.#closed) return;
    this.#error = fault;
    this.#staleSince ??= Date.now();
    if (fault instanceof MeshwardError && fault.code !== 'ERR_SOURCE_UNAVAILABLE') {
      this.refused = { since: this.refused?.since ?? Date.now(), error: fault };
    }
    if (this.#waiter && isMistake(fault)) this.#waiter.reject(fault);
    else this.plan.report(fault);
  }

  #endFault(): void {
    this.#error = this.#staleSince = this.refused = undefined;
  }
}

function ageOf(time: number): number {
  return Math.max(0, Date.now() - time);
}

/** A fault in the application's own files or options. A server, by contrast, may yet send something better. */
function isMistake(fault: Error): boolean {
  if (fault instanceof PolicyError) return fault.diagnostics.some(({ position }) => position);
  return fault instanceof MeshwardError && ['ERR_OPTION_INVALID', 'ERR_BYTECODE_INVALID'].includes(fault.code);
}
