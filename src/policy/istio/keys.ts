// Everything that a rule can test: what is checked when it is read, and what each value becomes.
import type { Condition, IpAttribute, IpRange, StringMatch } from '../../rules/tree.js';
import { anyOf, header, PATH, PEER_NAME, SNI, stringTest } from '../conditions.js';
import { dubboApplication, dubboGroup, dubboMethod, dubboService, dubboVersion } from './dubbo.js';
import type { Value } from './resources.js';
import { domainWithAliases, principalInEachDomain } from './trust-domains.js';
import {
  checkIpBlock,
  checkName,
  checkPath,
  checkPort,
  checkSegment,
  checkServiceAccount,
  checkTrustDomain,
  type ValueCheck,
} from './value-checks.js';
import {
  claimValue,
  headerValue,
  namespaceMatch,
  parseIpBlock,
  pathMatch,
  principalMatch,
  requestPrincipal,
  serviceAccountMatch,
  trustDomainMatch,
  wildcard,
} from './values.js';

export interface LoweringContext {
  /** The policy's own namespace. */
  readonly namespace: string;
  /** The mesh's trust domain, then its aliases. */
  readonly trustDomains: readonly string[];
}

export interface Key {
  /** Which half of an Envoy policy istiod puts it in. */
  readonly side: 'permission' | 'principal';
  /** It tests who calls, which a CUSTOM policy may not. */
  readonly identity?: true;
  /** It is followed by `[name]`, or by any number of them. */
  readonly brackets?: 'one' | 'nested';
  readonly check?: ValueCheck;
  lower(value: Value, names: readonly string[], context: LoweringContext): Condition;
}

export const FILTER_METADATA_KEY = 'experimental.envoy.filters.';

const HOST = header(':authority');
const METHOD = header(':method');

function ipKey(side: Key['side'], attribute: IpAttribute): Key {
  const lower = (origin: Value): Condition => {
    return { kind: 'ip', attribute, range: parseIpBlock(origin.value) as IpRange, origin };
  };
  return { side, check: checkIpBlock, lower };
}

function peerKey(check: ValueCheck, matches: (text: string, context: LoweringContext) => StringMatch[]): Key {
  const lower: Key['lower'] = (value, _, context) => {
    const all = matches(value.value, context);
    const tests = all.map((match) => stringTest(PEER_NAME, match, all.length === 1 ? value : undefined));
    return anyOf(tests, value);
  };
  return { side: 'principal', identity: true, check, lower };
}

function claimKey(path: readonly string[]): Key {
  return { side: 'principal', identity: true, lower: (value) => claimValue(path, value) };
}

/** The keys that `when` takes. */
export const WHEN_KEYS: ReadonlyMap<string, Key> = new Map<string, Key>([
  ['source.ip', ipKey('principal', 'peerIp')],
  ['remote.ip', ipKey('principal', 'remoteIp')],
  ['destination.ip', ipKey('permission', 'localIp')],
  [
    'source.principal',
    peerKey(checkName, (text, { trustDomains }) => principalInEachDomain(text, trustDomains).map(principalMatch)),
  ],
  ['source.namespace', peerKey(checkName, (text) => [namespaceMatch(text)])],
  [
    'source.serviceAccount',
    peerKey(checkServiceAccount, (text, { namespace }) => [serviceAccountMatch(text, namespace)]),
  ],
  [
    'source.trustDomain',
    peerKey(checkTrustDomain, (text, { trustDomains }) => domainWithAliases(text, trustDomains).map(trustDomainMatch)),
  ],
  ['request.auth.principal', { side: 'principal', identity: true, lower: requestPrincipal }],
  ['request.auth.audiences', claimKey(['aud'])],
  ['request.auth.presenter', claimKey(['azp'])],
  [
    'request.auth.claims',
    { side: 'principal', identity: true, brackets: 'nested', lower: (value, path) => claimValue(path, value) },
  ],
  [
    'request.headers',
    { side: 'principal', brackets: 'one', lower: (value, [name = '']) => headerValue(header(name), value) },
  ],
  [
    'request.attributes',
    { side: 'principal', brackets: 'one', lower: (value, [name = '']) => headerValue({ kind: 'custom', name }, value) },
  ],
  [
    'destination.port',
    {
      side: 'permission',
      check: checkPort,
      lower: (origin) => ({ kind: 'port', start: Number(origin.value), end: Number(origin.value) + 1, origin }),
    },
  ],
  ['connection.sni', { side: 'permission', lower: (value) => stringTest(SNI, wildcard(value.value), value) }],
  ['dubbo.service', { side: 'permission', check: checkSegment, lower: dubboService }],
  ['dubbo.method', { side: 'permission', check: checkSegment, lower: dubboMethod }],
  ['dubbo.version', { side: 'permission', lower: dubboVersion }],
  ['dubbo.group', { side: 'permission', lower: dubboGroup }],
  ['dubbo.application', { side: 'principal', lower: dubboApplication }],
]);

const KEYS: ReadonlyMap<string, Key> = new Map<string, Key>([
  ...WHEN_KEYS,
  ['hosts', { side: 'permission', lower: (value) => headerValue(HOST, value, true) }],
  ['methods', { side: 'permission', lower: (value) => headerValue(METHOD, value) }],
  [
    'paths',
    { side: 'permission', check: checkPath, lower: (value) => stringTest(PATH, pathMatch(value.value), value) },
  ],
  [FILTER_METADATA_KEY, { side: 'permission', lower: (value) => anyOf([], value) }],
]);

/** The meaning of a validated clause's key. */
export function keyNamed(name: string): Key {
  return KEYS.get(name) as Key;
}
