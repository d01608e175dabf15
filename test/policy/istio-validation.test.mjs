// What Istio's admission check refuses, and the slips that Kubernetes would let pass in silence.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { authorizationPolicy, lower, refusalOf, resource } from '../support/policies.mjs';

const rule = (body, spec) => authorizationPolicy({ ...spec, rules: [body] });
const source = (fields, spec) => rule({ from: [{ source: fields }] }, spec);
const operation = (fields) => rule({ to: [{ operation: fields }] });
const when = (key, values = ['x'], spec = {}) => rule({ when: [{ key, values }] }, spec);
const dryRun = (value, action = 'ALLOW') =>
  authorizationPolicy({ action, rules: [{}] }, { annotations: { 'istio.io/dry-run': value } });
const CUSTOM = { action: 'CUSTOM', provider: { name: 'p' } };
const GATEWAY = { group: 'gateway.networking.k8s.io', kind: 'Gateway', name: 'g' };
const peers = (spec) => resource('PeerAuthentication', spec);
const ports = (portLevelMtls) => peers({ selector: { matchLabels: { a: 'b' } }, portLevelMtls });
const jwt = (fields) => resource('RequestAuthentication', { jwtRules: [{ issuer: 'i', ...fields }] });
const EMPTY = authorizationPolicy({});

for (const [document, expected] of [
  [
    { ...EMPTY, kind: 'AuthorisationPolicy' },
    'kind: unknown kind "AuthorisationPolicy"; did you mean "AuthorizationPolicy"?',
  ],
  [{ ...EMPTY, kind: 'Policy' }, 'unknown kind "Policy"'],
  [{ ...EMPTY, apiVersion: 'security.istio.io/v2' }, 'unknown apiVersion'],
  [{ ...EMPTY, apiVersion: 'networking.istio.io/v1' }, 'unknown apiVersion'],
  [{ ...EMPTY, apiVersion: 'rbac.istio.io/v1alpha1', kind: 'ServiceRole' }, 'retired'],
  [{ ...EMPTY, kind: undefined, Kind: 'AuthorizationPolicy' }, 'did you mean "kind"?'],
  [{ ...EMPTY, spec: undefined, specs: {} }, 'did you mean "spec"?'],
  [{ ...EMPTY, metadata: {} }, '"name" is required'],
  [authorizationPolicy({}, { namepsace: 'x' }), 'did you mean "namespace"?'],
  [authorizationPolicy({}, { name: 'a/b' }), 'not a valid name'],
  [authorizationPolicy({ action: 'deny' }), 'did you mean "DENY"?'],
  [authorizationPolicy({ action: 'DENY' }), 'without rules'],
  [authorizationPolicy({ rules: {} }), 'expected a list'],
  [authorizationPolicy({ rules: [null] }), 'must not be blank'],
  [authorizationPolicy({ selector: { app: 'x' } }), 'unknown field "app"'],
  [authorizationPolicy({ selector: { matchLabels: { app: 'x*' } } }), 'wildcard'],
  [authorizationPolicy({ selector: { matchLabels: { version: 1 } } }), 'put it in quotes'],
  [authorizationPolicy({ selector: {}, targetRef: GATEWAY }), 'only one of'],
  [authorizationPolicy({ targetRef: { ...GATEWAY, namespace: 'x' } }), "policy's own namespace"],
  [authorizationPolicy({ targetRef: { ...GATEWAY, group: 'x' } }), 'the group of a Gateway'],
  [rule({}, { action: 'CUSTOM' }), 'needs "provider.name"'],
  [rule({}, { provider: { name: 'p' } }), 'only a CUSTOM policy'],
  [source({ namespaces: ['a'] }, CUSTOM), 'a CUSTOM policy cannot test namespaces'],
  [when('request.auth.claims[a]', ['x'], CUSTOM), 'a CUSTOM policy cannot test'],
  [dryRun('true', 'AUDIT'), 'only an ALLOW or a DENY'],
  [dryRun('yes'), 'expected "true" or "false"'],
  [rule({ from: [] }), 'spec.rules[0].from: must not be empty'],
  [rule({ to: [{}] }), '"operation" is required'],
  [source({}), 'must not be empty'],
  [source({ principals: [] }), 'must not be empty'],
  [source({ principals: [''] }), 'principals[0]: must not be empty'],
  [source({ principals: 'a' }), 'write ["a"]'],
  [source({ principal: ['a'] }), 'did you mean "principals"?'],
  [source({ ipBlocks: ['10.0.0.0/33'] }), 'not an IP address'],
  [source({ remoteIpBlocks: ['010.0.0.1'] }), 'not an IP address'],
  [source({ serviceAccounts: ['a'], namespaces: ['b'] }), 'cannot stand beside'],
  [source({ serviceAccounts: ['a*'] }), 'wildcard'],
  [source({ serviceAccounts: ['a/b/c'] }), '"namespace/name"'],
  [source({ serviceAccounts: Array(17).fill('a') }), 'at most 16'],
  [source({ trustDomains: ['a/b'] }), 'must not hold a "/"'],
  [source({ trustDomains: ['a*b'] }), 'one "*"'],
  [source({ namespaces: ['x'.repeat(5000)] }), 'over 4096 characters'],
  [operation({ ports: [80] }), 'put it in quotes: "80"'],
  [operation({ ports: ['65536'] }), 'not a port'],
  [operation({ paths: ['/a/{id}'] }), 'braces only as a whole segment'],
  [operation({ paths: ['/a{*}'] }), 'braces only as a whole segment'],
  [operation({ paths: ['/{**}/{*}'] }), 'last operator'],
  [operation({ paths: ['/{*}/*'] }), 'is a template'],
  [operation({ paths: ['{*}/a'] }), 'must start with /'],
  [when('source.ip', []), 'needs "values" or "notValues"'],
  [when('request.header[x]'), 'did you mean "request.headers"?'],
  [when('request.headers'), 'needs a name in brackets'],
  [when('source.ip[x]'), 'takes no brackets'],
  [when('request.auth.claims[a][]'), 'must not be empty'],
  [when('destination.port', ['http']), 'not a port'],
  [when('dubbo.service', ['a/b']), 'must not hold a "/"'],
  [when('experimental.envoy.filters.http.rbac[shadow_engine_result]'), "another RBAC filter's result"],
  [peers({ mtls: { mode: 'STRIKT' } }), 'did you mean "STRICT"?'],
  [peers({ mode: 'STRICT' }), 'unknown field "mode"'],
  [peers({ portLevelMtls: { 80: { mode: 'DISABLE' } } }), 'needs a selector'],
  [ports({}), 'at least one port'],
  [ports({ 0: { mode: 'DISABLE' } }), 'not a port'],
  [jwt({ issuer: undefined }), 'needs "issuer" or "jwksUri"'],
  [jwt({ audience: ['a'] }), 'did you mean "audiences"?'],
  [jwt({ jwksUri: 'file:///keys' }), 'http:// or https://'],
  [jwt({ jwks: '{}' }), 'expected a key set'],
  [jwt({ jwks: '{"keys": [{"kty": "oct", "k": "AA"}, null]}' }), 'keys[1] of the key set has no "kty"'],
  [jwt({ jwks: '{"keys": [{"kty": "RSA", "n": "AA"}]}' }), 'keys[0] of the key set has no "e"'],
  [authorizationPolicy({ action: 1 }), 'unknown value "1"; expected ALLOW, DENY'],
  [jwt({ jwks: '{}', jwksUri: 'https://id.example' }), 'only one of'],
  [jwt({ timeout: '5' }), 'expected a duration'],
  [jwt({ fromHeaders: [{ name: 'a b' }] }), 'not a header name'],
]) {
  test(`refused: ${expected}`, () => {
    const { code, message, diagnostics } = refusalOf(document);
    assert.equal(code, 'ERR_POLICY_INVALID');
    assert.ok(message.includes(expected), message);
    assert.equal(diagnostics[0].position.file, 'policy.yaml');
  });
}

