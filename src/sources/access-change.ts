import { deserialize, serialize } from 'node:v8';
import { deflateRawSync, inflateRawSync } from 'node:zlib';
import type { Lowered } from '../policy/lower.js';
import type { AuthenticationSettings, MtlsMode } from '../rules/authentication.js';
import type { Condition } from '../rules/tree.js';
import { implies, textOfCondition } from './implies.js';

/**
 * What an edit does to access, in rising order of doubt.
 * - `none`: the same calls get in.
 * - `restricts`: no more get in, and no ALLOW rule has lost anything.
 * - `revokes`: no more get in, and an ALLOW rule may have lost something.
 * - `widens`: anything else, including what only cannot be shown to be one of the above.
 */
export type AccessChange = (typeof CHANGES)[number];

const CHANGES = ['none', 'restricts', 'revokes', 'widens'] as const;

/** All of a policy that decides who gets in. It is compressed, as it is kept for as long as the policy is in force. */
export type AccessOutline = Uint8Array;

interface Outline extends Pick<AuthenticationSettings, 'mtls' | 'portMtls'> {
  /** All that has no order from strict to lax, such as token rules. */
  readonly fixed: string;
  /** The rules that see the same request: a provider or a verified token can change it for those after. */
  readonly phases: readonly Phase[];
}

interface Phase {
  readonly deny: string[][];
  readonly allow: string[][];
}

/** `context` is whatever else bears on access. */
export function outlineOf({ ruleSet, authentication }: Lowered, context?: unknown): AccessOutline {
  const { stages, ...settings } = ruleSet;
  const { mtls, portMtls, ...tokensAndDomains } = authentication;
  const fixed: unknown[] = [settings, tokensAndDomains, context];
  const phases: Phase[] = [];
  for (const isEarly of [true, false]) {
    let phase: Phase = { deny: [], allow: [] };
    for (const { action, rules, provider, dryRun, beforeAuthentication } of stages) {
      if (beforeAuthentication !== isEarly || dryRun || action === 'AUDIT') continue;
      const texts = rules.map(({ condition }) => textOfCondition(condition));
      if (action === 'ALLOW' || action === 'DENY') {
        phase[action === 'ALLOW' ? 'allow' : 'deny'].push(texts);
      } else {
        fixed.push([isEarly, action, provider, texts, rules.map(({ index }) => index)]);
        phases.push(phase);
        phase = { deny: [], allow: [] };
      }
    }
    phases.push(phase);
  }
  const outline: Outline = { fixed: JSON.stringify(fixed), mtls, portMtls, phases };
  // A copy, as zlib's result can be a view of a much larger buffer.
  return new Uint8Array(deflateRawSync(serialize(outline), { level: 1 }));
}

/** Compiled policy has no outline. */
export function compareAccess(before: AccessOutline | undefined, after: AccessOutline | undefined): AccessChange {
  if (!before || !after) return 'widens';
  const [old, now] = [before, after].map((bytes) => deserialize(inflateRawSync(bytes))) as [Outline, Outline];
  if (old.fixed !== now.fixed) return 'widens';
  const ports = [undefined, ...[...old.portMtls, ...now.portMtls].map(({ port }) => port)];
  return greatestChange([
    ...ports.map((port) => compareModes(modeAt(old, port), modeAt(now, port))),
    ...old.phases.flatMap((phase, place) => comparePhases(phase, now.phases[place] as Phase)),
  ]);
}

export function greatestChange(changes: readonly AccessChange[]): AccessChange {
  return CHANGES.findLast((change) => changes.includes(change)) ?? 'none';
}

function modeAt({ mtls, portMtls }: Outline, port: number | undefined): MtlsMode {
  return portMtls.find((each) => each.port === port)?.mode ?? mtls;
}

/** STRICT and DISABLE each serve a part of what PERMISSIVE does. */
function compareModes(old: MtlsMode, now: MtlsMode): AccessChange {
  if (old === now) return 'none';
  return old === 'PERMISSIVE' ? 'restricts' : 'widens';
}

function comparePhases(old: Phase, now: Phase): AccessChange[] {
  return [
    // A DENY is the converse of an ALLOW.
    compareRules(now.deny.flat(), old.deny.flat(), 'restricts'),
    ...old.allow.map((rules, place) => {
      const stage = now.allow[place];
      return stage ? compareRules(rules, stage, 'revokes') : 'widens';
    }),
    now.allow.length > old.allow.length ? 'restricts' : 'none',
  ];
}

/** `ifFewer` is the answer when `narrow` matches only a part of what `wide` does. */
function compareRules(wide: readonly string[], narrow: readonly string[], ifFewer: AccessChange): AccessChange {
  const [onlyWide, onlyNarrow] = [anyNotIn(narrow, wide), anyNotIn(wide, narrow)];
  if (!implies(onlyNarrow, onlyWide)) return 'widens';
  return implies(onlyWide, onlyNarrow) ? 'none' : ifFewer;
}

function anyNotIn(others: readonly string[], rules: readonly string[]): Condition {
  const shared = new Set(others);
  return { kind: 'or', conditions: rules.filter((rule) => !shared.has(rule)).map((rule) => JSON.parse(rule)) };
}
