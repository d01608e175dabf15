import type { Diagnostic } from '../errors.js';
import type { PolicyOptions } from './options.js';
import type { PolicyText } from './text.js';

/** Turns a policy language of your own into rules. To refuse its input, it throws a `PolicyError`. */
export interface RuleFrontEnd {
  lower(texts: readonly PolicyText[], context: FrontEndContext): FrontEndRules;
}

export interface FrontEndContext {
  /** The workload and mesh, as they were given to `compile`. */
  readonly options: PolicyOptions;
  warn(warning: Diagnostic): void;
}

export interface FrontEndRules {
  /** Run in order, after any token is verified. The first refusal wins. */
  readonly stages: readonly FrontEndStage[];
  /** Istio resources or Envoy filters that apply as well, and run first. They set the TLS mode and the token issuers. */
  readonly policies?: readonly PolicyText[] | undefined;
}

export interface FrontEndStage {
  /**
   * `ALLOW` refuses when no rule matches, and `DENY` when one does. `AUDIT` marks a call that matches, and `CUSTOM`
   * hands it to the provider.
   */
  readonly action: 'ALLOW' | 'DENY' | 'AUDIT' | 'CUSTOM';
  /** Reported, never enforced. For `ALLOW` and `DENY`. */
  readonly dryRun?: boolean | undefined;
  /** For `CUSTOM` alone. */
  readonly provider?: string | undefined;
  readonly rules: readonly FrontEndRule[];
}

export interface FrontEndRule {
  /** A decision gives this as its `policy`. */
  readonly policy: string;
  /** A decision gives this as its `rule`. Default 0. */
  readonly index?: number | undefined;
  readonly condition: FrontEndCondition;
}

/** A test holds when any value of its attribute passes, so it is false of an absent attribute. */
export type FrontEndCondition =
  /** An empty `and` always holds, and an empty `or` never does. */
  | { readonly kind: 'and' | 'or'; readonly conditions: readonly FrontEndCondition[] }
  | { readonly kind: 'not'; readonly condition: FrontEndCondition }
  | { readonly kind: 'string'; readonly attribute: Attribute; readonly match: Match }
  | { readonly kind: 'present'; readonly attribute: Attribute }
  /** `range` is an address, or a range such as `10.0.0.0/8`. */
  | { readonly kind: 'ip'; readonly attribute: 'peerIp' | 'localIp' | 'remoteIp'; readonly range: string }
  /** The local port is in `[start, end)`. */
  | { readonly kind: 'port'; readonly start: number; readonly end: number };

type Attribute =
  /** `principal` is the whole SPIFFE ID. `path` is normalised, and has no query. */
  | { readonly kind: 'principal' | 'sni' | 'path' }
  /** The method is the header `:method`, and the host `:authority`. `custom` is an entry of the request's `attributes`. */
  | { readonly kind: 'header' | 'custom'; readonly name: string }
  /** The string at these keys of the token's payload, or each string of a list there. */
  | { readonly kind: 'claim'; readonly path: readonly string[] };

type Match =
  | {
      readonly kind: 'exact' | 'prefix' | 'suffix' | 'contains';
      readonly text: string;
      readonly ignoreCase?: boolean | undefined;
    }
  /** RE2 syntax over the whole value, or a path template in Envoy's spelling. */
  | { readonly kind: 'regex' | 'template'; readonly text: string };
