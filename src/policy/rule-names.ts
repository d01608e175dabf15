// The names that istiod gives to the policies of an Envoy RBAC filter, one for each Istio rule.
import type { Rule } from '../rules/tree.js';

export const CUSTOM_RULE_PREFIX = 'istio-ext-authz';

const ISTIO_RULE =
  /^(?:istio-ext-authz-[^[]*)?ns\[([^[\]]*)\]-policy\[([^[\]]*)\]-rule\[(\d{1,9})\](?:-deny-due-to-bad-CUSTOM-action)?$/;

/** Rules run in the order of this text, followed by the rule's index and a `]`. */
export function envoyNamePrefix(namespace: string, name: string): string {
  return `ns[${namespace}]-policy[${name}]-rule[`;
}

export function ruleNamed(envoyName: string): Pick<Rule, 'policy' | 'index'> {
  const [, namespace, name, index] = ISTIO_RULE.exec(envoyName) ?? [];
  return index ? { policy: `${namespace}/${name}`, index: Number(index) } : { policy: envoyName, index: 0 };
}
