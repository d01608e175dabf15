// The permissions and principals of envoy.config.rbac.v3.Policy.
import { ALWAYS, type Condition, type IpAttribute, type StringAttribute, type StringMatch } from '../../rules/tree.js';
import { allOf, anyOf, not, PATH, PEER_NAME, PRINCIPAL, present, SNI, stringTest } from '../conditions.js';
import type { Field } from '../field.js';
import { neverSet } from '../metadata.js';
import { quote } from '../nearest.js';
import type { Warn } from '../problems.js';
import { cidrRange, headerCondition, originOf, stringMatch, templateMatch } from './matchers.js';
import { choice, enumeration, extension, message, nonEmptyList, refuseExtension, sole, unsigned } from './message.js';
import { metadataCondition, NO_TOKEN_METADATA, type TokenMetadata } from './metadata-matcher.js';

/** Where in the chain of filters a policy runs. */
export interface Scope {
  /** A network filter sees the connection, and no call. */
  readonly network: boolean;
  readonly tokens: TokenMetadata;
  readonly warn: Warn;
}

type Readers = Readonly<Record<string, (field: Field, scope: Scope) => Condition>>;

const PORTS = 0x10000;

const EITHER: Readers = {
  any: (field) => (field.boolean() ? ALWAYS : field.fail('must be true')),
  header: (field, { network }) => (network ? field.fail('a network filter sees no headers') : headerCondition(field)),
  urlPath: (field, scope) => pathTest(field, stringMatch(sole(field, 'path')), scope),
  metadata: (field, { tokens, warn }) => metadataCondition(field, tokens, warn),
  sourcedMetadata: (field, { tokens, warn }) => {
    const given = message(field, ['metadataMatcher', 'metadataSource']);
    const isDynamic = enumeration(given.metadataSource, ['DYNAMIC', 'ROUTE']) === 'DYNAMIC';
    const matcher = given.metadataMatcher ?? field.missing('metadata_matcher');
    return metadataCondition(matcher, isDynamic ? tokens : NO_TOKEN_METADATA, warn);
  },
};

const permission = oneOfThese({
  ...EITHER,
  andRules: (field, scope) => allOf(each(sole(field, 'rules'), permission, scope)),
  orRules: (field, scope) => anyOf(each(sole(field, 'rules'), permission, scope)),
  notRule: (field, scope) => not(permission(field, scope), originOf(field)),
  destinationIp: (field) => ipTest('localIp', field),
  destinationPort: (field) => {
    const start = unsigned(field, PORTS - 1);
    return { kind: 'port', start, end: start + 1, origin: originOf(field, field.text) };
  },
  destinationPortRange: (field) => {
    const range = message(field, ['start', 'end']);
    const [start, end] = [unsigned(range.start, PORTS), unsigned(range.end, PORTS)];
    if (start >= end) field.fail('the start must be below the end, which is not in the range');
    return { kind: 'port', start, end, origin: originOf(field, `[${start}, ${end})`) };
  },
  requestedServerName: (field) => matchTest(SNI, stringMatch(field), field),
  uriTemplate: (field, scope) => pathTest(field, templateMatch(field), scope),
  matcher: refuseExtension,
});

const principal = oneOfThese({
  ...EITHER,
  andIds: (field, scope) => allOf(each(sole(field, 'ids'), principal, scope)),
  orIds: (field, scope) => anyOf(each(sole(field, 'ids'), principal, scope)),
  notId: (field, scope) => not(principal(field, scope), originOf(field)),
  authenticated: (field) => {
    const { principalName } = message(field, ['principalName']);
    return principalName
      ? matchTest(PEER_NAME, stringMatch(principalName), field)
      : present(PEER_NAME, originOf(field));
  },
  sourceIp: (field) => ipTest('peerIp', field),
  directRemoteIp: (field) => ipTest('peerIp', field),
  remoteIp: (field, { network }) => ipTest(network ? 'peerIp' : 'remoteIp', field),
  filterState,
  custom: mtlsAuthenticated,
});

/** One permission and one principal must match. */
export function policyCondition(policy: Field, scope: Scope): Condition {
  const given = message(policy, ['permissions', 'principals', 'condition', 'checkedCondition', 'celConfig']);
  (given.condition ?? given.checkedCondition)?.fail('a CEL condition is not supported');
  return allOf([
    anyOf(each(given.permissions ?? policy.missing('permissions'), permission, scope)),
    anyOf(each(given.principals ?? policy.missing('principals'), principal, scope)),
  ]);
}

function oneOfThese(readers: Readers): Readers[string] {
  const names = Object.keys(readers);
  return (field, scope) => {
    const [name, member] = choice(field, names);
    return (readers[name] as Readers[string])(member, scope);
  };
}

function each(list: Field, read: Readers[string], scope: Scope): Condition[] {
  return nonEmptyList(list, (item) => read(item, scope));
}

function matchTest(attribute: StringAttribute, match: StringMatch, field: Field): Condition {
  return stringTest(attribute, match, originOf(field, match.text));
}

function pathTest(field: Field, match: StringMatch, { network }: Scope): Condition {
  return network ? anyOf([], originOf(field, match.text)) : matchTest(PATH, match, field);
}

function ipTest(attribute: IpAttribute, field: Field): Condition {
  const range = cidrRange(field);
  const address = (field.get('addressPrefix') ?? field.get('address_prefix'))?.text;
  return { kind: 'ip', attribute, range, origin: originOf(field, `${address}/${range.prefixLength}`) };
}

function filterState(field: Field, { warn }: Scope): Condition {
  const given = message(field, ['key', 'stringMatch', 'addressMatch']);
  const key = (given.key ?? field.missing('key')).nonEmptyString();
  const [kind, matcher] = choice(field, ['stringMatch', 'addressMatch'], given);
  const match = kind === 'stringMatch' ? stringMatch(matcher) : undefined;
  if (!match) message(matcher, ['ranges', 'invertMatch']).ranges?.list(cidrRange);
  if (match && key === 'io.istio.peer_principal') return matchTest(PRINCIPAL, match, field);
  warn(field.diagnostic(neverSet(`the filter state ${quote(key)}`)));
  return anyOf([], originOf(field, key));
}

function mtlsAuthenticated(field: Field): Condition {
  const config = extension(field, 'envoy.extensions.rbac.principals.mtls_authenticated.v3.Config');
  const given = message(config, ['@type', 'sanMatcher', 'anyValidatedClientCertificate']);
  if (!given.sanMatcher) {
    if (given.anyValidatedClientCertificate?.boolean()) return present(PRINCIPAL, originOf(field));
    return config.fail('needs san_matcher, or any_validated_client_certificate set to true');
  }
  const { sanType, matcher = given.sanMatcher.missing('matcher') } = message(given.sanMatcher, ['sanType', 'matcher']);
  if (enumeration(sanType, ['SAN_TYPE_UNSPECIFIED', 'EMAIL', 'DNS', 'URI', 'IP_ADDRESS', 'OTHER_NAME']) !== 'URI') {
    given.sanMatcher.fail('only the san_type URI is supported');
  }
  return matchTest(PRINCIPAL, stringMatch(matcher), field);
}
