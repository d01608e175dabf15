import type { SourcePosition } from '../errors.js';

/** Everything that decides one workload's calls. Every front end produces this, and nothing else is compiled. */
export interface RuleSet {
  /** Run in order, those before authentication first. The first refusal wins. */
  readonly stages: readonly Stage[];
  readonly pathNormalization: PathSteps;
  readonly spaceDelimitedClaims: readonly SpaceDelimitedClaim[];
}

/**
 * What a stage does with its first matching rule.
 * - `ALLOW` refuses when there is none; `DENY` refuses when there is one.
 * - `AUDIT` only marks the call.
 * - `CUSTOM` hands the call to the stage's provider.
 * - `AUTHENTICATE` picks the JWT requirement whose place in the list is the rule's `index`.
 */
export type Action = 'ALLOW' | 'DENY' | 'AUDIT' | 'CUSTOM' | 'AUTHENTICATE';

export interface Stage {
  readonly action: Action;
  /** Reported, never enforced. */
  readonly dryRun: boolean;
  /** The guard runs this stage before it verifies tokens, so its rules hold no claim tests. */
  readonly beforeAuthentication: boolean;
  /** For `CUSTOM` alone. */
  readonly provider?: string | undefined;
  /** In the order in which Envoy tries them. */
  readonly rules: readonly Rule[];
}

export interface Rule {
  /** `namespace/name` for an Istio policy, in either form; otherwise Envoy's name for the policy. */
  readonly policy: string;
  /** The rule's place in its policy, from 0. */
  readonly index: number;
  readonly condition: Condition;
  readonly position?: SourcePosition | undefined;
}

/** Where a condition was written. It explains verdicts, and never changes one or the bytecode. */
export interface Origin {
  /** The author's name for the field, such as `notPaths` or `request.headers[x-tenant]`. */
  readonly field: string;
  /** The value as written. Set on the condition that one value became. */
  readonly value?: string | undefined;
  readonly position?: SourcePosition | undefined;
}

export type Condition = (
  | { readonly kind: 'and'; readonly conditions: readonly Condition[] }
  | { readonly kind: 'or'; readonly conditions: readonly Condition[] }
  | { readonly kind: 'not'; readonly condition: Condition }
  | Test
) & { readonly origin?: Origin | undefined };

/** A test holds when any value of its attribute passes, so it is false of an absent attribute. */
export type Test =
  | { readonly kind: 'string'; readonly attribute: StringAttribute; readonly match: StringMatch }
  | { readonly kind: 'present'; readonly attribute: StringAttribute }
  /** The whole value is a decimal int64 in `[start, end)`. */
  | { readonly kind: 'integer'; readonly attribute: StringAttribute; readonly start: bigint; readonly end: bigint }
  | { readonly kind: 'ip'; readonly attribute: IpAttribute; readonly range: IpRange }
  /** The local port is in `[start, end)`. */
  | { readonly kind: 'port'; readonly start: number; readonly end: number }
  | { readonly kind: 'claimType'; readonly attribute: ClaimAttribute; readonly type: ClaimType }
  /** The claim is a number in `[min, max]`, or in `[min, max)` when `maxExcluded`. */
  | {
      readonly kind: 'claimNumber';
      readonly attribute: ClaimAttribute;
      readonly min: number;
      readonly max: number;
      readonly maxExcluded: boolean;
    };

/** Text is compared as its UTF-8 bytes; `ignoreCase` folds ASCII letters only. */
export type StringMatch =
  | { readonly kind: 'exact' | 'prefix' | 'suffix' | 'contains'; readonly text: string; readonly ignoreCase: boolean }
  /** RE2 syntax over bytes, matching the whole value. */
  | { readonly kind: 'regex'; readonly text: string }
  /** A URI template in Envoy's spelling, with `*` and `**`. */
  | { readonly kind: 'template'; readonly text: string };

export type StringAttribute =
  /** The peer's SPIFFE ID. Absent on plaintext. */
  | { readonly kind: 'principal' }
  /** What Envoy's `authenticated` tests: the principal, then the certificate's other names. */
  | { readonly kind: 'peerName' }
  /** Never absent: without SNI it is empty. */
  | { readonly kind: 'sni' }
  /** The normalised path, without its query. */
  | { readonly kind: 'path' }
  /** `name` is lower case. `:method`, `:authority` and `:path` (with its query) are the request's own fields. */
  | { readonly kind: 'header'; readonly name: string }
  /** An entry of the request's `attributes`, which a `CredentialFactory` supplies. */
  | { readonly kind: 'custom'; readonly name: string }
  | ClaimAttribute;

/** String tests see only the values that are strings. */
export interface ClaimAttribute {
  readonly kind: 'claim';
  /** Keys from the top of the payload. A path never crosses a list. */
  readonly path: readonly string[];
  /** 0 is the value at the path, 1 the elements of a list there, 2 the elements of lists in that list. */
  readonly listDepth: number;
}

export type ClaimType = 'null' | 'true' | 'false' | 'number' | 'string' | 'list' | 'object';

export type IpAttribute = 'peerIp' | 'localIp' | 'remoteIp';

export interface IpRange {
  /** 4 or 16 bytes. Bits past the prefix are ignored, and families never cross. */
  readonly address: readonly number[];
  readonly prefixLength: number;
}

/** A top-level string claim that is tested as the list of its words. */
export interface SpaceDelimitedClaim {
  readonly claim: string;
  /** Only in this issuer's tokens; absent for all. */
  readonly issuer?: string | undefined;
}

/** What happens to a path before it is matched, in this order. A fragment is always dropped. */
export interface PathSteps {
  /** What `%2F` and `%5C` cause. */
  readonly escapedSlashes: 'keep' | 'decode' | 'refuse';
  readonly canonicalize: boolean;
  readonly mergeSlashes: boolean;
}

/** Istio's four path normalisation modes. */
export type PathNormalization = 'NONE' | 'BASE' | 'MERGE_SLASHES' | 'DECODE_AND_MERGE_SLASHES';

export const PATH_STEPS: Readonly<Record<PathNormalization, PathSteps>> = {
  NONE: { escapedSlashes: 'keep', canonicalize: false, mergeSlashes: false },
  BASE: { escapedSlashes: 'keep', canonicalize: true, mergeSlashes: false },
  MERGE_SLASHES: { escapedSlashes: 'keep', canonicalize: true, mergeSlashes: true },
  DECODE_AND_MERGE_SLASHES: { escapedSlashes: 'decode', canonicalize: true, mergeSlashes: true },
};

export const ALWAYS: Condition = { kind: 'and', conditions: [] };
export const NEVER: Condition = { kind: 'or', conditions: [] };

export const MAX_RULES = 100_000;
