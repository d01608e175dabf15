import type { Decision } from '../rules/decision.js';
import type { Call, ConnectionInfo } from '../rules/request.js';
import { closedError, type LoadedProgram, type Part } from './loaded-program.js';
import type { Outcome } from './outcome.js';

const abandoned = new FinalizationRegistry<{ program: LoadedProgram; address: number }>(({ program, address }) =>
  program.releaseConnection(address),
);

/** One connection, with every test of its peer, port and SNI already settled. `Engine.connect` makes it. */
export class Connection {
  /** @internal The path and query of the last call to `evaluate`, when normalisation changed them. */
  rewrittenPath: string | undefined;
  readonly #program: LoadedProgram;
  readonly #info: ConnectionInfo;
  /** 0 once closed. */
  #address: number;

  /** @internal */
  constructor(program: LoadedProgram, info: ConnectionInfo) {
    this.#program = program;
    this.#info = info;
    this.#address = program.newConnection();
    abandoned.register(this, { program, address: this.#address }, this);
    program.connect(this.#address, info);
  }

  /** Decides one call. A call that is malformed or too large is refused, not thrown at. */
  check(call: Call): Decision {
    if (this.#address === 0) throw closedError('connection');
    return this.#program.check(this.#address, this.#info, call);
  }

  /** @internal Like `check`, but leaves CUSTOM providers to the caller. */
  evaluate(call: Call, part: Part): Outcome {
    if (this.#address === 0) throw closedError('connection');
    const outcome = this.#program.evaluate(this.#address, call, part);
    this.rewrittenPath = this.#program.rewrittenPath();
    return outcome;
  }

  /** Frees the connection's memory. Closing twice is harmless. */
  close(): void {
    abandoned.unregister(this);
    this.#program.releaseConnection(this.#address);
    this.#address = 0;
  }
}
