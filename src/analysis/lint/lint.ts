import type { SourcePosition } from '../../errors.js';
import type { PolicyOptions } from '../../policy/options.js';
import type { Warn } from '../../policy/problems.js';
import { readPolicies } from '../../policy/read.js';
import type { PolicyText } from '../../policy/text.js';
import { Deadline } from '../search/deadline.js';
import { checkClaims, checkPlaintext, checkRemoteIp } from './credentials.js';
import { checkDeadRule } from './dead-rules.js';
import { checkDenyPaths } from './deny-paths.js';
import type { Check, Finding, Problem } from './finding.js';
import { Review } from './review.js';
import { type Subject, scopesOf, subjectsOf, type WrittenSubject } from './scopes.js';
import { Silences } from './silence.js';
import { checkStrayDash } from './stray-dash.js';
import { checkValues } from './values.js';

export interface LintReport {
  /** In the order of the files. */
  readonly findings: readonly Finding[];
  readonly rules: number;
  readonly silenced: number;
  /** Rules for which a search gave up, so that a finding may be missing. */
  readonly unsettled: number;
}

export interface LintSettings {
  readonly warn: Warn;
  readonly timeLimitSeconds?: number | undefined;
  readonly onProgress?: ((done: number, total: number) => void) | undefined;
}

/** The fix for these is in another resource, and is the same for all of a policy's rules. */
const ONCE_A_POLICY: readonly Check[] = ['plaintext-identity', 'claims-without-authentication'];

export function lint(texts: readonly PolicyText[], options: PolicyOptions, settings: LintSettings): LintReport {
  const { warn, onProgress } = settings;
  const policies = readPolicies(texts, warn);
  const silences = new Silences(texts, warn);
  const review = new Review(options, new Deadline(settings.timeLimitSeconds));
  const order = byPlaceIn(texts);
  const subjects = scopesOf(policies, options, review.interner, warn).flatMap(subjectsOf);
  if (subjects.length === 0) warn({ message: 'there are no authorization rules to check' });

  const findings: Finding[] = [];
  let silenced = 0;
  let unsettled = 0;
  // From the last rule to the first, so that of two equal rules it is the second that is reported.
  subjects.sort((a, b) => order(b.rule, a.rule));
  subjects.forEach((subject, done) => {
    onProgress?.(done, subjects.length);
    const { policy, index: rule, position: ruleStart } = subject.rule;
    const policyStart = 'policy' in subject ? subject.policy.position : undefined;
    const unsettledBefore = review.unsettled;
    for (const { check, position = ruleStart, message, fix } of problemsOf(subject, review)) {
      if (silences.covers(check, position, ruleStart, policyStart)) silenced++;
      else findings.push({ check, position, policy, rule, message, fix });
    }
    if (review.unsettled > unsettledBefore) unsettled++;
  });
  return { findings: withoutRepeats(findings.sort(order)), rules: subjects.length, silenced, unsettled };
}

function problemsOf(subject: Subject | WrittenSubject, review: Review): Problem[] {
  if (!('written' in subject)) return checkDeadRule(subject, review, false);
  const ofValues = checkValues(subject, review);
  const hasBadValue = ofValues.some(({ check }) => check !== 'host-without-port');
  const checks = [checkStrayDash, checkPlaintext, checkClaims, checkRemoteIp, checkDenyPaths];
  return [
    ...ofValues,
    ...checkDeadRule(subject, review, hasBadValue),
    ...checks.flatMap((check) => check(subject, review)),
  ];
}

function withoutRepeats(findings: readonly Finding[]): Finding[] {
  const seen = new Set<string>();
  return findings.filter(({ check, policy, message }) => {
    if (!ONCE_A_POLICY.includes(check)) return true;
    // The message starts with the field, which makes no difference to the fix.
    const key = policy + message.slice(message.indexOf(' '));
    return !seen.has(key) && seen.add(key);
  });
}

type Placed = { readonly position?: SourcePosition | undefined };

function byPlaceIn(texts: readonly PolicyText[]): (a: Placed, b: Placed) => number {
  const ranks = new Map(texts.map(({ file }, rank) => [file, rank]));
  const nowhere = { file: '', line: 0, column: 0 };
  return ({ position: a = nowhere }, { position: b = nowhere }) =>
    (ranks.get(a.file) ?? 0) - (ranks.get(b.file) ?? 0) || a.line - b.line || a.column - b.column;
}
