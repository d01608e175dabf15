import { Slot } from '../bytecode/format.js';
import { type Program, ruleNameAt } from '../bytecode/program.js';
import { MeshwardError } from '../errors.js';
import { type Decision, type Providers, providerAllows } from '../rules/decision.js';
import type { Call, ConnectionInfo } from '../rules/request.js';
import { Scratch, Value } from './abi.js';
import { Marshaller } from './marshal.js';
import { Matcher } from './matcher.js';
import { type Outcome, Outcomes } from './outcome.js';

/** Which stages to run. The guard verifies tokens between the first two. */
export type Part = 'beforeAuthentication' | 'afterAuthentication' | 'whole';

/** A program's blocks of the matcher's memory. It points at nothing that would keep the program alive. */
interface Holdings {
  readonly matcher: Matcher;
  readonly addresses: Set<number>;
}

function releaseAll({ matcher, addresses }: Holdings): void {
  for (const address of addresses) matcher.release(address);
  addresses.clear();
}

const abandoned = new FinalizationRegistry(releaseAll);

/** A verified program in the matcher's memory, which an engine and its connections share. Connections are addresses. */
export class LoadedProgram {
  readonly #matcher = Matcher.withRoom();
  readonly #decide = this.#matcher.wasm.decide;
  readonly #holdings: Holdings = { matcher: this.#matcher, addresses: new Set() };
  readonly #address: number;
  readonly #marshaller: Marshaller;
  readonly #whole: Outcomes;
  readonly #parts: { [Name in Part]?: Outcomes } = {};
  readonly #length: number;
  #closed = false;

  constructor(
    bytecode: Uint8Array,
    private readonly program: Program,
    private readonly providers: Providers,
  ) {
    this.#address = this.#matcher.store(bytecode);
    this.#length = bytecode.length;
    this.#holdings.addresses.add(this.#address);
    abandoned.register(this, this.#holdings, this);
    this.#marshaller = new Marshaller(this.#matcher, program.manifest);
    this.#whole = this.#outcomesOf('whole');
  }

  close(): void {
    this.#closed = true;
    abandoned.unregister(this);
    releaseAll(this.#holdings);
  }

  newConnection(): number {
    if (this.#closed) throw closedError('engine');
    const connection = this.#matcher.newConnection(this.#address);
    this.#holdings.addresses.add(connection);
    return connection;
  }

  releaseConnection(connection: number): void {
    if (this.#holdings.addresses.delete(connection)) this.#matcher.release(connection);
  }

  connect(connection: number, info: ConnectionInfo): void {
    const refusal = this.#marshaller.connection(info);
    if (this.#closed) throw closedError('engine');
    this.#matcher.wasm.connect(connection, refusal);
  }

  check(connection: number, info: ConnectionInfo, call: Call): Decision {
    const code = this.#run(connection, call, this.#whole);
    return code >= 0 ? this.#whole.decision(code) : this.#askProviders(this.#noted(code, this.#whole), info, call);
  }

  evaluate(connection: number, call: Call, part: Part): Outcome {
    const outcomes = this.#parts[part] ?? this.#outcomesOf(part);
    this.#matcher.words[Scratch.REWRITTEN >> 2] = 0;
    const code = this.#run(connection, call, outcomes);
    return code >= 0 ? outcomes.plain(code) : this.#noted(code, outcomes);
  }

  /** The path and query of the call just evaluated, when normalisation changed them. */
  rewrittenPath(): string | undefined {
    const { words, bytes } = this.#matcher;
    if (words[Scratch.REWRITTEN >> 2] === 0) return undefined;
    const field = (at: Value): number => words[(Scratch.SLOTS + Slot.TARGET * Value.SIZE + at) >> 2] as number;
    return Buffer.from(bytes.buffer, field(Value.START), field(Value.LENGTH)).toString('latin1');
  }

  #run(connection: number, call: Call, { from, to }: Outcomes): number {
    if (this.#closed) throw closedError('engine');
    return this.#marshaller.call(call) || this.#decide(connection, from, to);
  }

  #noted(invertedCode: number, outcomes: Outcomes): Outcome {
    const { words } = this.#matcher;
    const start = Scratch.NOTES >> 2;
    return outcomes.noted(~invertedCode, words, start, start + (words[Scratch.NOTE_COUNT >> 2] as number));
  }

  #askProviders({ decision, delegations }: Outcome, info: ConnectionInfo, call: Call): Decision {
    if (delegations.length === 0) return decision;
    const request = info === call ? call : { ...call, peer: info.peer, local: info.local, sni: info.sni };
    for (const { provider, refused, missing } of delegations) {
      if (!Object.hasOwn(this.providers, provider)) return missing;
      if (!providerAllows(this.providers[provider], request)) return refused;
    }
    return decision;
  }

  #outcomesOf(part: Part): Outcomes {
    const { stages, stagesBeforeAuthentication } = this.program;
    const outcomes = new Outcomes(
      stages,
      (rule) => ruleNameAt(this.#matcher.bytes.subarray(this.#address, this.#address + this.#length), rule),
      part === 'afterAuthentication' ? stagesBeforeAuthentication : 0,
      part === 'beforeAuthentication' ? stagesBeforeAuthentication : stages.length,
    );
    this.#parts[part] = outcomes;
    return outcomes;
  }
}

export function closedError(what: string): MeshwardError {
  return new MeshwardError('ERR_CLOSED', `the ${what} is closed`);
}
