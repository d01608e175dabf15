// Which policies apply to a workload, and in which order they decide.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { lowerObjects } from '#dist/policy/lower';
import { authorizationPolicy, decider, lower, refusalOf } from '../support/policies.mjs';

const ORDERS = { namespace: 'shop', labels: { app: 'orders', version: 'v1' } };
const GATEWAY = { namespace: 'shop', labels: { 'gateway.networking.k8s.io/gateway-name': 'edge' } };
const selector = (matchLabels) => ({ selector: { matchLabels } });
const gatewayRef = (name) => ({ group: 'gateway.networking.k8s.io', kind: 'Gateway', name });
const messagesOf = ({ warnings }) => warnings.map(({ message }) => message).join('\n');

for (const [name, namespace, spec, options, applies] of [
  ['its own namespace', 'shop', {}, ORDERS, true],
  ['no namespace', null, {}, ORDERS, true],
  ['another namespace', 'web', {}, ORDERS, false],
  ['the root namespace', 'istio-system', {}, ORDERS, true],
  ['a root namespace of another name', 'mesh', {}, { ...ORDERS, rootNamespace: 'mesh' }, true],
  ['the default root, when another is named', 'istio-system', {}, { ...ORDERS, rootNamespace: 'mesh' }, false],
  ['some of its labels', 'shop', selector({ app: 'orders' }), ORDERS, true],
  ['an empty selector', 'shop', selector({}), ORDERS, true],
  ['one label more', 'shop', selector({ app: 'orders', tier: 'db' }), ORDERS, false],
  ['an empty label that it lacks', 'shop', selector({ tier: '' }), ORDERS, false],
  ['its labels, from the root namespace', 'istio-system', selector({ app: 'orders' }), ORDERS, true],
  ['a Service target', 'shop', { targetRefs: [{ kind: 'Service', name: 'orders' }] }, ORDERS, false],
  ['a Gateway target', 'shop', { targetRef: gatewayRef('edge') }, ORDERS, false],
  ['the Gateway that it is', 'shop', { targetRefs: [gatewayRef('x'), gatewayRef('edge')] }, GATEWAY, true],
  ['that Gateway, from the root namespace', 'istio-system', { targetRef: gatewayRef('edge') }, GATEWAY, false],
]) {
  test(`a policy for ${name} ${applies ? 'applies' : 'does not apply, and compiling warns'}`, () => {
    const policy = authorizationPolicy(spec, { namespace });
    assert.equal(decider(policy, options)({}).allowed, !applies);
    assert.equal(/EVERY CALL IS ALLOWED/.test(messagesOf(lower(policy, options))), !applies);
  });
}

const named = (name, namespace, spec = {}) => authorizationPolicy(spec, { name, namespace });

for (const [name, policies, options, workload] of [
  ['one selector', [named('a', 'shop', selector({ app: 'x' })), named('b', 'shop')], {}, ['shop', { app: 'x' }]],
  ['one namespace', [named('a', 'shop'), named('b', 'istio-system')], {}, ['shop', {}]],
  ['no namespace', [named('a', null)], {}, ['default', {}]],
  [
    'a selector in the root',
    [named('a', 'istio-system', selector({ app: 'x' })), named('b', 'shop')],
    {},
    ['shop', { app: 'x' }],
  ],
  [
    'labels alone',
    [named('a', 'shop', selector({ app: 'x' })), named('a', 'web', selector({ app: 'y' }))],
    { labels: { app: 'y' } },
    ['web', { app: 'y' }],
  ],
]) {
  test(`the implied workload: ${name}`, () => {
    const { namespace, labels } = lower(policies, options).workload;
    assert.deepEqual([namespace, { ...labels }], workload);
  });
}

test('several possible workloads are listed', () => {
  const error = refusalOf([
    named('a', 'shop', selector({ app: 'x' })),
    named('b', 'shop', selector({ app: 'y' })),
    named('c', 'web'),
  ]);
  assert.equal(error.code, 'ERR_OPTION_INVALID');
  assert.deepEqual(error.message.split('\n  ').slice(1), [
    '--namespace shop --label app=x',
    '--namespace shop --label app=y',
    '--namespace web',
  ]);
});

test('a selector that is missed for want of labels is pointed out', () => {
  const policies = [named('a', 'shop', selector({ app: 'x' })), named('b', 'shop')];
  assert.match(messagesOf(lower(policies, { namespace: 'shop' })), /shop\/a does not apply: it has a selector/);
});

const onPaths = (...paths) => paths.map((path) => ({ to: [{ operation: { paths: [path] } }] }));
const DRY_RUN = { annotations: { 'istio.io/dry-run': 'true' } };
const custom = (name, path) => named(name, 'shop', { action: 'CUSTOM', provider: { name }, rules: onPaths(path) });

