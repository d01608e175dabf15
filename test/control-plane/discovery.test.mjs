import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { get } from 'node:http';
import { connect } from 'node:net';
import { test } from 'node:test';
import { connect as connectTls } from 'node:tls';
import { Engine } from 'meshward';
import { openChannel } from '#dist/network/grpc-channel';
import { ADS_METHOD } from '#dist/xds/discovery-stream';
import { PLACEHOLDERS } from '../jwt/placeholders.mjs';
import { allowPaths, entry, site, startPlane } from '../support/control-plane.mjs';
import { authorizationPolicy, rbacFilter, resource } from '../support/policies.mjs';
import { makeIssuer, serveKeys } from '../support/tokens.mjs';
import { eventually } from '../support/wait.mjs';
import { askForCertificate, followListeners, followPolicy } from './clients.mjs';

function allowedBy({ programs: [{ bytecode }] }) {
  const engine = Engine.load(bytecode);
  return ['/a', '/b', '/c'].filter((path) => engine.check({ path }).allowed).join(' ');
}

const both = (orders, billing) => [allowPaths('orders', orders), allowPaths('billing', billing)];

test("a workload gets its entry's policy whatever it claims, and follows edits of the entry", async (t) => {
  const plane = await startPlane(t, site({ policies: both('/a', '/b') }));
  const { next, nextError } = followPolicy(t, plane.client('orders'), { namespace: 'web', labels: { app: 'billing' } });
  assert.equal(allowedBy(await next()), '/a');
  plane.setConfig({ entries: [entry('shop', 'orders', { labels: { app: 'billing' } })] });
  assert.equal(allowedBy(await next()), '/b');

  plane.setConfig({ entires: [] });
  await plane.logged(/the config edit is refused.*"entries"/);
  assert.match((await plane.status()).config.error, /config\.yaml:1/);
  await askForCertificate(plane.client('orders'));

  plane.setConfig({ entries: [] });
  assert.match((await nextError()).message, /PERMISSION_DENIED: no entry/);
  await assert.rejects(askForCertificate(plane.client('orders')), /no entry/);
  assert.deepEqual((await plane.status()).workloads, []);
});

test('no config goes to a caller without a token, or stays open to one whose key is withdrawn', async (t) => {
  const plane = await startPlane(t);
  const stranger = followListeners(t, { ...plane.client('orders'), token: undefined });
  const orders = followListeners(t, plane.client('orders'));
  await eventually(() => orders.responses.length && /UNAUTHENTICATED/.test(stranger.errors));
  const { issuer, jwks } = await makeIssuer({ issuer: 'https://platform.example' });
  plane.setConfig({ issuers: [{ issuer, jwks, audiences: ['istio-ca'] }] });
  await eventually(() => /UNAUTHENTICATED/.test(orders.errors));
  assert.deepEqual([stranger.responses.length, orders.responses.length], [0, 1]);
});

test('an edit goes only to the workloads that it affects, and a broken one to none', async (t) => {
  const plane = await startPlane(t, site({ policies: both('/a', '/b') }));
  const [orders, billing] = ['orders', 'billing'].map((name) => followListeners(t, plane.client(name)));
  await eventually(() => orders.responses.length && billing.responses.length);
  const unpaired = authorizationPolicy({ rules: [{ to: [{ operation: { paths: ['/\ud800'] } }] }] }, { name: 'odd' });
  const broken = [
    [[...both('/c', '/c'), authorizationPolicy({ rule: [] })], /all\.yaml:5.*"rules"/],
    ['', /emptied/],
    [[...both('/c', '/c'), unpaired], /all\.yaml:5.*(shop\/odd cannot be served|Unicode)/],
    [rbacFilter({ rules: {} }), /only Istio resources/],
  ];
  for (const [policies, message] of broken) {
    plane.setPolicies(policies);
    await plane.logged(message);
    assert.match((await plane.status()).policies.error, message);
  }
  plane.setPolicies(both('/c', '/b').reverse());
  await eventually(() => orders.responses.length === 2);
  plane.setPolicies(both('/c', '/last'));
  await eventually(() => Buffer.from(billing.responses.at(-1)).includes('/last'));
  assert.deepEqual([orders.responses.length, billing.responses.length], [2, 2]);
  assert.equal((await plane.status()).policies.error, undefined);
});

