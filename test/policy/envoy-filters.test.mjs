// Chains of Envoy filters: network RBAC, ext_authz, jwt_authn, and configs that depend on the route.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { lowerEnvoyFilters, RoutedFilter } from '#dist/policy/envoy/filters';
import { routeCondition } from '#dist/policy/envoy/route-match';
import { Field } from '#dist/policy/field';
import { viewRequest } from '#dist/rules/attributes';
import { holds, interpret } from '#dist/rules/interpreter';
import { PATH_STEPS } from '#dist/rules/tree';
import {
  assertVerdicts,
  authorizationPolicy,
  decider,
  envoyFilter,
  lower,
  rbacFilter,
  refusalOf,
} from '../support/policies.mjs';

const ANY = { any: true };
const rules = (action, permission, principal = ANY, name = 'p') => ({
  action,
  policies: { [name]: { permissions: [permission], principals: [principal] } },
});
const under = (prefix) => ({ url_path: { path: { prefix } } });
const networkRbac = (config) => envoyFilter('network.rbac.v3.RBAC', { stat_prefix: 'tcp', ...config });
const extAuthz = (config) => envoyFilter('http.ext_authz.v3.ExtAuthz', config, 'authz');
const jwtAuthn = (config) => envoyFilter('http.jwt_authn.v3.JwtAuthentication', config, 'jwt');
const ROUTER = envoyFilter('http.router.v3.Router');
const PROVIDER = {
  issuer: 'i',
  remote_jwks: { http_uri: { uri: 'https://id.example/keys', cluster: 'id', timeout: '2s' } },
  payload_in_metadata: 'token',
};
const verifying = (provider) =>
  jwtAuthn({
    providers: { a: { ...PROVIDER, ...provider } },
    rules: [{ match: { prefix: '/' }, requires: { provider_name: 'a' } }],
  });
const subjectIs = (exact, key = 'token') => ({
  metadata: {
    filter: 'envoy.filters.http.jwt_authn',
    path: [{ key }, { key: 'sub' }],
    value: { string_match: { exact } },
  },
});
const stagesOf = (input) => lower(input).ruleSet.stages.map((stage) => [stage.action, stage.beforeAuthentication]);

test('filters may be documents, a list, an http_filters list or a bare config', () => {
  const filter = rbacFilter({ rules: rules('DENY', under('/a')) });
  for (const input of [[filter, ROUTER], JSON.stringify([filter]), { http_filters: [filter] }, filter.typed_config]) {
    assertVerdicts(input, { allow: [{ path: '/b' }], deny: [{ path: '/a' }] });
  }
  assertVerdicts({ ...filter, disabled: true }, { allow: [{ path: '/a' }] });
});

test('a network filter sees the connection alone', () => {
  const ten = { remote_ip: { address_prefix: '10.0.0.0', prefix_len: 8 } };
  assertVerdicts(networkRbac({ rules: rules('ALLOW', { not_rule: under('/') }, ten) }), {
    allow: [{ peer: { ip: '10.0.0.1' }, remoteIp: '192.0.2.1', path: '/' }],
    deny: [{ peer: { ip: '192.0.2.1' }, remoteIp: '10.0.0.1' }],
  });
});

test('ext_authz asks the provider named after its server, and never fails open', () => {
  const filter = extAuthz({
    failure_mode_allow: true,
    grpc_service: { envoy_grpc: { cluster_name: 'outbound|9000||opa' } },
  });
  assert.equal(decider(filter, {}, { opa: () => true })({}).allowed, true);
  assert.equal(decider(filter, {}, { opa: () => false })({}).reason, 'provider-refused');
  assert.equal(decider(filter)({}).reason, 'provider-missing');
});

test('stages before the jwt_authn filter run before authentication, and see no claims', () => {
  const byClaim = rbacFilter({ rules: rules('ALLOW', ANY, subjectIs('u')) });
  const request = { path: '/', claims: { sub: 'u' } };
  assertVerdicts([verifying(), byClaim], { allow: [request] });
  assertVerdicts([byClaim, verifying()], { deny: [request] });
  assertVerdicts([verifying({ payload_in_metadata: 'other' }), byClaim], { deny: [request] });
  assert.deepEqual(stagesOf([networkRbac({ rules: {} }), extAuthz(), verifying(), byClaim]), [
    ['ALLOW', true],
    ['CUSTOM', true],
    ['ALLOW', false],
  ]);
});

test('jwt_authn: a provider', () => {
  const filter = verifying({
    audiences: ['shop'],
    from_headers: [{ name: 'X-Token', value_prefix: 'Key ' }],
    forward: true,
    forward_payload_header: 'X-Payload',
    pad_forward_payload_header: true,
    claim_to_headers: [{ header_name: 'X-Sub', claim_name: 'sub' }],
    clock_skew_seconds: 5,
  });
  assert.deepEqual(lower(filter).authentication.jwt.providers, [
    {
      name: 'a',
      issuer: 'i',
      audiences: ['shop'],
      keys: { kind: 'uri', uri: 'https://id.example/keys', timeoutMs: 2000 },
      fromHeaders: [{ name: 'x-token', prefix: 'Key ' }],
      fromParams: [],
      fromCookies: [],
      forwardToken: true,
      payloadHeader: { name: 'x-payload', padded: true },
      claimHeaders: [{ name: 'x-sub', claim: 'sub' }],
      clockSkewSeconds: 5,
      suppliesClaims: true,
    },
  ]);
});

