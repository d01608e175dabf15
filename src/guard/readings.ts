import type { Outcome } from '../engine/outcome.js';
import type { Call } from '../rules/request.js';
import type { HeaderEdit } from './headers.js';
import type { Message } from './message.js';

/** The parts of a call that a router reads differently. */
export type Variant = Pick<Call, 'method' | 'host' | 'path' | 'headers'>;

/** Another call that a router may take this one for. The policy must allow it too. */
export interface Reading {
  readonly variant: Variant;
  /**
   * The call with nonsense in place of what the variant changes. If the policy treats this and the variant alike, it
   * names the spelling that was sent and has nothing against the variant, so the reading does not count.
   */
  readonly control?: Variant | undefined;
}

/** A call that passed the guard's own checks, with its path normalised. */
export interface RoutedCall {
  readonly method: string;
  readonly host: string;
  readonly path: string;
  readonly edits: readonly HeaderEdit[];
}

/** How the routers behind a server may read its calls. A server that routes by the exact path needs none. */
export interface Routing {
  /** `undefined` refuses the call, as having too many. */
  readingsOf(call: RoutedCall, message: Message): readonly Reading[] | undefined;
  /** The target to give the handler. */
  targetOf(path: string): string;
}

export const NO_READINGS: readonly Reading[] = [];

export function varied(call: Call, variant: Variant): Call {
  const { method, host, path, claims, remoteIp, attributes } = call;
  const headers = variant.headers ? { ...call.headers, ...variant.headers } : call.headers;
  return { method, host, path, claims, remoteIp, attributes, ...variant, headers };
}

/** Each reading of either list, and each pair of them at once. The lists must change different parts of a call. */
export function combine(first: readonly Reading[], second: readonly Reading[]): readonly Reading[] {
  if (first.length === 0) return second;
  if (second.length === 0) return first;
  const pairs = first.flatMap((one) =>
    second.map((other) => ({
      variant: { ...one.variant, ...other.variant },
      control: (one.control ?? other.control) && {
        ...(one.control ?? one.variant),
        ...(other.control ?? other.variant),
      },
    })),
  );
  return [...first, ...second, ...pairs];
}

/** What a reading adds to the outcome of the call as sent: all that its own outcome asks and its control's does not. */
export function addedBy(
  { variant, control }: Reading,
  sent: Outcome,
  evaluate: (variant: Variant) => Outcome,
): Outcome | undefined {
  const read = evaluate(variant);
  if (read.decision.allowed && read.delegations.length === 0 && read.requirement === sent.requirement) return undefined;
  if (!control) return read;
  const other = evaluate(control);
  const { reason, policy, rule } = other.decision;
  const decidedAlike =
    read.decision.reason === reason && read.decision.policy === policy && read.decision.rule === rule;
  return {
    decision: decidedAlike ? sent.decision : read.decision,
    delegations: read.delegations.filter(({ provider }) => !other.delegations.some((one) => one.provider === provider)),
    requirement: read.requirement === other.requirement ? sent.requirement : read.requirement,
  };
}
