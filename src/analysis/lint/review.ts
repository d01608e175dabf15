import { allOf, anyOf, not } from '../../policy/conditions.js';
import { keyNamed } from '../../policy/istio/keys.js';
import type { Clause, PolicyRule, Value } from '../../policy/istio/resources.js';
import type { PolicyOptions } from '../../policy/options.js';
import { type Condition, PATH_STEPS, type PathSteps, type Rule } from '../../rules/tree.js';
import { Interner, isEnforced, remembered } from '../conditions.js';
import type { Deadline } from '../search/deadline.js';
import { type Example, findRequest } from '../search/search.js';
import type { Found } from '../search/text.js';
import { meshOf, type Scope, type WrittenSubject } from './scopes.js';

/** What the checks of one run share. */
export class Review {
  readonly interner = new Interner();
  readonly pathNormalization: PathSteps;
  /** Rules found to have no effect. They do not count as shadowing others, so removing all of them is safe. */
  readonly deadRules = new Set<Rule>();
  /** How many searches gave up. */
  unsettled = 0;
  /** Many rules share a value, and all of a scope's rules ask the same about it. */
  private readonly answers = new WeakMap<Condition, Found<Example>>();
  private readonly trustDomains: readonly string[];

  constructor(
    options: PolicyOptions,
    private readonly deadline: Deadline,
  ) {
    this.pathNormalization = PATH_STEPS[options.pathNormalization ?? 'BASE'];
    this.trustDomains = meshOf(options).trustDomains;
  }

  /** An ordinary call of which all the conditions hold. */
  find(...conditions: Condition[]): Found<Example> {
    const [only] = conditions.length === 1 ? conditions : [];
    const universe = { pathNormalization: this.pathNormalization, spaceDelimitedClaims: [], isOrdinary: true };
    const found = (only && this.answers.get(only)) ?? findRequest(conditions, universe, this.deadline.forOneSearch());
    if (only) this.answers.set(only, found);
    if (found === 'unknown') this.unsettled++;
    return found;
  }

  isPossible(...conditions: Condition[]): boolean {
    return typeof this.find(...conditions) !== 'string';
  }

  lower({ policy: { namespace = '' } }: WrittenSubject, { key, names }: Clause, value: Value): Condition {
    return this.interner.intern(keyNamed(key).lower(value, names, { namespace, trustDomains: this.trustDomains }));
  }
}

/** Holds of a call that a DENY rule refuses. */
export const deniedIn = remembered((scope: Scope): Condition => anyOf(enforced(scope, 'DENY')));

/** Holds of a call that the policies let through. */
export const allowedIn = remembered((scope: Scope): Condition => {
  const allowing = enforced(scope, 'ALLOW');
  return allOf([not(deniedIn(scope)), ...(allowing.length > 0 ? [anyOf(allowing)] : [])]);
});

function enforced({ around }: Scope, action: 'ALLOW' | 'DENY'): Condition[] {
  const stages = around.flatMap((scope) => scope.stages).filter((stage) => isEnforced(stage, action));
  return stages.map(({ conditions }) => ({ kind: 'or', conditions }));
}

export function clausesOf({ from, to, when }: PolicyRule): Clause[] {
  return [...from.flat(), ...to.flat(), ...when];
}

/** For each of a rule's sources, all that the caller must meet. */
export function sourcesOf({ from, when }: PolicyRule): (readonly Clause[])[] {
  return from.length > 0 ? from.map((source) => [...source, ...when]) : [when];
}

export function testsHeader({ key, names: [name = ''] }: Clause, ...headers: string[]): boolean {
  return key === 'request.headers' && headers.includes(name.toLowerCase());
}
