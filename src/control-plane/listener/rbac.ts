// The rule tree in the form of envoy.config.rbac.v3.
import { fromByteArray } from 'ipaddr.js';
import { PolicyError } from '../../errors.js';
import { ATTRIBUTES_FILTER, JWT_FILTER } from '../../policy/metadata.js';
import { envoyNamePrefix } from '../../policy/rule-names.js';
import type { Condition, Rule, StringAttribute, StringMatch, Test } from '../../rules/tree.js';
import { extension } from './messages.js';

export const PAYLOAD_KEY = 'payload';

const PERMISSION = { and: 'andRules', or: 'orRules', not: 'notRule', list: 'rules' } as const;
const PRINCIPAL = { and: 'andIds', or: 'orIds', not: 'notId', list: 'ids' } as const;
const IP_FIELDS = { peerIp: 'directRemoteIp', remoteIp: 'remoteIp', localIp: 'destinationIp' } as const;
const URI_TEMPLATE = 'envoy.extensions.path.match.uri_template.v3.UriTemplateMatchConfig';

type Side = typeof PERMISSION | typeof PRINCIPAL;

class Inexpressible extends Error {}

/** Envoy's policies for these rules, under the names that istiod gives them. */
export function policiesOf(rules: readonly Rule[], namePrefix = ''): Record<string, object> {
  return Object.fromEntries(
    rules.map(({ policy, index, condition, position }) => {
      const [namespace = '', name = ''] = policy.split('/');
      try {
        return [`${namePrefix}${envoyNamePrefix(namespace, name)}${index}]`, policyOf(condition)];
      } catch (thrown) {
        if (!(thrown instanceof Inexpressible)) throw thrown;
        const message = `AuthorizationPolicy ${policy} cannot be served: Envoy's types cannot express ${thrown.message}`;
        throw new PolicyError([{ position, field: `spec.rules[${index}]`, message }]);
      }
    }),
  );
}

function policyOf(condition: Condition): object {
  const parts = conjunctsOf(condition);
  const half = (side: Side): object[] => {
    const conditions = parts.filter((part) => testsCaller(part) === (side === PRINCIPAL));
    return [matcherOf({ kind: 'and', conditions }, side)];
  };
  return { permissions: half(PERMISSION), principals: half(PRINCIPAL) };
}

function conjunctsOf(condition: Condition): Condition[] {
  return condition.kind === 'and' ? condition.conditions.flatMap(conjunctsOf) : [condition];
}

function testsCaller(condition: Condition): boolean {
  if (condition.kind === 'and' || condition.kind === 'or') return condition.conditions.some(testsCaller);
  return condition.kind === 'not' ? testsCaller(condition.condition) : sideOf(condition) === PRINCIPAL;
}

/** The only half of a policy that can hold the test, if not both can. */
function sideOf(test: Test): Side | undefined {
  if (test.kind === 'port') return PERMISSION;
  if (test.kind === 'ip') return test.attribute === 'localIp' ? PERMISSION : PRINCIPAL;
  if (test.attribute.kind === 'peerName') return PRINCIPAL;
  return test.attribute.kind === 'sni' || test.attribute.kind === 'path' ? PERMISSION : undefined;
}

function matcherOf(condition: Condition, side: Side): object {
  if (condition.kind === 'not') return { [side.not]: matcherOf(condition.condition, side) };
  if (condition.kind !== 'and' && condition.kind !== 'or') {
    if ((sideOf(condition) ?? side) !== side) throw new Inexpressible('a choice between a caller and an operation');
    return testOf(condition);
  }
  const parts = condition.conditions.map((part) => matcherOf(part, side));
  if (parts.length > 1) return { [side[condition.kind]]: { [side.list]: parts } };
  // Envoy refuses an empty list.
  return parts[0] ?? (condition.kind === 'and' ? { any: true } : { [side.not]: { any: true } });
}

function testOf(test: Test): object {
  switch (test.kind) {
    case 'port':
      return { destinationPortRange: { start: test.start, end: test.end } };
    case 'ip': {
      const addressPrefix = String(fromByteArray([...test.range.address]));
      return { [IP_FIELDS[test.attribute]]: { addressPrefix, prefixLen: { value: test.range.prefixLength } } };
    }
    case 'present':
      return valueTest(test.attribute, { presentMatch: true });
    case 'string':
      return stringTest(test.attribute, test.match);
    default:
      throw new Inexpressible(`a test of the kind ${test.kind}`);
  }
}

function stringTest(attribute: StringAttribute, match: StringMatch): object {
  const text = wellFormed(match.text);
  if (match.kind === 'template') {
    return { uriTemplate: extension('uri-template', URI_TEMPLATE, { pathTemplate: text }) };
  }
  const matcher =
    'ignoreCase' in match ? { [match.kind]: text, ignoreCase: match.ignoreCase } : { safeRegex: { regex: text } };
  if (attribute.kind === 'peerName') return { authenticated: { principalName: matcher } };
  if (attribute.kind === 'sni') return { requestedServerName: matcher };
  return attribute.kind === 'path' ? { urlPath: { path: matcher } } : valueTest(attribute, { stringMatch: matcher });
}

/** Header matchers and metadata's value matchers spell these tests alike. */
function valueTest(attribute: StringAttribute, value: object): object {
  switch (attribute.kind) {
    case 'header':
      if (/[\0\r\n]/.test(attribute.name)) throw new Inexpressible('a header name with a line break or NUL in it');
      return { header: { name: wellFormed(attribute.name), ...value } };
    case 'custom':
      return metadataTest(ATTRIBUTES_FILTER, [attribute.name], value);
    case 'claim':
      return metadataTest(JWT_FILTER, [PAYLOAD_KEY, ...attribute.path], insideLists(value, attribute.listDepth));
    default:
      throw new Inexpressible(`this test of the ${attribute.kind}`);
  }
}

function insideLists(value: object, depth: number): object {
  return depth === 0 ? value : { listMatch: { oneOf: insideLists(value, depth - 1) } };
}

function metadataTest(filter: string, keys: readonly string[], value: object): object {
  return { metadata: { filter, path: keys.map((key) => ({ key: wellFormed(key) })), value } };
}

function wellFormed(text: string): string {
  if (/\p{Surrogate}/u.test(text)) throw new Inexpressible('text that is not valid Unicode');
  return text;
}
