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
  report(fault: Error): void;
}

/** One source that a Ward follows, and how that is going. */
export class Feed<Value, Watch extends Subscription = Subscription> {
  subscription: Watch | undefined;
  /** Whether it has ever given a value. */
  arrived = false;
  #revision = 0;
  #updatedAt: Date | undefined;
  #error: Error | undefined;
  #closed = false;

  constructor(private readonly plan: FeedPlan<Value, Watch>) {}

  /** Resolves with the first value, and rejects with a fault before it that waiting would not mend. */
  open(): Promise<void> {
    return new Promise((resolve, reject) => {
      this.subscription = this.plan.watch({
        update: (value) => {
          if (this.#closed) return;
          this.plan.apply(value);
          this.#updatedAt = new Date();
          this.#error = undefined;
          this.arrived ||= value !== undefined;
          this.plan.applied(++this.#revision);
          if (this.arrived) resolve();
        },
        recovered: () => {
          this.#error = undefined;
        },
        error: (fault) => {
          if (this.#closed) return;
          this.#error = fault;
          if (!this.arrived && isMistake(fault)) reject(fault);
          else this.plan.report(fault);
        },
      });
    });
  }

  status(): SourceStatus {
    return { source: this.plan.description, revision: this.#revision, updatedAt: this.#updatedAt, error: this.#error };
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
}

/** A fault in the application's own files or options. A server, by contrast, may yet send something better. */
function isMistake(fault: Error): boolean {
  if (fault instanceof PolicyError) return fault.diagnostics.some(({ position }) => position);
  return fault instanceof MeshwardError && ['ERR_OPTION_INVALID', 'ERR_BYTECODE_INVALID'].includes(fault.code);
}
