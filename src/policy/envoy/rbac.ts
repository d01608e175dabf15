import { type Action, ALWAYS, type Condition, type Rule } from '../../rules/tree.js';
import { anyOf, not } from '../conditions.js';
import type { Field } from '../field.js';
import type { RuleCounter } from '../limits.js';
import { readEach } from '../problems.js';
import { ruleNamed } from '../rule-names.js';
import { sortedByName } from '../text.js';
import { enumeration, message } from './message.js';
import { policyCondition, type Scope } from './rbac-policy.js';
import { onlyWhen, type Route, routeConfig } from './routes.js';

/** A stage whose place around authentication is not yet known. */
export interface RuleGroup {
  readonly action: Action;
  readonly dryRun: boolean;
  readonly provider?: string | undefined;
  readonly rules: readonly Rule[];
  /** For shadow rules: the metadata key under which Envoy notes the policy that matched, and the names that it can note. */
  readonly result?: { readonly key: string; readonly names: readonly string[] } | undefined;
}

const COMMON = ['@type', 'rules', 'shadowRules', 'shadowRulesStatPrefix', 'matcher', 'shadowMatcher'] as const;
const HTTP = [...COMMON, 'rulesStatPrefix', 'trackPerRuleStats'] as const;
const NETWORK = [...COMMON, 'statPrefix', 'enforcementType', 'delayDeny'] as const;
const PER_ROUTE = 'envoy.extensions.filters.http.rbac.v3.RBACPerRoute';
const ACTIONS = { ALLOW: 'ALLOW', DENY: 'DENY', LOG: 'AUDIT' } as const;

/** The shadow rules of an RBAC filter, then its enforced rules. A route's config replaces both. */
export function readRbac(config: Field, routes: readonly Route[], scope: Scope, counter: RuleCounter): RuleGroup[] {
  const own = readConfig(config, scope, counter);
  const merged = new Map<string, { group: RuleGroup; whens: Condition[]; parts: RuleGroup[] }>();
  for (const { when, config: override } of routes) {
    const replacement = override && message(routeConfig(override, PER_ROUTE), ['@type', 'rbac']).rbac;
    for (const group of override ? (replacement ? readConfig(replacement, scope, counter) : []) : own) {
      const key = [group.action, group.dryRun, group.result?.key].join();
      const entry = merged.get(key) ?? { group, whens: [], parts: [] };
      entry.whens.push(when);
      entry.parts.push({ ...group, rules: onlyWhen(when, group.rules) });
      merged.set(key, entry);
    }
  }
  const groups = [...merged.values()].map(({ group, whens, parts }): RuleGroup => {
    const rules = parts.flatMap((part) => part.rules);
    const result = group.result && { key: group.result.key, names: parts.flatMap((part) => part.result?.names ?? []) };
    if (group.action === 'ALLOW' && !whens.includes(ALWAYS)) {
      rules.push({ policy: '(a route without ALLOW rules)', index: 0, condition: not(anyOf(whens)) });
    }
    return { ...group, rules, result };
  });
  return groups.sort((a, b) => Number(b.dryRun) - Number(a.dryRun));
}

function readConfig(config: Field, scope: Scope, counter: RuleCounter): RuleGroup[] {
  const given = message(config, scope.network ? NETWORK : HTTP);
  (given.matcher ?? given.shadowMatcher)?.fail('the "matcher" tree is not supported; write the policies under "rules"');
  const groups: RuleGroup[] = [];
  if (given.shadowRules) {
    const { names, ...rules } = readRules(given.shadowRules, scope, counter);
    const key = `${given.shadowRulesStatPrefix?.string() ?? ''}shadow_effective_policy_id`;
    groups.push({ ...rules, dryRun: true, result: { key, names } });
  }
  if (given.rules) {
    const { action, rules } = readRules(given.rules, scope, counter);
    groups.push({ action, rules, dryRun: false });
  }
  return groups;
}

function readRules(
  field: Field,
  scope: Scope,
  counter: RuleCounter,
): { action: Action; rules: Rule[]; names: string[] } {
  const { action, policies } = message(field, ['action', 'policies', 'auditLoggingOptions']);
  counter.add(policies?.children.length ?? 0, policies?.position);
  const named = readEach(policies?.entries() ?? [], (entry) => {
    const { policy, index } = ruleNamed(entry.name);
    return {
      name: entry.name,
      rule: { policy, index, condition: policyCondition(entry, scope), position: entry.position },
    };
  });
  return {
    action: ACTIONS[enumeration(action, ['ALLOW', 'DENY', 'LOG'])],
    rules: sortedByName(named, ({ name }) => name).map(({ rule }) => rule),
    names: named.map(({ name }) => name),
  };
}
