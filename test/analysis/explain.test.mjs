import assert from 'node:assert/strict';
import { test } from 'node:test';
import { compile, Engine, explain } from 'meshward';
import { meshRequests } from '../support/mesh-requests.mjs';
import { authorizationPolicy, rbacFilter, resource, textOf } from '../support/policies.mjs';
import { policiesOf, randomRules } from '../support/random-policies.mjs';

const FRONT = 'cluster.local/ns/web/sa/front';
const peer = { principal: `spiffe://${FRONT}`, ip: '10.0.0.7' };
const policy = (action, rules, spec, metadata) =>
  authorizationPolicy({ action, rules, ...spec }, { name: action.toLowerCase(), ...metadata });
const from = (source) => ({ from: [{ source }] });
const to = (operation) => ({ to: [{ operation }] });
const plain = ({ field, negated, expected, actual }) => [field, negated, expected, actual];

const ORDERS = {
  file: 'orders.yaml',
  text: `apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: {name: orders, namespace: shop}
spec:
  rules:
    - to: [{operation: {paths: [/healthz]}}]
    - from: [{source: {namespaces: [ops]}}]
      to: [{operation: {methods: [DELETE], paths: [/admin/*]}}]
    - from: [{source: {principals: [${FRONT}]}}]
      to:
        - operation:
            methods: [GET, HEAD]
            paths: [/orders/*]
`,
};

test('names the rule that decided, with its file and line, and the values that matched', () => {
  const { allowed, decidedBy, nearest } = explain(ORDERS, { peer, method: 'HEAD', path: '/orders/7' });
  assert.deepEqual([allowed, decidedBy.policy, decidedBy.rule, nearest], [true, 'shop/orders', 2, []]);
  assert.deepEqual(decidedBy.position, { file: 'orders.yaml', line: 9, column: 7 });
  assert.deepEqual(
    decidedBy.comparisons.map(({ expected }) => expected),
    [['HEAD'], ['/orders/*'], [FRONT]],
  );
});

test('puts the nearest rule first, with only the fields that failed', () => {
  const { nearest } = explain(ORDERS, { peer, method: 'PUT', path: '/orders/7' });
  assert.deepEqual(
    nearest.map(({ rule }) => rule),
    [2, 0, 1],
  );
  assert.deepEqual(nearest[0].comparisons.map(plain), [['methods', false, ['GET', 'HEAD'], { method: 'PUT' }]]);
  assert.equal(nearest[0].comparisons[0].position.line, 12);
  assert.equal(nearest[2].comparisons.length, 3);
});

const FAILURES = [
  [from({ namespaces: ['web'] }), {}, ['namespaces', false, ['web'], { 'peer.principal': null }]],
  [to({ notPaths: ['/a', '/b*'] }), { path: '/x/../bc' }, ['notPaths', true, ['/b*'], { path: '/bc' }]],
  [to({ ports: ['80'] }), { local: { port: 81 } }, ['ports', false, ['80'], { 'local.port': 81 }]],
  [
    from({ remoteIpBlocks: ['10.1.0.0/16'] }),
    { peer },
    ['remoteIpBlocks', false, ['10.1.0.0/16'], { remoteIp: '10.0.0.7' }],
  ],
  [
    from({ requestPrincipals: ['i/*'] }),
    { claims: { iss: 'i' } },
    ['requestPrincipals', false, ['i/*'], { 'claims[iss]': 'i', 'claims[sub]': null }],
  ],
  [
    { when: [{ key: 'request.auth.claims[ok]', values: ['true'] }] },
    { claims: { ok: true } },
    ['request.auth.claims[ok]', false, ['true'], { 'claims[ok]': true }],
  ],
  [
    { when: [{ key: 'request.headers[authorization]', values: ['Basic *'] }] },
    { headers: { authorization: 'Bearer secret' } },
    ['request.headers[authorization]', false, ['Basic *'], { 'headers[authorization]': '(13 bytes, hidden)' }],
  ],
  [
    { to: [{ operation: { methods: ['PUT'], paths: ['/b'] } }, { operation: { methods: ['GET'], paths: ['/c'] } }] },
    { method: 'GET', path: '/a' },
    ['paths', false, ['/c'], { path: '/a' }],
  ],
];

for (const [rule, request, expected] of FAILURES) {
  test(`sets expected beside actual for ${JSON.stringify(rule)}`, () => {
    assert.deepEqual(explain(textOf(policy('ALLOW', [rule])), request).nearest[0].comparisons.map(plain), [expected]);
  });
}

test("says how an Envoy filter's value matches", () => {
  const permissions = [{ url_path: { path: { prefix: '/a' } } }];
  const principals = [{ not_id: { header: { name: 'x', string_match: { exact: 'y' } } } }];
  const filter = rbacFilter({ rules: { policies: { p: { permissions, principals } } } });
  const { comparisons } = explain(textOf(filter), { path: '/b', headers: { x: 'y' } }).nearest[0];
  assert.deepEqual(
    comparisons.map((one) => plain(one).slice(1)),
    [
      [false, ['prefix /a'], { path: '/b' }],
      [true, ['y'], { 'headers[x]': 'y' }],
    ],
  );
});

