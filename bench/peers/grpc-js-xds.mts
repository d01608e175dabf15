// Built from the package's own rule classes. It has no claims or templates, and its RE2 is slow, so it is given
// V8's RegExp for patterns and the groups claim as a header. Both favour it.
import { Metadata } from '@grpc/grpc-js';
import matchers from '@grpc/grpc-js-xds/build/src/matcher.js';
import rbac from '@grpc/grpc-js-xds/build/src/rbac.js';
import { isPermission } from '../policies/forms.mjs';
import { type Clause, type Field, fieldsOf, type Rule, regExpOf, valuesOf, type Workload } from '../policies/model.mjs';
import type { Decide } from '../timing.mjs';

type Test = rbac.RbacRule<rbac.UnifiedInfo>;

const HEADER_FIELDS: readonly Field[] = ['method', 'host', 'tenant', 'group'];

function valueMatcher(field: Field, value: string): matchers.ValueMatcher {
  const pattern = regExpOf(field, value);
  if (pattern) return { apply: (text) => pattern.test(text), toString: () => value };
  if (field === 'group') return new matchers.ContainsValueMatcher(`,${value},`, false);
  const ignoreCase = field === 'host';
  if (value.startsWith('*')) return new matchers.SuffixValueMatcher(value.slice(1), ignoreCase);
  if (value.endsWith('*')) return new matchers.PrefixValueMatcher(value.slice(0, -1), ignoreCase);
  return new matchers.ExactValueMatcher(value, ignoreCase);
}

function testOf(field: Field, value: string): Test {
  if (field === 'principal') return new rbac.AuthenticatedPrincipal(valueMatcher(field, `spiffe://${value}`));
  if (field === 'namespace')
    return new rbac.AuthenticatedPrincipal(new matchers.ContainsValueMatcher(`/ns/${value}/`, false));
  if (field === 'remoteIp') {
    const [addressPrefix = '', length] = value.split('/');
    return new rbac.SourceIpPrincipal({ addressPrefix, prefixLen: Number(length) });
  }
  if (!HEADER_FIELDS.includes(field)) return new rbac.UrlPathPermission(valueMatcher(field, value));
  return new rbac.HeaderPermission(new matchers.HeaderMatcher(field, valueMatcher(field, value), false));
}

function allOf(clauses: readonly Clause[]): Test[] {
  const tests = clauses.map(({ field, values, negated }): Test => {
    const options = values.map((value) => testOf(field, value));
    const any = options.length === 1 ? (options[0] as Test) : new rbac.OrRules(options);
    return negated ? new rbac.NotRule(any) : any;
  });
  return tests.length === 1 ? tests : [new rbac.AndRules(tests)];
}

function groupOf(rules: readonly Rule[], allow: boolean): rbac.RbacPolicyGroup {
  const policies = rules.map((rule, place): [string, rbac.RbacPolicy] => [
    `rule-${place}`,
    new rbac.RbacPolicy(allOf(rule.filter(isPermission)), allOf(rule.filter((clause) => !isPermission(clause)))),
  ]);
  return new rbac.RbacPolicyGroup(new Map(policies), allow);
}

export function grpcJsXds(workload: Workload): Decide {
  const [deny, allow] = [groupOf(workload.deny, false), groupOf(workload.allow, true)];
  const headerFields = fieldsOf(workload).filter((field) => HEADER_FIELDS.includes(field));
  const infos = workload.requests.map((request): rbac.UnifiedInfo => {
    const headers = new Metadata();
    for (const field of headerFields) {
      const joined = valuesOf(request, field).join();
      headers.set(field, field === 'group' ? `,${joined},` : joined);
    }
    return {
      headers,
      urlPath: request.path ?? '',
      tls: true,
      peerCertificate: { subjectaltname: `URI:${request.peer?.principal}`, subject: {} },
      sourceIp: request.remoteIp ?? '',
      destinationIp: request.local?.ip ?? '',
      destinationPort: request.local?.port ?? 0,
    };
  });
  return (at) => deny.apply(infos[at] as rbac.UnifiedInfo) && allow.apply(infos[at] as rbac.UnifiedInfo);
}
