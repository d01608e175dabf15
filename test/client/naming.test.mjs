import assert from 'node:assert/strict';
import { test } from 'node:test';
import { readOptions } from '#dist/client/options';
import { UpstreamIndex } from '#dist/client/upstreams';

const ORDERS = 'orders.shop.svc.cluster.local';
const HOSTS = [ORDERS, 'orders.shop.svc.other.local', 'a.b.svc.one', 'a.b.svc.two', '*.example', '*.eu.example'];
const index = new UpstreamIndex(HOSTS.map((host) => ({ host, port: 80, subset: '' })));

for (const [host, expected, { port = 80, subset = '', namespace = 'shop' } = {}] of [
  [ORDERS, ORDERS],
  [`${ORDERS.toUpperCase()}.`, ORDERS],
  ['orders', ORDERS],
  ['orders.shop', ORDERS],
  ['orders.shop.svc', ORDERS],
  ['orders.shop.', undefined],
  ['orders', undefined, { namespace: 'web' }],
  ['orders', undefined, { port: 81 }],
  ['orders', undefined, { subset: 'v1' }],
  ['a.b', undefined],
  ['x.y.example', '*.example'],
  ['x.eu.example', '*.eu.example'],
  ['example', undefined],
]) {
  test(`${host}:${port}, subset "${subset}", from ${namespace} is ${expected}`, () => {
    assert.equal(index.find({ host, port }, subset, namespace)?.host, expected);
  });
}

test('a final /* covers whole segments only', () => {
  assert.deepEqual(readOptions({ serverId: 'spiffe://a/ns/shop/*' }).serverIds, [
    { kind: 'prefix', text: 'spiffe://a/ns/shop/' },
  ]);
});

for (const [options, message] of [
  ['spiffe://a/b', /must be an object/],
  [{ serverID: 'spiffe://a/b' }, /unknown option "serverID"/],
  [{ serverId: [] }, /empty list/],
  [{ serverId: '' }, /SPIFFE ID/],
  [{ serverId: null }, /SPIFFE ID/],
  [{ serverId: 'spiffe://a/b*' }, /SPIFFE ID/],
  [{ serverId: 'spiffe://a' }, /write spiffe:\/\/a\/\*/],
  [{ service: 'orders' }, /must be host:port/],
  [{ subset: '' }, /non-empty string/],
]) {
  test(`${JSON.stringify(options)} is refused`, () =>
    assert.throws(() => readOptions(options), { name: 'MeshwardError', message }));
}
