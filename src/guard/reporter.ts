import type { EventEmitter } from 'node:events';
import { type Diagnostic, formatDiagnostic, messageOf, printable } from '../errors.js';
import type { Decision } from '../rules/decision.js';
import { callContained } from './callbacks.js';
import type { CallEvent, WardEvents } from './events.js';

/** Callers can provoke faults, and must not be able to flood the log with them. */
const PROCESS_WARNINGS_PER_MINUTE = 20;

/** Counts what happens, whether or not anyone listens. */
export interface Tally {
  call(allowed: boolean, reason: CallEvent['reason'], decision: Decision | undefined): void;
  connectionRefused(): void;
  fault(): void;
}

/** Emits events so that no listener can break the code that reports them. */
export class Reporter {
  readonly tally: Tally | undefined;
  readonly #emitter: EventEmitter;
  #minute = 0;
  #warned = 0;

  constructor(emitter: EventEmitter, tally?: Tally) {
    this.#emitter = emitter;
    // The meter is the application's. Its failure is no fault, as faults are counted by it.
    const failed = (thrown: unknown): void => this.#warnProcess(`the meter failed: ${describe(thrown)}`);
    this.tally = tally && {
      call: (allowed, reason, decision) => callContained(() => tally.call(allowed, reason, decision), failed),
      connectionRefused: () => callContained(() => tally.connectionRefused(), failed),
      fault: () => callContained(() => tally.fault(), failed),
    };
  }

  hears(name: keyof WardEvents): boolean {
    return this.#emitter.listenerCount(name) > 0;
  }

  emit<Name extends keyof WardEvents>(name: Name, ...args: WardEvents[Name]): void {
    callListeners(this.#emitter, name, args, (thrown) => {
      if (name === 'fault') this.#warnProcess(`a fault listener failed: ${describe(thrown)}`);
      else this.failure(`a ${name} listener`, thrown);
    });
  }

  warn(warning: Diagnostic): void {
    if (this.hears('warning')) this.emit('warning', warning);
    else this.#warnProcess(formatDiagnostic(warning));
  }

  fault(error: Error): void {
    this.tally?.fault();
    if (this.hears('fault')) this.emit('fault', error);
    else this.#warnProcess(describe(error));
  }

  /** Reports that a piece of code threw. */
  failure(what: string, thrown: unknown): void {
    this.fault(new Error(`${what} failed: ${describe(thrown)}`, { cause: thrown }));
  }

  #warnProcess(message: string): void {
    const minute = Math.floor(Date.now() / 60_000);
    this.#warned = minute === this.#minute ? this.#warned + 1 : 1;
    this.#minute = minute;
    if (this.#warned <= PROCESS_WARNINGS_PER_MINUTE) process.emitWarning(message, 'MeshwardWarning');
  }
}

/** As `emit`, but what a listener throws or rejects with goes to `failed`, and the others still run. */
export function callListeners(
  emitter: EventEmitter,
  name: string,
  args: readonly unknown[],
  failed: (thrown: unknown) => void,
): void {
  for (const listener of emitter.rawListeners(name)) callContained(() => listener.apply(emitter, args), failed);
}

function describe(thrown: unknown): string {
  try {
    return printable(messageOf(thrown));
  } catch {
    return 'a value that has no text';
  }
}
