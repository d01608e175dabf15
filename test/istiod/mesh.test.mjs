// Guarded servers that take both their certificates and their config from istiod.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { credentials, status } from '@grpc/grpc-js';
import { citadel } from 'meshward';
import { callEcho, serveEcho } from '../support/echo.mjs';
import { resource, workload } from '../support/example-mesh.mjs';
import { freePort } from '../support/serve.mjs';
import { makeIssuer, nowSeconds, serveKeys } from '../support/tokens.mjs';
import { eventually } from '../support/wait.mjs';
import { startIstiod } from './istiod.mjs';
import { xdsOf } from './xds-client.mjs';

const mtlsMode = (mode) => resource('PeerAuthentication', 'shop', 'default', { mtls: { mode } });
const allow = (...sources) =>
  resource('AuthorizationPolicy', 'shop', 'callers', { rules: [{ from: sources.map((source) => ({ source })) }] });

/** istiod, the server `orders` in this shape, and a caller in each of the namespaces `web` and `ops`. */
async function startMesh(t, { policies, shape, ...settings }) {
  // The service must declare its port before the server listens.
  const port = await freePort();
  const orders = workload('shop', 'orders', '127.0.0.1', { [port]: 'GRPC' });
  const istiod = await startIstiod(t, { policies, workloads: [orders], ...settings });
  const join = async (one, { shape, address } = {}) =>
    serveEcho(t, {
      workload: { namespace: one.namespace, labels: one.labels },
      identity: citadel({ ...(await istiod.connection(one)), keyType: 'p256' }),
      policy: await xdsOf(istiod, one, { shape }),
      address,
    });
  const server = await join(orders, { shape, address: `127.0.0.1:${port}` });
  const callers = { plaintext: credentials.createInsecure() };
  for (const [place, namespace] of ['web', 'ops'].entries()) {
    const { ward } = await join(workload(namespace, 'client', `127.0.0.${place + 2}`));
    // No `serverId`: whom to expect comes from istiod's clusters.
    callers[namespace] = ward.grpcCredentials({ service: `orders.shop:${port}` });
  }
  const call = (caller, metadata) => callEcho({ address: server.address, credentials: callers[caller], metadata });
  return {
    istiod,
    server,
    call,
    codes: () => Promise.all(['web', 'ops', 'plaintext'].map(async (caller) => (await call(caller)).code)),
    async edit(next) {
      const applied = once(server.ward, 'policy');
      istiod.setPolicies(next);
      await applied;
    },
  };
}

const { OK, PERMISSION_DENIED, UNAUTHENTICATED, UNAVAILABLE } = status;

for (const shape of ['sidecar', 'proxyless']) {
  test(`${shape}: an edit flips a verdict, and the last config outlives istiod`, async (t) => {
    const policiesFor = (namespace) => [mtlsMode('STRICT'), allow({ namespaces: [namespace] })];
    const { istiod, server, call, codes, edit } = await startMesh(t, { shape, policies: policiesFor('web') });
    assert.deepEqual((await call('web')).replies, ['spiffe://cluster.local/ns/web/sa/client a']);
    assert.deepEqual(await codes(), [OK, PERMISSION_DENIED, UNAVAILABLE]);

    await edit(policiesFor('ops'));
    assert.deepEqual(await codes(), [PERMISSION_DENIED, OK, UNAVAILABLE]);
    assert.deepEqual(server.faults, []);
    assert.doesNotMatch(istiod.log(), /ACK ERROR/);

    await istiod.stop();
    await eventually(() => server.faults.length > 0);
    assert.deepEqual(await codes(), [PERMISSION_DENIED, OK, UNAVAILABLE]);
  });
}

test('a port follows its mTLS mode from PERMISSIVE to STRICT', async (t) => {
  const { codes, edit } = await startMesh(t, { policies: [] });
  assert.deepEqual(await codes(), [OK, OK, OK]);
  await edit([mtlsMode('STRICT')]);
  assert.deepEqual(await codes(), [OK, OK, UNAVAILABLE]);
});

for (const [fetcher, env] of Object.entries({ istiod: {}, meshward: { PILOT_JWT_ENABLE_REMOTE_JWKS: 'envoy' } })) {
  test(`tokens are verified with keys that ${fetcher} fetched`, async (t) => {
    const { issuer, jwks, sign } = await makeIssuer();
    const keys = await serveKeys(t, { jwks });
    const users = resource('RequestAuthentication', 'shop', 'users', { jwtRules: [{ issuer, jwksUri: keys.jwksUri }] });
    const { call } = await startMesh(t, { policies: [users, allow({ requestPrincipals: [`${issuer}/u1`] })], env });
    const codeWith = async (token) => (await call('web', { authorization: `Bearer ${await token}` })).code;
    assert.equal(await codeWith(sign()), OK);
    assert.equal(await codeWith(sign({ sub: 'u2' })), PERMISSION_DENIED);
    assert.equal(await codeWith(sign({ exp: nowSeconds() - 600 })), UNAUTHENTICATED);
    assert.equal(await codeWith((await makeIssuer()).sign()), UNAUTHENTICATED);
    assert.equal((await call('web')).code, PERMISSION_DENIED);
  });
}

test('a filter that we do not run is NACKed, in words that reach the log of istiod', async (t) => {
  const { istiod, server, codes, edit } = await startMesh(t, { policies: [allow({ namespaces: ['web'] })] });
  const value = {
    name: 'own.lua',
    typed_config: { '@type': 'type.googleapis.com/envoy.extensions.filters.http.lua.v3.Lua' },
  };
  const patch = {
    applyTo: 'HTTP_FILTER',
    match: { context: 'SIDECAR_INBOUND' },
    patch: { operation: 'INSERT_FIRST', value },
  };
  const filter = resource('EnvoyFilter', 'shop', 'lua', { configPatches: [patch] });
  istiod.setPolicies([filter, allow({ namespaces: ['web'] })]);
  await eventually(() => /ACK ERROR.*lua/i.test(istiod.log()));
  assert.match(server.faults[0].message, /lua/i);
  assert.deepEqual(await codes(), [OK, PERMISSION_DENIED, PERMISSION_DENIED]);

  await edit([allow({ namespaces: ['ops'] })]);
  assert.deepEqual(await codes(), [PERMISSION_DENIED, OK, PERMISSION_DENIED]);
});
