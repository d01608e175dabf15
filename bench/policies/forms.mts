// A workload's rules as Istio's users write them, and as istiod sends them.
import { dump } from 'js-yaml';
import { type Clause, type Field, fieldsOf, isTemplate, type Rule, TENANT_HEADER, type Workload } from './model.mjs';

export type Form = 'istio' | 'envoy';

const RULES_PER_POLICY = 100;

/** Istio's policies have no regexes. */
export function formsOf(workload: Workload): Form[] {
  return fieldsOf(workload).includes('pathRegex') ? ['envoy'] : ['istio', 'envoy'];
}

export function policyText({ deny, allow }: Workload, form: Form): string {
  const write = form === 'istio' ? istioPolicies : envoyFilter;
  const documents = [...write('DENY', deny), ...write('ALLOW', allow)];
  return documents
    .map((document) => (form === 'istio' ? dump(document) : `${JSON.stringify(document)}\n`))
    .join('---\n');
}

const SOURCE_FIELDS: Partial<Record<Field, string>> = {
  principal: 'principals',
  namespace: 'namespaces',
  remoteIp: 'remoteIpBlocks',
};
const OPERATION_FIELDS: Partial<Record<Field, string>> = { method: 'methods', host: 'hosts', path: 'paths' };
const WHEN_KEYS: Partial<Record<Field, string>> = {
  tenant: `request.headers[${TENANT_HEADER}]`,
  group: 'request.auth.claims[groups]',
};

function istioPolicies(action: string, rules: readonly Rule[]): object[] {
  return Array.from({ length: Math.ceil(rules.length / RULES_PER_POLICY) }, (_, place) => ({
    apiVersion: 'security.istio.io/v1',
    kind: 'AuthorizationPolicy',
    metadata: { name: `${action.toLowerCase()}-${place}`, namespace: 'shop' },
    spec: { action, rules: rules.slice(place * RULES_PER_POLICY, (place + 1) * RULES_PER_POLICY).map(istioRule) },
  }));
}

function istioRule(rule: Rule): object {
  const section = (name: string, inner: string, names: Partial<Record<Field, string>>): object => {
    const entries = rule.flatMap(({ field, values, negated }) => {
      const key = names[field];
      return key ? [[negated ? `not${key.charAt(0).toUpperCase()}${key.slice(1)}` : key, values]] : [];
    });
    return entries.length > 0 ? { [name]: [{ [inner]: Object.fromEntries(entries) }] } : {};
  };
  const when = rule.flatMap(({ field, values }) => (WHEN_KEYS[field] ? [{ key: WHEN_KEYS[field], values }] : []));
  return {
    ...section('from', 'source', SOURCE_FIELDS),
    ...section('to', 'operation', OPERATION_FIELDS),
    ...(when.length > 0 ? { when } : {}),
  };
}

export function isPermission({ field }: Clause): boolean {
  return field === 'pathRegex' || field in OPERATION_FIELDS;
}

function envoyFilter(action: string, rules: readonly Rule[]): object[] {
  const policies = rules.map((rule, place) => {
    const policy = `${action.toLowerCase()}-${Math.floor(place / RULES_PER_POLICY)}`;
    const permissions = envoyGroup(rule.filter(isPermission), 'Rule', 'rules');
    const principals = envoyGroup(
      rule.filter((clause) => !isPermission(clause)),
      'Id',
      'ids',
    );
    return [`ns[shop]-policy[${policy}]-rule[${place % RULES_PER_POLICY}]`, { permissions, principals }];
  });
  const type = 'type.googleapis.com/envoy.extensions.filters.http.rbac.v3.RBAC';
  const typedConfig = { '@type': type, rules: { action, policies: Object.fromEntries(policies) } };
  return rules.length > 0 ? [{ name: 'envoy.filters.http.rbac', typedConfig }] : [];
}

function envoyGroup(clauses: readonly Clause[], noun: string, list: string): object[] {
  const parts = clauses.map(({ field, values, negated }) => {
    const anyOf = { [`or${noun}s`]: { [list]: values.map((value) => envoyMatcher(field, value)) } };
    return negated ? { [`not${noun}`]: anyOf } : anyOf;
  });
  return [{ [`and${noun}s`]: { [list]: parts.length > 0 ? parts : [{ any: true }] } }];
}

function stringMatcher(value: string): object {
  if (value.startsWith('*')) return { suffix: value.slice(1) };
  return value.endsWith('*') ? { prefix: value.slice(0, -1) } : { exact: value };
}

function envoyMatcher(field: Field, value: string): object {
  switch (field) {
    case 'principal':
      return { authenticated: { principalName: stringMatcher(`spiffe://${value}`) } };
    case 'namespace':
      return { authenticated: { principalName: { safeRegex: { regex: `.*/ns/${value}/.*` } } } };
    case 'remoteIp':
      return { remoteIp: { addressPrefix: value.split('/')[0], prefixLen: Number(value.split('/')[1]) } };
    case 'method':
      return { header: { name: ':method', stringMatch: stringMatcher(value) } };
    case 'host':
      return { header: { name: ':authority', stringMatch: { ...stringMatcher(value), ignoreCase: true } } };
    case 'tenant':
      return { header: { name: TENANT_HEADER, stringMatch: stringMatcher(value) } };
    case 'pathRegex':
      return { urlPath: { path: { safeRegex: { regex: value } } } };
    case 'path': {
      if (!isTemplate(value)) return { urlPath: { path: stringMatcher(value) } };
      const type = 'type.googleapis.com/envoy.extensions.path.match.uri_template.v3.UriTemplateMatchConfig';
      return {
        uriTemplate: { name: 'uri-template', typedConfig: { '@type': type, pathTemplate: value.replace(/[{}]/g, '') } },
      };
    }
    case 'group': {
      const one = { stringMatch: stringMatcher(value) };
      const path = [{ key: 'payload' }, { key: 'groups' }];
      const either = { orMatch: { valueMatchers: [{ listMatch: { oneOf: one } }, one] } };
      return { metadata: { filter: 'envoy.filters.http.jwt_authn', path, value: either } };
    }
  }
}
