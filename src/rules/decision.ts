import type { Request } from './request.js';
import type { Action } from './tree.js';

/** Why a call was allowed or refused. */
export type Reason =
  /** Allowed: an ALLOW rule matched. */
  | 'allow-rule-matched'
  /** Allowed: nothing refused it, and no ALLOW policy applies to the workload. */
  | 'no-allow-policy'
  | 'deny-rule-matched'
  | 'no-allow-rule-matched'
  /** A CUSTOM rule matched, and its provider refused or failed. */
  | 'provider-refused'
  /** A CUSTOM rule matched, and no provider has its name. */
  | 'provider-missing'
  /** Normalisation refuses the path. Envoy answers 400. */
  | 'invalid-path'
  /** A field has the wrong type, or an address does not parse. */
  | 'invalid-request'
  /** The attributes that the policies read are over 1 MB. */
  | 'request-too-large';

/** Names one rule. */
export interface RuleName {
  /** `namespace/name` for an Istio policy; otherwise Envoy's name for the policy. */
  readonly policy: string;
  /** The rule's place in its policy, from 0. */
  readonly rule: number;
}

/** What one dry-run stage would have done. `policy` and `rule` are set when a rule matched. */
export interface DryRunResult extends Partial<RuleName> {
  readonly action: Action;
  readonly allowed: boolean;
}

/** The verdict on one call. Decisions are frozen and shared between calls. */
export interface Decision {
  readonly allowed: boolean;
  readonly reason: Reason;
  /** The policy that decided, when a rule did: `namespace/name`, or Envoy's name for it. */
  readonly policy?: string | undefined;
  /** That rule's place in its policy, from 0. */
  readonly rule?: number | undefined;
  /** The first AUDIT rule that matched. */
  readonly audit?: RuleName | undefined;
  /** One entry for each dry-run stage that the call reached. */
  readonly dryRun: readonly DryRunResult[];
}

/** The providers that CUSTOM rules name. Only an answer of `true` lets the call go on to the next stage. */
export type Providers = { readonly [name: string]: (request: Request) => boolean };

/** A provider that throws has refused. */
export function providerAllows(provider: Providers[string] | undefined, request: Request): boolean {
  try {
    const answer: unknown = provider?.(request);
    // An async provider has not said `true`, and its later failure must not end the process.
    if (answer instanceof Promise) answer.catch(() => {});
    return answer === true;
  } catch {
    return false;
  }
}

export function dryRunResult(action: Action, matched: RuleName | undefined): DryRunResult {
  return { action, allowed: action === 'AUDIT' || (action === 'ALLOW') === (matched !== undefined), ...matched };
}