test('the status says what each workload has ACKed and NACKed', async (t) => {
  const plane = await startPlane(t);
  const orders = followListeners(t, plane.client('orders'), (listener) => {
    if (Buffer.from(listener).includes('/b')) throw new Error('not\nthis');
  });
  const once = (wanted) =>
    eventually(async () => (await plane.status()).workloads.find(({ state }) => state === wanted));
  const first = await once('acked');
  assert.deepEqual([first.spiffeId, first.node, first.acked], [entry('shop', 'orders').spiffeId, 'test', first.sent]);
  plane.setPolicies(allowPaths('orders', '/b'));
  const { acked, nacked, sent } = await once('nacked');
  assert.deepEqual([acked, nacked], [first.acked, { version: sent, message: 'not\nthis' }]);
  await plane.logged(/refused \w+: not\\u000athis/);
  plane.setPolicies(allowPaths('orders', '/c'));
  assert.equal((await once('acked')).nacked, undefined);
  assert.equal(orders.responses.length, 3);
  orders.close();
  await eventually(async () => (await plane.status()).workloads.length === 0);

  const rebound = await new Promise((resolve) =>
    get(`http://${plane.addresses.status}/`, { headers: { host: 'a.example' } }, resolve),
  );
  assert.equal(rebound.resume().statusCode, 403);
});

test('with no policy yet it signs certificates, and holds config back', async (t) => {
  const plane = await startPlane(t, site({ policies: null }));
  const { next } = followPolicy(t, plane.client('orders'));
  await askForCertificate(plane.client('orders'));
  await eventually(async () => (await plane.status()).workloads[0]?.state === 'waiting');
  plane.setPolicies(allowPaths('orders', '/b'));
  assert.equal(allowedBy(await next()), '/b');
});

test("discovers an issuer's keys, and has its tokens refused until then", async (t) => {
  const keys = await serveKeys(t, await makeIssuer());
  keys.status = 503;
  const policies = resource('RequestAuthentication', { jwtRules: [{ issuer: keys.url }] });
  const plane = await startPlane(t, site({ policies }));
  const { next } = followPolicy(t, plane.client('orders'));
  const keysIn = async () => (await next()).programs[0].jwt.providers[0].keys;
  assert.equal((await keysIn()).kind, 'inline');
  await plane.logged(/cannot discover the keys/);
  keys.status = 200;
  assert.deepEqual(await keysIn(), { kind: 'uri', uri: keys.jwksUri, timeoutMs: 5000 });
});

test("a key set with istiod's placeholder key is not sent, as an Envoy would trust it", async (t) => {
  const jwks = JSON.stringify({ keys: [PLACEHOLDERS[0]] });
  const policies = resource('RequestAuthentication', { jwtRules: [{ issuer: 'a', jwks }] });
  const plane = await startPlane(t, site({ policies }));
  await plane.logged(/placeholder key.*tokens are refused/);
  const { programs } = await followPolicy(t, plane.client('orders')).next();
  assert.doesNotMatch(programs[0].jwt.providers[0].keys.jwks, /RSA/);
});

test('bytes that are not TLS, HTTP/2 or a request end only their own connection', async (t) => {
  const plane = await startPlane(t);
  const [host, port] = plane.addresses.grpc.split(':');
  const tls = { host, port, ca: readFileSync(plane.roots), servername: 'istiod.istio-system.svc' };
  for (const socket of [connect(port, host), connectTls(tls), connectTls({ ...tls, ALPNProtocols: ['h2'] })]) {
    socket
      .on('error', () => {})
      .resume()
      .write('GET / HTTP/1.1\r\nhost: a\r\n\r\n');
    await new Promise((resolve) => socket.on('close', resolve));
  }
  const { client, metadata } = await openChannel(plane.client('orders'));
  t.after(() => client.close());
  for (const bytes of [Buffer.of(0xff, 0xff), Buffer.alloc(2 << 20)]) {
    const call = client.makeBidiStreamRequest(ADS_METHOD, Buffer.from, Buffer.from, metadata).resume();
    call.write(bytes);
    await once(call, 'error');
  }
  await eventually(async () => (await plane.status()).workloads.length === 0);
  assert.equal(allowedBy(await followPolicy(t, plane.client('orders')).next()), '/a');
});
