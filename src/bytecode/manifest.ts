import type { AuthenticationSettings } from '../rules/authentication.js';
import type { SpaceDelimitedClaim } from '../rules/tree.js';
import { Slot } from './format.js';

/** The JSON at the end of a file: what the host needs, and the matcher never reads. */
export interface Manifest {
  /** What to put in each slot from `Slot.FIRST_NAMED` on. */
  readonly inputs: readonly Input[];
  /** For each stage, the provider of a CUSTOM one, or else the empty string. */
  readonly providers: readonly string[];
  readonly spaceDelimitedClaims: readonly SpaceDelimitedClaim[];
  readonly readsRemoteIp: boolean;
  readonly authentication?: AuthenticationSettings | undefined;
}

export type Input =
  | { readonly kind: 'principal' | 'peerName' | 'sni' | 'port' }
  | { readonly kind: 'header' | 'custom'; readonly name: string }
  | ClaimInput;

export interface ClaimInput {
  readonly kind: 'claim';
  readonly path: readonly string[];
  /** The list depths whose values count, ascending. */
  readonly depths: readonly number[];
  /** Which values: the strings, the numbers, or the name of each value's type. */
  readonly view: 'string' | 'number' | 'type';
}

/** When an input is known. A condition's scope is that of all its inputs, or-ed together. */
export const enum Scope {
  CONNECTION = 1,
  CALL = 2,
}

export function scopeOfInput({ kind }: Input): Scope {
  return kind === 'header' || kind === 'custom' || kind === 'claim' ? Scope.CALL : Scope.CONNECTION;
}

export function scopeOfFixedSlot(slot: number): Scope {
  return slot === Slot.PEER_IP || slot === Slot.LOCAL_IP ? Scope.CONNECTION : Scope.CALL;
}