test('CUSTOM, then AUDIT, DENY and ALLOW', () => {
  const policies = [
    named('allow', 'shop', { rules: onPaths('/open', '/x*') }),
    named('deny', 'shop', { action: 'DENY', rules: onPaths('*/deny') }),
    named('audit', 'shop', { action: 'AUDIT', rules: onPaths('*') }),
    custom('ask', '/x/ask*'),
  ];
  const decide = decider(policies, {}, { ask: ({ method }) => method === 'GET' });
  for (const [path, method, expected] of [
    ['/x', 'PUT', [true, 'allow-rule-matched', 'shop/allow', 1, 'shop/audit']],
    ['/y', 'PUT', [false, 'no-allow-rule-matched', undefined, undefined, 'shop/audit']],
    ['/x/ask', 'GET', [true, 'allow-rule-matched', 'shop/allow', 1, 'shop/audit']],
    ['/x/ask/deny', 'GET', [false, 'deny-rule-matched', 'shop/deny', 0, 'shop/audit']],
    ['/x/ask/deny', 'PUT', [false, 'provider-refused', 'shop/ask', 0, undefined]],
  ]) {
    const { allowed, reason, policy, rule, audit } = decide({ path, method });
    assert.deepEqual([allowed, reason, policy, rule, audit?.policy], expected, `${method} ${path}`);
  }
  assert.equal(decider(policies)({ path: '/x/ask' }).reason, 'provider-missing');
});

test('a dry run reports, and brings no default deny', () => {
  const decide = decider([
    authorizationPolicy({ rules: onPaths('/a') }, { name: 'allow', ...DRY_RUN }),
    authorizationPolicy({ action: 'DENY', rules: onPaths('/b') }, { name: 'deny', ...DRY_RUN }),
  ]);
  const { allowed, dryRun } = decide({ path: '/b' });
  assert.equal(allowed, true);
  assert.deepEqual(
    dryRun.map((result) => [result.action, result.allowed, result.policy]),
    [
      ['DENY', false, 'shop/deny'],
      ['ALLOW', false, undefined],
    ],
  );
});

test('the rules of several providers deny, unless that is allowed', () => {
  const policies = [custom('a', '/a'), custom('b', '/b')];
  const providers = { a: () => true, b: () => true };
  assert.equal(decider(policies, {}, providers)({ path: '/b' }).allowed, false);
  assert.match(messagesOf(lower(policies)), /2 providers/);
  assert.equal(decider(policies, { multipleProviders: true }, providers)({ path: '/b' }).allowed, true);
});

test("rules run in the order of Envoy's names for them", () => {
  const rules = onPaths('/0', '/1', '/same', ...'3456789'.split('').map((digit) => `/${digit}`), '/same');
  assert.equal(decider(named('p', 'shop', { rules }))({ path: '/same' }).rule, 10);
  const twins = ['a', 'a-b'].map((name) => named(name, 'shop', { rules: [{}] }));
  assert.equal(decider(twins)({}).policy, 'shop/a-b');
});

test('a resource given twice counts once, unless the two differ', () => {
  const policy = named('a', 'shop', { rules: [{}] });
  assert.equal(lower([policy, policy]).selected.length, 1);
  assert.match(refusalOf([policy, named('a', 'shop')]).message, /shop\/a is defined twice, differently/);
});

test('conditions know where they were written', () => {
  const { ruleSet } = lower(`apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: {name: p}
spec:
  rules:
  - to:
    - operation:
        notPaths: [/a, /b]
`);
  const [{ position, condition }] = ruleSet.stages[0].rules;
  const at = (line, column) => ({ file: 'policy.yaml', line, column });
  assert.deepEqual(position, at(6, 5));
  assert.deepEqual(condition.origin, { field: 'notPaths', position: at(8, 9) });
  assert.deepEqual(condition.condition.conditions[1].origin, { field: 'notPaths', value: '/b', position: at(8, 24) });
});

test("from the Kubernetes API, a neighbour's mistake is not ours", () => {
  const broken = (app) => named(app, 'shop', { ...selector({ app }), rules: [{ form: [] }] });
  const lowerAll = (objects) => lowerObjects(objects, ORDERS, () => {});
  assert.equal(lowerAll([broken('billing'), named('ours', 'shop')]).selected.length, 1);
  assert.throws(() => lowerAll([broken('orders')]), /AuthorizationPolicy shop\/orders.*unknown field "form"/);
});

const envoyPatch = (configPatches) => ({
  apiVersion: 'networking.istio.io/v1alpha3',
  kind: 'EnvoyFilter',
  metadata: { name: 'patch', namespace: 'shop' },
  spec: { configPatches },
});

test('an EnvoyFilter is refused if it changes security filters, and otherwise warned of', () => {
  const insert = (name) => envoyPatch([{ patch: { operation: 'INSERT_BEFORE', value: { name } } }]);
  assert.match(refusalOf([named('a', 'shop'), insert('envoy.filters.http.ext_authz')]).message, /cannot be applied/);
  assert.match(messagesOf(lower([named('a', 'shop'), insert('envoy.filters.http.lua')])), /is not applied/);
  assert.deepEqual(lower([named('a', 'web'), insert('envoy.filters.http.rbac')]).warnings, []);
});
