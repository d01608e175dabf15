// The .mwb files here were written in format version 1, from the YAML beside them. They are never made again.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { Engine } from 'meshward/engine';
import { readAuthentication } from '#dist/bytecode/program';

const stored = (name) => readFileSync(new URL(`../fixtures/bytecode-1/${name}.mwb`, import.meta.url));
const from = (namespace, account = 'x') => ({ principal: `spiffe://cluster.local/ns/${namespace}/sa/${account}` });
const NO_RULE = 'no-allow-rule-matched';

const DECISIONS = {
  istio: [
    [{ peer: from('c'), path: '/x' }, 'shop/orders 2'],
    [{ peer: from('c'), path: '/x/../no' }, NO_RULE],
    [{ peer: from('c'), path: '/gated' }, 'provider-missing'],
    [{ peer: from('c'), remoteIp: '203.0.113.127' }, 'deny-rule-matched'],
    [{ peer: from('c'), remoteIp: '203.0.113.128' }, 'shop/orders 2'],
    [{ peer: { ...from('c'), ip: '2001:db8::1' } }, 'deny-rule-matched'],
    [{ peer: from('c'), sni: 'old.shop' }, 'deny-rule-matched'],
    [{ peer: from('web', 'front'), path: '/orders/7' }, 'shop/orders 4'],
    [{ peer: from('web'), path: '/orders/7' }, NO_RULE],
    [{ method: 'GET', path: '/a.css' }, 'shop/orders 5'],
    [{ method: 'E', path: '/a.css' }, NO_RULE],
    [{ path: '/items/7/price' }, 'shop/orders 5'],
    [{ path: '/items/7/8/price' }, NO_RULE],
    [{ host: 'PUBLIC.shop', local: { port: 9090 } }, 'shop/orders 6'],
    [{ host: 'PUBLIC.shop', local: { port: 9091 } }, NO_RULE],
    [{ claims: { scope: 'read admin' }, attributes: { pod: 'p1' } }, 'shop/orders 7'],
    [{ claims: { scope: 'read admin' } }, NO_RULE],
  ],
  envoy: [
    [{ path: '/v12/abc' }, 'dfa 0'],
    [{ path: '/v/abc' }, NO_RULE],
    [{ headers: { 'x-bits': `01${'0'.repeat(20)}` } }, 'nfa 0'],
    [{ headers: { 'x-bits': `10${'0'.repeat(20)}` } }, NO_RULE],
    [{ path: '/a/open/b' }, 'infix 0'],
    [{ headers: { 'x-age': '64' } }, 'integer 0'],
    [{ headers: { 'x-age': '65' } }, NO_RULE],
    [{ claims: { level: 1.5 } }, 'number 0'],
    [{ claims: { level: 3 } }, NO_RULE],
  ],
};

for (const [name, decisions] of Object.entries(DECISIONS)) {
  test(`format 1 keeps its decisions: ${name}`, () => {
    const engine = Engine.load(stored(name));
    for (const [request, expected] of decisions) {
      const { allowed, policy, rule, reason } = engine.check(request);
      assert.equal(allowed ? `${policy} ${rule}` : reason, expected, JSON.stringify(request));
    }
  });
}

test('format 1 keeps its audit and dry-run rules', () => {
  const engine = Engine.load(stored('istio'));
  assert.equal(engine.check({ method: 'DELETE' }).audit.policy, 'shop/watched');
  assert.equal(engine.check({ method: 'PUT' }).dryRun[0].policy, 'shop/trial');
});

test('format 1 keeps its mTLS modes and JWT rules', () => {
  const { mtls, portMtls, jwt } = readAuthentication(stored('istio'));
  assert.deepEqual([mtls, portMtls], ['STRICT', [{ port: 9090, mode: 'PERMISSIVE' }]]);
  const [{ issuer, audiences, keys, fromHeaders, claimHeaders }] = jwt.providers;
  assert.deepEqual([issuer, audiences, keys.uri], ['https://id.example', ['shop'], 'https://id.example/keys']);
  assert.deepEqual(fromHeaders, [{ name: 'x-token', prefix: 'Token ' }]);
  assert.deepEqual(claimHeaders, [{ name: 'x-user', claim: 'sub' }]);
});
