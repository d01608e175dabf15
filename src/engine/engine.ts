import { type Program, readProgram } from '../bytecode/program.js';
import { MeshwardError, printable } from '../errors.js';
import type { Decision, Providers } from '../rules/decision.js';
import type { ConnectionInfo, Request } from '../rules/request.js';
import { Connection } from './connection.js';
import { LoadedProgram } from './loaded-program.js';

/** Options of {@link Engine.load}. */
export interface EngineOptions {
  /** The providers that CUSTOM rules name. A call that such a rule matches is refused when its provider is missing. */
  readonly providers?: Providers | undefined;
}

/** @internal What a program's rules test, so that the guard gathers nothing else. */
export interface Reads {
  /** Without `:method` and `:authority`. */
  readonly headers: readonly string[];
  readonly remoteIp: boolean;
}

/** Compiled policies, ready to decide requests. An engine never changes: load another to change policy. */
export class Engine {
  /** @internal */
  readonly reads: Reads;
  /** @internal The names that enforced CUSTOM rules hand calls to. */
  readonly providers: readonly string[];
  readonly #program: LoadedProgram;
  /** The connection that `check` sets up afresh for each request. */
  readonly #connection: number;

  private constructor(bytecode: Uint8Array, providers: Providers) {
    const program = readProgram(bytecode);
    this.reads = readsOf(program);
    this.providers = providersOf(program);
    this.#program = new LoadedProgram(bytecode, program, providers);
    this.#connection = this.#program.newConnection();
  }

  /** Verifies the bytecode and takes a copy of it. Throws `ERR_BYTECODE_INVALID` when it is damaged. */
  static load(bytecode: Uint8Array, options: EngineOptions = {}): Engine {
    if (!ArrayBuffer.isView(bytecode)) {
      const problem = 'Engine.load takes a Uint8Array: what compile() returns, or the bytes of a .mwb file';
      throw new MeshwardError('ERR_BYTECODE_INVALID', problem);
    }
    for (const mistake of mistakesIn(options)) {
      process.emitWarning(printable(`Engine.load ${mistake}`), { type: 'MeshwardWarning', code: 'ERR_OPTION_INVALID' });
    }
    const bytes = new Uint8Array(bytecode.buffer, bytecode.byteOffset, bytecode.byteLength);
    // Another thread could change shared memory between the check and the copy.
    return new Engine(bytes.buffer instanceof SharedArrayBuffer ? bytes.slice() : bytes, options.providers ?? {});
  }

  /** Decides a whole request. For many calls from one peer, `connect` is faster. */
  check(request: Request): Decision {
    this.#program.connect(this.#connection, request);
    return this.#program.check(this.#connection, request, request);
  }

  /** Settles all that stays the same for a connection's calls. Close the result when the connection ends. */
  connect(info: ConnectionInfo = {}): Connection {
    return new Connection(this.#program, info);
  }

  /** Frees the engine's memory and that of its connections, which then throw `ERR_CLOSED`. */
  close(): void {
    this.#program.close();
  }
}

function readsOf({ manifest: { inputs, readsRemoteIp } }: Program): Reads {
  const headers = inputs.flatMap((input) => (input.kind === 'header' ? [input.name] : []));
  return { headers: headers.filter((name) => name !== ':method' && name !== ':authority'), remoteIp: readsRemoteIp };
}

function providersOf({ stages }: Program): string[] {
  return stages
    .filter(({ action, dryRun, firstRule, endRule }) => action === 'CUSTOM' && !dryRun && endRule > firstRule)
    .map(({ provider }) => provider);
}

/** They are warnings and not errors: a provider that goes missing by one of them refuses its calls. */
function mistakesIn(options: EngineOptions): string[] {
  if (typeof options !== 'object') return ['takes an object of options'];
  const { providers, ...others } = options;
  const mistakes = Object.keys(others).map((name) => `has no option "${name}"; it takes providers`);
  const named = providers ?? {};
  const isUsable =
    typeof named === 'object' &&
    !(named instanceof Map) &&
    Object.values(named).every((one) => typeof one === 'function');
  return isUsable ? mistakes : [...mistakes, 'takes providers as a plain object of functions'];
}
