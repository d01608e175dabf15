import { Engine } from '../engine/index.js';
import { MeshwardError } from '../errors.js';
import { JwtAuthenticator } from '../jwt/authenticator.js';
import type { KeyStore } from '../jwt/key-store.js';
import type { Program, SecuritySnapshot } from '../sources/snapshot.js';
import { headersBehind, internalHeadersIn, type SidecarView, sidecarViewFor } from './sidecar-headers.js';

/** A program that is ready to judge calls. */
export interface LoadedProgram {
  readonly engine: Engine;
  readonly jwt: JwtAuthenticator | undefined;
  /** The headers that the engine or the authenticator reads. */
  readonly wantedHeaders: ReadonlySet<string>;
  /** The headers that only the guard may write. */
  readonly ownedHeaders: readonly string[];
  readonly sidecarView: SidecarView | undefined;
}

/** A snapshot with its programs loaded: all of them, or none. */
export class LoadedPolicy {
  readonly programs: LoadedProgram[] = [];
  /** The names that its CUSTOM rules hand calls to. */
  readonly providers: ReadonlySet<string>;

  constructor(
    readonly snapshot: SecuritySnapshot,
    keys: KeyStore,
  ) {
    try {
      for (const program of snapshot.programs) this.programs.push(load(program, keys));
      if (snapshot.chains.some(({ serves, program }) => serves !== 'close' && !this.programs[program])) {
        throw new MeshwardError('ERR_POLICY_INVALID', 'a chain names a program that the snapshot lacks');
      }
    } catch (error) {
      this.close();
      throw error;
    }
    this.providers = new Set(this.programs.flatMap(({ engine }) => engine.providers));
  }

  close(): void {
    for (const { engine, jwt } of this.programs) {
      engine.close();
      jwt?.close();
    }
  }
}

function load(program: Program, keys: KeyStore): LoadedProgram {
  const engine = Engine.load(program.bytecode);
  let jwt: JwtAuthenticator | undefined;
  try {
    jwt = program.jwt && new JwtAuthenticator(program.jwt, keys);
  } catch (error) {
    engine.close();
    throw error;
  }
  const { headers } = engine.reads;
  const tokenHeaders = jwt?.reads ?? [];
  const outputs = (program.jwt?.providers ?? [])
    .flatMap(({ payloadHeader, claimHeaders }) => [payloadHeader, ...claimHeaders])
    .flatMap((header) => header?.name.toLowerCase() ?? []);
  return {
    engine,
    jwt,
    wantedHeaders: new Set([...headers, ...headersBehind(headers), ...tokenHeaders]),
    ownedHeaders: [...internalHeadersIn(headers), ...outputs.filter((name) => !tokenHeaders.includes(name))],
    sidecarView: sidecarViewFor(headers),
  };
}
