// Real calls to a guarded server whose config comes by xDS.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { credentials, status } from '@grpc/grpc-js';
import { Ward, xds } from 'meshward';
import { adsServer, LDS } from '../support/ads-server.mjs';
import { callEcho, serveEcho } from '../support/echo.mjs';
import { unixAddress } from '../support/grpc-server.mjs';
import { authority, identityPaths } from '../support/pki.mjs';
import { eventually } from '../support/wait.mjs';
import { fileOf } from '../support/watching.mjs';
import { allow, BATCH, bootstrapFor, FRONT, inbound, opaqueFilter } from './resources.mjs';

const { OK, PERMISSION_DENIED, UNAVAILABLE } = status;
const ca = authority();
const svid = ca.issue('spiffe://cluster.local/ns/shop/sa/orders');
const REFUSED = inbound([opaqueFilter('lua', 'http.lua.v3.Lua')]);

const CALLERS = [
  ...[FRONT, BATCH].map((id) => {
    const { key, cert } = ca.issue(id);
    return credentials.createSsl(...[ca.roots, key, cert].map((pem) => Buffer.from(pem)), { checkServerIdentity() {} });
  }),
  credentials.createInsecure(),
];

/** By name, as grpc-js sends an IP address as the TLS server name, which Node 26 refuses. */
function codesAt(server) {
  const address = server.address.replace('127.0.0.1', 'localhost');
  return Promise.all(CALLERS.map(async (credentials) => (await callEcho({ address, credentials })).code));
}

test('calls follow an update, and outlive a bad one and an outage', async (t) => {
  const ads = await adsServer(t, { [LDS]: [inbound([allow(FRONT)])] });
  const server = await serveEcho(t, { svid, roots: ca.roots, policy: xds(ads.options) });
  assert.deepEqual(await codesAt(server), [OK, PERMISSION_DENIED, UNAVAILABLE]);

  const good = inbound([allow(BATCH)]);
  await ads.push(LDS, good);
  await ads.push(LDS, REFUSED);
  assert.match(server.ward.status().policy.error.message, /lua/);
  ads.server.stop();
  await eventually(() => server.ward.status().policy.error.code === 'ERR_SOURCE_UNAVAILABLE');
  assert.deepEqual(await codesAt(server), [PERMISSION_DENIED, OK, UNAVAILABLE]);

  ads.resources[LDS] = [good];
  await ads.server.start();
  await eventually(() => !server.ward.status().policy.error);
  assert.equal(server.ward.status().policy.revision, 2);
});

test('start gives up, and says what it waited for and why', async (t) => {
  const ads = await adsServer(t);
  ads.onStream = (call) => call.emit('error', { code: status.PERMISSION_DENIED, details: 'wrong namespace' });
  await assert.rejects(
    Ward.start({ policy: xds(ads.options), identity: false, startTimeoutMs: 3000, on: { fault() {} } }),
    {
      code: 'ERR_START_TIMEOUT',
      message: /3000 ms .* the xDS server at 127\.0\.0\.1:\d+ .*PERMISSION_DENIED: wrong namespace/,
    },
  );
});

test('start waits out a first config that is refused', async (t) => {
  const ads = await adsServer(t, { [LDS]: [REFUSED] });
  const faults = [];
  const starting = serveEcho(t, {
    svid,
    roots: ca.roots,
    policy: xds(ads.options),
    on: { fault: (one) => faults.push(one) },
  });
  await eventually(() => faults.length > 0);
  await ads.push(LDS, inbound([allow(FRONT)]));
  assert.deepEqual(await codesAt(await starting), [OK, PERMISSION_DENIED, UNAVAILABLE]);
});

test('with no sources given, a bootstrap file supplies both policy and identity', async (t) => {
  const ads = await adsServer(t, { [LDS]: [{ ...inbound([allow(BATCH)]), name: 'any' }] }, { address: unixAddress() });
  const { cert, key, roots } = identityPaths(svid);
  const config = { certificate_file: cert, private_key_file: key, ca_certificate_file: roots };
  const more = {
    server_listener_resource_name_template: 'any',
    certificate_providers: { default: { plugin_name: 'file_watcher', config } },
  };
  const { env } = process;
  t.after(() => (process.env = env));
  process.env = { GRPC_XDS_BOOTSTRAP: fileOf(bootstrapFor(ads.server.address, {}, more)) };
  const server = await serveEcho(t, { workload: undefined });
  assert.deepEqual(await codesAt(server), [PERMISSION_DENIED, OK, UNAVAILABLE]);
});
