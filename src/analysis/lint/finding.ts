import type { SourcePosition } from '../../errors.js';

/** Users write these names to silence a finding, so none may change. */
export const CHECKS = [
  'stray-dash',
  'literal-star',
  'never-matches',
  'shadowed',
  'plaintext-identity',
  'claims-without-authentication',
  'host-without-port',
  'deny-path-bypass',
  'spiffe-prefix',
  'steerable-remote-ip',
] as const;

export type Check = (typeof CHECKS)[number];

/** What a check says of one rule. */
export interface Problem {
  readonly check: Check;
  /** Defaults to the rule's. */
  readonly position?: SourcePosition | undefined;
  readonly message: string;
  readonly fix: string;
}

export interface Finding extends Problem {
  readonly policy: string;
  readonly rule: number;
}
