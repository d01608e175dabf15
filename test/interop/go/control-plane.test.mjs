// Upstream's Go clients against our control plane.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { status } from '@grpc/grpc-js';
import { citadel, xds } from 'meshward';
import { allowPaths, entry, site, startPlane } from '../../support/control-plane.mjs';
import { serveEcho } from '../../support/echo.mjs';
import { capturedPolicies, WORKLOADS } from '../../support/example-mesh.mjs';
import { certificatesIn } from '../../support/pki.mjs';
import { authorizationPolicy } from '../../support/policies.mjs';
import { eventually } from '../../support/wait.mjs';
import { go } from './peer.mjs';

const DOMAIN = 'cluster.local';
const [ORDERS, BILLING] = ['orders', 'billing'].map((name) => entry('shop', name).spiffeId);
const LISTENERS = 'type.googleapis.com/envoy.config.listener.v3.Listener';

async function dialling(plane, name) {
  const { address, serverName, roots, token } = plane.client(name);
  return { address, serverName, roots: readFileSync(roots, 'utf8'), token: await token.token() };
}

async function subscribe(plane, name) {
  const subscription = await go('discovery.subscribe', {
    ...(await dialling(plane, name)),
    nodeId: 'go',
    typeUrl: LISTENERS,
  });
  return (nack) => go('discovery.next', { subscription, nack });
}

for (const [rootType, keyType] of [
  ['p256', 'RSA'],
  ['rsa', 'P-256'],
]) {
  test(`Go's ${keyType} CSR, signed by a ${rootType} root, is an SVID with which grpc-go gets in`, async (t) => {
    const callers = authorizationPolicy({ rules: [{ from: [{ source: { serviceAccounts: ['billing'] } }] }] });
    const plane = await startPlane(t, site({ config: { ca: { keyType: rootType } }, policies: [callers] }));
    const roots = { [DOMAIN]: readFileSync(plane.roots, 'utf8') };
    const { address } = await serveEcho(t, {
      identity: citadel({ ...plane.client('orders'), keyType: 'p256' }),
      policy: xds(plane.client('orders')),
    });

    for (const [name, id, code] of [
      ['billing', BILLING, status.OK],
      ['orders', ORDERS, status.PERMISSION_DENIED],
    ]) {
      const request = { ...(await dialling(plane, name)), keyType, dnsNames: ['asked.example'], seconds: 600 };
      const { chain, key } = await go('citadel.sign', request);
      assert.equal(await go('spiffe.verifyChain', { chain: chain.join(''), roots }), id);
      assert.equal(certificatesIn(chain[0])[0].subjectAltName, `URI:${id}`);
      assert.equal(chain.at(-1), roots[DOMAIN]);
      const tls = { svid: { cert: chain[0], key }, roots, expect: ORDERS };
      assert.equal((await go('echo.call', { address, tls, method: 'Unary', messages: ['a'] })).code, code);
    }
  });
}

test('Go reads the refusal of a caller without an entry, or without a good token', async (t) => {
  const plane = await startPlane(t);
  const unknown = await dialling(plane, 'unknown');
  await assert.rejects(go('citadel.sign', unknown), /PermissionDenied/);
  await assert.rejects(go('citadel.sign', { ...unknown, token: 'text' }), /Unauthenticated/);
  await assert.rejects((await subscribe(plane, 'unknown'))(), /PermissionDenied/);
});

test("go-control-plane's client gets an edit, and its ACK and NACK are recorded", async (t) => {
  const plane = await startPlane(t);
  const recorded = (state) =>
    eventually(async () => (await plane.status()).workloads.find((one) => one.state === state));
  const next = await subscribe(plane, 'orders');
  assert.match(JSON.stringify(await next()), /"exact":"\/a"/);
  const { acked } = await recorded('acked');

  plane.setPolicies([allowPaths('orders', '/b')]);
  assert.match(JSON.stringify(await next('not today')), /"exact":"\/b"/);
  const refused = await recorded('nacked');
  assert.deepEqual([refused.acked, refused.nacked.message], [acked, 'not today']);
});

test("the listeners for the example policies pass Envoy's generated validation", async (t) => {
  const workloads = Object.values(WORKLOADS);
  const entries = workloads.map(({ namespace, name, labels }) => entry(namespace, name, { labels }));
  const files = Object.fromEntries(capturedPolicies().map((text, place) => [`policies/${place}.yaml`, text]));
  const plane = await startPlane(t, site({ config: { entries }, files }));
  for (const { name } of workloads) {
    const [listener, ...others] = await (await subscribe(plane, name))();
    assert.deepEqual([listener.name, others], ['virtualInbound', []]);
    assert.match(JSON.stringify(listener), /no-debug/);
  }
});

test('go-spiffe fetches our bundle endpoint, and only from the ID that it expects', async (t) => {
  const plane = await startPlane(t);
  const roots = readFileSync(plane.roots, 'utf8');
  const endpoint = { url: `https://${plane.addresses.bundle}/`, trustDomain: DOMAIN, roots };
  const endpointId = `spiffe://${DOMAIN}/meshward/control-plane`;
  assert.deepEqual(await go('federation.fetch', { ...endpoint, endpointId }), { roots: [roots], keyIds: [] });
  await assert.rejects(go('federation.fetch', { ...endpoint, endpointId: ORDERS }), /unexpected ID/);
});
