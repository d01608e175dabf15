// Rules that no call can match, and rules whose every call another rule takes.
import { anyOf, not } from '../../policy/conditions.js';
import { viewRequest } from '../../rules/attributes.js';
import type { Condition, Rule } from '../../rules/tree.js';
import { isEnforced, testsIn } from '../conditions.js';
import { type Alternatives, firstPassing } from '../evaluate.js';
import { describeRule, locatedRule } from '../located-rule.js';
import type { Problem } from './finding.js';
import type { Review } from './review.js';
import type { ScopedStage, Subject } from './scopes.js';

interface Rivals extends Alternatives {
  readonly stage: ScopedStage;
}

/** `hasBadValue` says that a finding already explains why the rule may match nothing. */
export function checkDeadRule(subject: Subject, review: Review, hasBadValue: boolean): Problem[] {
  const { rule, condition } = subject;
  const alone = review.find(condition);
  if (alone === 'unknown') return [];
  if (alone === 'none') {
    // A rule without tests is how a policy says "allow nothing".
    if (hasBadValue || testsIn(condition).length === 0) return [];
    const message = 'this rule matches no call, as its conditions cannot all hold at once';
    return [
      { check: 'never-matches', message, fix: 'put alternatives in one list of values, or in rules of their own' },
    ];
  }

  const rivals = rivalsOf(subject, review);
  const view = viewRequest({ ...review, spaceDelimitedClaims: [], stages: [] }, alone.value.request);
  const first = rivals.find((rival) => firstPassing(rival, view) !== undefined);
  if (!first || review.find(condition, not(anyOf(rivals))) !== 'none') return [];

  const place = firstPassing(first, view) as number;
  const isAlone = review.find(condition, not(first.conditions[place] as Condition)) === 'none';
  const by = describeRule(locatedRule(first.stage, first.stage.rules[place] as Rule));
  review.deadRules.add(rule);
  return [
    {
      check: 'shadowed',
      message: `this rule has no effect: every call that it matches is matched by ${by}${isAlone ? '' : ' or by other rules'}`,
      fix:
        first.stage.action === subject.stage.action
          ? 'remove this rule, or narrow the other'
          : 'narrow the DENY rule, which is applied first',
    },
  ];
}

/** The rules that would decide a call in this one's place. */
function rivalsOf({ rule, stage: own, scope }: Subject, { deadRules }: Review): Rivals[] {
  const isAlike = ({ action, dryRun, provider }: ScopedStage): boolean =>
    action === own.action && dryRun === own.dryRun && provider === own.provider;
  const stages = scope.around.flatMap((other) =>
    other.stages.filter(
      (stage) =>
        stage === own || (other !== scope && isAlike(stage)) || (isEnforced(own, 'ALLOW') && isEnforced(stage, 'DENY')),
    ),
  );
  return stages.map((stage) => {
    const admits = (place: number): boolean =>
      stage.rules[place] !== rule && !deadRules.has(stage.rules[place] as Rule);
    return { kind: 'or', conditions: stage.conditions, admits, stage };
  });
}