test('of many rules and many values, gives those most like the request', () => {
  const paths = Array.from({ length: 300 }, (_, at) => `/service/${at}/call`);
  const request = { path: '/service/217/cal' };
  assert.equal(
    explain(
      textOf(
        policy(
          'ALLOW',
          paths.map((path) => to({ paths: [path] })),
        ),
      ),
      request,
    ).nearest[0].rule,
    217,
  );
  const [{ expected, omitted }] = explain(textOf(policy('ALLOW', [to({ paths })])), request).nearest[0].comparisons;
  assert.deepEqual([expected[0], expected.length, omitted], [paths[217], 10, 290]);
});

test('tells what a provider answered, and what else matched', () => {
  const dryRun = { annotations: { 'istio.io/dry-run': 'true' } };
  const text = textOf([
    policy('CUSTOM', [{}], { provider: { name: 'opa' } }),
    policy('AUDIT', [{}]),
    policy('DENY', [{}], {}, dryRun),
  ]);
  const outcome = (providers) => {
    const { reason, decidedBy, alsoMatched } = explain(text, {}, { providers });
    return [reason, decidedBy?.action, alsoMatched.map(({ action }) => action)];
  };
  assert.deepEqual(outcome(undefined), ['provider-missing', 'CUSTOM', []]);
  assert.deepEqual(outcome({ opa: () => false }), ['provider-refused', 'CUSTOM', []]);
  assert.deepEqual(outcome({ opa: () => true }), ['no-allow-policy', undefined, ['CUSTOM', 'AUDIT', 'DENY']]);
});

test('notes what a server would do before the rules', () => {
  const text = textOf([resource('PeerAuthentication', { mtls: { mode: 'STRICT' } }), policy('ALLOW', [{}])]);
  const notes = explain(text, [
    { path: '/a/../b', peer },
    {},
    { peer, claims: {} },
    { peer: { principal: FRONT } },
    { path: 'shop.Orders/Get', peer },
  ]).map((explanation) => explanation.notes.join());
  [/path as "\/b"/, /plaintext, and mTLS is STRICT/, /RequestAuthentication/, /"spiffe:/, /starts with "\/"/].forEach(
    (words, at) => {
      assert.match(notes[at], words);
    },
  );
});

test('a bad request is refused as the engine refuses it, and a bad option is an error', () => {
  const reasons = explain(ORDERS, [{ path: 7 }, { peer: { ip: 'x' } }, { path: '/%00' }]).map(({ reason }) => reason);
  assert.deepEqual(reasons, ['invalid-request', 'invalid-request', 'invalid-path']);
  for (const options of [{ nearest: -1 }, { namespce: 'shop' }]) {
    assert.throws(() => explain(ORDERS, {}, options), { code: 'ERR_OPTION_INVALID' });
  }
});

test("on random policies, gives the engine's decision and a reason that fits it", () => {
  const requests = meshRequests({ seed: 1, count: 40, namespace: 'shop' });
  for (const rules of randomRules({ seed: 9, count: 10, size: 4 })) {
    const text = textOf(policiesOf(rules));
    const engine = Engine.load(compile(text));
    explain(text, requests).forEach(({ decidedBy, nearest, alsoMatched, notes, ...decision }, at) => {
      assert.deepEqual(decision, { ...engine.check(requests[at]) });
      assert.equal(decidedBy?.policy, decision.policy);
      assert.equal(nearest.length > 0, decision.reason === 'no-allow-rule-matched');
      assert.ok(nearest.every(({ comparisons }) => comparisons.length > 0));
    });
    engine.close();
  }
});

test('among thousands of rules, each of many requests gets the nearest rule that it gets alone', () => {
  const principal = (n) => `cluster.local/ns/web/sa/s${n}`;
  const rules = Array.from({ length: 2500 }, (_, n) => ({
    from: [{ source: { principals: [principal(n % 50)] } }],
    to: [{ operation: { methods: ['GET'], paths: [`/shop/${Math.floor(n / 50)}/orders`] } }],
  }));
  const text = JSON.stringify(authorizationPolicy({ rules }));
  const requests = [
    ['PUT', '/shop/1/orders', 1],
    ['PUT', '/shop/41/orders', 37],
    ['GET', '/shop/33/order', 49],
    ['GET', '/sop/28/orders', 12],
  ].map(([method, path, n]) => ({ method, path, peer: { principal: `spiffe://${principal(n)}` } }));
  const nearestOf = ({ nearest }) => nearest[0];
  assert.deepEqual(
    explain(text, requests).map(nearestOf),
    requests.map((request) => nearestOf(explain(text, request))),
  );
});