test('each problem has its file, line, column and field', () => {
  const { message } = refusalOf(`apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: {name: p}
spec:
  rules:
  - to:
    - operation: {pahts: [/a]}
  - from:
    - source:
        ipBlocks: [10.0.0.1, nowhere]
`);
  assert.deepEqual(message.split('\n'), [
    'policy.yaml:7:19: spec.rules[0].to[0].operation.pahts: unknown field "pahts"; did you mean "paths"?',
    'policy.yaml:10:30: spec.rules[1].from[0].source.ipBlocks[1]: "nowhere" is not an IP address or a CIDR range, such as "10.0.0.0/8"',
  ]);
});

test('a policy for another workload is checked too', () => {
  assert.match(refusalOf(source({ principal: ['a'] }), { namespace: 'web' }).message, /did you mean/);
});

test("users' text cannot forge a line, and a key set is never quoted", () => {
  assert.doesNotMatch(refusalOf(source({ 'a\n\u001b[2J\u202e': [] })).message, /[\p{Cc}\u202e]/u);
  assert.doesNotMatch(refusalOf(jwt({ jwks: '{"k": s3cret' })).message, /s3cret/);
});

for (const [document, expected] of [
  [rule({ from: null }), '"from" is empty, so it restricts nothing'],
  [source({ namespaces: ['a'], principals: [] }), '"principals" is empty'],
  [authorizationPolicy({}, { annotations: { 'istio.io/dryrun': 'true' } }), 'the policy is enforced'],
  [when('experimental.envoy.filters.a.b[c]'), 'always absent'],
]) {
  test(`warned of: ${expected}`, () => {
    const [{ message, position }] = lower(document).warnings;
    assert.ok(message.includes(expected), message);
    assert.equal(position.line, 1);
  });
}

for (const [options, expected] of [
  [{ namespce: 'shop' }, /did you mean "namespace"/],
  [{ namespace: '' }, /must not be empty/],
  [{ labels: { version: 1 } }, /expected a string/],
  [{ labels: new Map() }, /expected plain data/],
  [{ trustDomain: 'spiffe://td' }, /expected a trust domain/],
  [{ trustDomainAliases: 'old' }, /expected a list/],
  [{ pathNormalization: 'base' }, /did you mean "BASE"/],
]) {
  test(`a bad option: ${expected.source}`, () => {
    assert.throws(() => lower(EMPTY, options), { code: 'ERR_OPTION_INVALID', message: expected });
  });
}