test('jwt_authn: the first rule that matches picks the requirement', () => {
  const { ruleSet, authentication } = lower(
    jwtAuthn({
      providers: { a: PROVIDER },
      requirement_map: {
        optional: { requires_any: { requirements: [{ provider_name: 'a' }, { allow_missing: {} }] } },
      },
      rules: [
        { match: { path: '/api/health' } },
        { match: { path_separated_prefix: '/API', case_sensitive: false }, requires: { provider_name: 'a' } },
        { match: { prefix: '/', headers: [{ name: 'x' }] }, requirement_name: 'optional' },
      ],
    }),
  );
  const requirementOf = (request) => {
    const rule = ruleSet.stages[0].rules.find(({ condition }) => holds(condition, viewRequest(ruleSet, request)));
    return rule && authentication.jwt.requirements[rule.index].kind;
  };
  const requests = [
    { path: '/api/health' },
    { path: '/api/x' },
    { path: '/apix', headers: { x: '' } },
    { path: '/apix' },
  ];
  assert.deepEqual(requests.map(requirementOf), ['all', 'provider', 'any', undefined]);
});

test("a route's RBAC config replaces the filter's own", () => {
  const perRoute = (rbac) => ({
    '@type': 'type.googleapis.com/envoy.extensions.filters.http.rbac.v3.RBACPerRoute',
    rbac,
  });
  const routes = Object.entries({
    '/own': undefined,
    '/off': 'disabled',
    '/empty': perRoute(),
    '/other': perRoute({ rules: rules('DENY', { destination_port: 1 }) }),
  }).map(([path, config]) => ({ when: routeCondition(Field.of({ path })), config }));
  const filter = new RoutedFilter(rbacFilter({ rules: rules('ALLOW', { destination_port: 1 }) }), routes);
  const { ruleSet } = lowerEnvoyFilters([filter], PATH_STEPS.BASE, assert.fail);
  const allowedOn = (port) =>
    ['/own', '/off', '/empty', '/other'].filter((path) => interpret(ruleSet, { path, local: { port } }).allowed);
  assert.deepEqual(allowedOn(1), ['/own', '/off', '/empty']);
  assert.deepEqual(allowedOn(2), ['/off', '/empty', '/other']);
});

const switchedBy = (prefix) =>
  extAuthz({
    filter_enabled_metadata: {
      filter: 'envoy.filters.http.rbac',
      path: [{ key: 'shadow_effective_policy_id' }],
      value: { string_match: { prefix } },
    },
  });
const requiring = (requires) =>
  jwtAuthn({ providers: { alpha: PROVIDER }, rules: [{ match: { prefix: '/' }, requires }] });

for (const [input, expected] of [
  [envoyFilter('http.lua.v3.Lua'), 'the filter "envoy.extensions.filters.http.lua.v3.Lua" is not supported'],
  [envoyFilter('http.rbac.v3.Rbac'), 'did you mean "envoy.extensions.filters.http.rbac.v3.RBAC"?'],
  [{ name: 'envoy.filters.http.rbac' }, '"typed_config" is required'],
  [[rbacFilter({}), authorizationPolicy({})], 'cannot be mixed'],
  [[rbacFilter({}), networkRbac({})], 'network filters must come before'],
  [[ROUTER, rbacFilter({})], 'no filter after the router'],
  [networkRbac({ rules: rules('DENY', { header: { name: 'x' } }) }), 'sees no headers'],
  [[verifying(), verifying()], 'only one jwt_authn filter'],
  [verifying({ require_expiration: true }), 'not supported'],
  [verifying({ remote_jwks: undefined, local_jwks: { filename: 'keys.json' } }), 'cannot read files'],
  [requiring({ provider_name: 'alpah' }), 'did you mean "alpha"?'],
  [requiring({ allow_missing: null }), 'needs a value'],
  [jwtAuthn({ rules: [{ match: { prefix: '/', query_parameters: [{ name: 'x' }] } }] }), 'not supported'],
  [extAuthz({ filter_enabled: { default_value: { numerator: 50 } } }), 'runtime switches'],
  [switchedBy('p'), 'an earlier RBAC filter'],
  [[rbacFilter({ shadow_rules: rules('DENY', ANY) }), switchedBy('q')], 'the name of every policy'],
]) {
  test(`refused: ${expected}`, () => {
    const { message } = refusalOf(input);
    assert.ok(message.includes(expected), message);
  });
}

test('an inline key set may hold entries that are no keys, as istiod inlines whatever the issuer serves', () => {
  const withKeys = (...keys) =>
    envoyFilter('http.jwt_authn.v3.JwtAuthentication', {
      providers: { a: { local_jwks: { inline_string: JSON.stringify({ keys }) } } },
    });
  assert.doesNotThrow(() => lower(withKeys(7, null, {}, { kty: 'oct', k: 'AA' })));
  assert.match(refusalOf(withKeys(7, null, {})).message, /expected a key set/);
});
