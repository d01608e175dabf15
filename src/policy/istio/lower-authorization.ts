import { type Condition, NEVER, type Rule, type Stage } from '../../rules/tree.js';
import { allOf, anyOf, not } from '../conditions.js';
import { neverSet } from '../metadata.js';
import { quote } from '../nearest.js';
import type { Warn } from '../problems.js';
import { envoyNamePrefix } from '../rule-names.js';
import { sortedByName } from '../text.js';
import { FILTER_METADATA_KEY, keyNamed, type LoweringContext } from './keys.js';
import type { AuthorizationPolicy, Clause, PolicyRule } from './resources.js';

export interface Mesh {
  readonly trustDomains: readonly string[];
  readonly multipleProviders: boolean;
}

/** The stages of the policies that select one workload, in the order of a sidecar's filters. */
export function lowerAuthorizationPolicies(policies: readonly AuthorizationPolicy[], mesh: Mesh, warn: Warn): Stage[] {
  const rulesOf = (group: readonly AuthorizationPolicy[]): Rule[] =>
    sortedByName(group, ({ namespace = '', name }) => envoyNamePrefix(namespace, name)).flatMap((policy) =>
      lowerPolicy(policy, mesh, warn),
    );

  const byProvider = new Map<string, AuthorizationPolicy[]>();
  for (const policy of policies) {
    if (policy.provider && !byProvider.get(policy.provider)?.push(policy)) byProvider.set(policy.provider, [policy]);
  }
  const providers = sortedByName([...byProvider], ([name]) => name);
  const tooMany = providers.length > 1 && !mesh.multipleProviders;
  if (tooMany) {
    const message = `CUSTOM policies name ${providers.length} providers for one workload, so their rules deny, as by Istio's default; the option multipleProviders allows it`;
    warn({ position: providers[1]?.[1][0]?.position, message });
  }
  const stages = providers.map(([provider, group]): Stage => {
    const stage = { dryRun: false, beforeAuthentication: true, rules: rulesOf(group) };
    return tooMany ? { action: 'DENY', ...stage } : { action: 'CUSTOM', provider, ...stage };
  });

  for (const action of ['AUDIT', 'DENY', 'ALLOW'] as const) {
    for (const dryRun of [true, false]) {
      const group = policies.filter((policy) => policy.action === action && policy.dryRun === dryRun);
      if (group.length > 0) stages.push({ action, dryRun, beforeAuthentication: false, rules: rulesOf(group) });
    }
  }
  return stages;
}

function lowerPolicy({ namespace = '', name, rules, position }: AuthorizationPolicy, mesh: Mesh, warn: Warn): Rule[] {
  const policy = `${namespace}/${name}`;
  if (rules.length === 0) return [{ policy, index: 0, condition: NEVER, position }];
  const context = { namespace, trustDomains: mesh.trustDomains };
  const lowered = rules.map((rule, index) => {
    for (const { key, field, position } of rule.when) {
      if (key === FILTER_METADATA_KEY) warn({ position, message: neverSet(`the metadata ${quote(field)}`) });
    }
    return { policy, index, condition: lowerRule(rule, context), position: rule.position };
  });
  // Envoy compares names as text, so rule[10] comes before rule[1], and that before rule[2].
  return lowered.length > 10 ? sortedByName(lowered, ({ index }) => `${index}]`) : lowered;
}

/** istiod repeats `when` inside every source and operation. Once beside them means the same, and stays linear. */
function lowerRule({ from, to, when }: PolicyRule, context: LoweringContext): Condition {
  const lower = (clause: Clause): Condition => lowerClause(clause, context);
  const half = (alternatives: PolicyRule['from'], side: string): Condition[] => {
    const conditions = when.filter(({ key }) => keyNamed(key).side === side).map(lower);
    if (alternatives.length === 0) return conditions;
    return [anyOf(alternatives.map((clauses) => allOf(clauses.map(lower)))), ...conditions];
  };
  return allOf(half(to, 'permission').concat(half(from, 'principal')));
}

function lowerClause(clause: Clause, context: LoweringContext): Condition {
  const { lower } = keyNamed(clause.key);
  const conditions = clause.values.map((value) => lower(value, clause.names, context));
  const origin = { field: clause.field, position: clause.position };
  return clause.negated ? not(anyOf(conditions), origin) : anyOf(conditions, origin);
}
