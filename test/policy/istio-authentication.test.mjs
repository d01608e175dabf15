import assert from 'node:assert/strict';
import { test } from 'node:test';
import { assertVerdicts, authorizationPolicy, lower, resource } from '../support/policies.mjs';

const ORDERS = { namespace: 'shop', labels: { app: 'orders' } };
const SELECTOR = { selector: { matchLabels: ORDERS.labels } };

const peers = (mode, metadata, spec) => resource('PeerAuthentication', { mtls: { mode }, ...spec }, metadata);
const mesh = (mode, spec) => peers(mode, { name: 'mesh', namespace: 'istio-system' }, spec);
const namespace = (mode, name = 'namespace', year) =>
  peers(mode, { name, creationTimestamp: year && `${year}-01-01T00:00:00Z` });
const workload = (mode, portLevelMtls) => peers(mode, { name: 'workload' }, { ...SELECTOR, portLevelMtls });

for (const [name, policies, mtls, portMtls = []] of [
  ['none', [authorizationPolicy({})], 'PERMISSIVE'],
  ['the mesh', [mesh('STRICT')], 'STRICT'],
  ['the namespace over the mesh', [mesh('STRICT'), namespace('DISABLE')], 'DISABLE'],
  ['the workload over the namespace', [workload('STRICT'), namespace('DISABLE')], 'STRICT'],
  ['UNSET inherits', [mesh('STRICT'), namespace('UNSET'), workload()], 'STRICT'],
  ['a selector in the root namespace is ignored', [mesh('STRICT', SELECTOR)], 'PERMISSIVE'],
  ['the oldest of a level', [namespace('STRICT', 'a', 2024), namespace('DISABLE', 'b', 2023)], 'DISABLE'],
  ['the oldest, even if UNSET', [namespace('UNSET', 'b', 2023), namespace('STRICT', 'a', 2024)], 'PERMISSIVE'],
  ['equal ages go by name', [namespace('DISABLE', 'b'), namespace('STRICT', 'a')], 'STRICT'],
  ['one not yet applied is the newest', [namespace('DISABLE', 'a'), namespace('STRICT', 'b', 2024)], 'STRICT'],
  [
    'ports',
    [mesh('STRICT'), workload('UNSET', { 9090: { mode: 'DISABLE' }, 80: { mode: 'UNSET' } })],
    'STRICT',
    [
      { port: 80, mode: 'STRICT' },
      { port: 9090, mode: 'DISABLE' },
    ],
  ],
]) {
  test(`PeerAuthentication: ${name}`, () => {
    assert.deepEqual(lower(policies, ORDERS).authentication, { mtls, portMtls });
  });
}

test('the trust domains are stored only when one is named', () => {
  const { authentication } = lower(mesh('STRICT'), { ...ORDERS, trustDomainAliases: ['old'] });
  assert.deepEqual(authentication.trustDomains, ['cluster.local', 'old']);
});

const tokens = (...jwtRules) => resource('RequestAuthentication', { jwtRules });
const jwtOf = (...rules) => lower(tokens(...rules), ORDERS).authentication.jwt;
const provider = (place) => ({ kind: 'provider', provider: place });
const optional = (place) => ({ kind: 'any', requirements: [provider(place), { kind: 'allowMissing' }] });

test('RequestAuthentication: every field of a rule', () => {
  const jwt = jwtOf({
    issuer: 'https://id.example',
    audiences: ['shop'],
    jwksUri: 'https://id.example/keys',
    timeout: '1.5s',
    fromHeaders: [{ name: 'X-Token', prefix: 'Key ' }],
    fromParams: ['token'],
    fromCookies: ['session'],
    forwardOriginalToken: true,
    outputPayloadToHeader: 'X-Payload',
    outputClaimToHeaders: [{ header: 'X-User', claim: 'user.name' }],
  });
  assert.deepEqual(jwt, {
    providers: [
      {
        name: 'origins-0',
        issuer: 'https://id.example',
        audiences: ['shop'],
        keys: { kind: 'uri', uri: 'https://id.example/keys', timeoutMs: 1500 },
        fromHeaders: [{ name: 'x-token', prefix: 'Key ' }],
        fromParams: ['token'],
        fromCookies: ['session'],
        forwardToken: true,
        payloadHeader: { name: 'x-payload', padded: false },
        claimHeaders: [{ name: 'x-user', claim: 'user.name' }],
        clockSkewSeconds: 60,
        suppliesClaims: true,
      },
    ],
    requirements: [optional(0)],
    bypassCorsPreflight: true,
  });
});

test('RequestAuthentication: several issuers are sorted, and any may verify', () => {
  const jwks = '{"keys": [{"kty": "oct", "k": "AA"}]}';
  const { providers, requirements } = jwtOf({ issuer: 'b', jwks }, { issuer: 'a' });
  assert.deepEqual(
    providers.map(({ name, issuer, keys }) => [name, issuer, keys]),
    [
      ['origins-0', 'a', { kind: 'discovery', timeoutMs: 5000 }],
      ['origins-1', 'b', { kind: 'inline', jwks }],
    ],
  );
  const allOptional = { kind: 'all', requirements: [optional(0), optional(1)] };
  assert.deepEqual(requirements, [{ kind: 'any', requirements: [provider(0), provider(1), allOptional] }]);
});

test('RequestAuthentication: without rules it verifies nothing', () => {
  assert.equal(jwtOf(), undefined);
});

test("spaceDelimitedClaims splits only its own issuer's claims", () => {
  const policies = [
    tokens({ issuer: 'a', spaceDelimitedClaims: ['roles'] }, { issuer: 'b' }),
    authorizationPolicy({ rules: [{ when: [{ key: 'request.auth.claims[roles]', values: ['admin'] }] }] }),
  ];
  const from = (iss) => [{ claims: { iss, roles: 'user admin' } }];
  assertVerdicts(policies, { allow: from('a'), deny: from('b') });
});
