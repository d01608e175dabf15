// `Ward.start()` with no options. The environment names only what each test has set up.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Ward } from 'meshward';
import { adsServer, LDS } from '../support/ads-server.mjs';
import { grpcClient } from '../support/callers.mjs';
import { identityPaths } from '../support/pki.mjs';
import { eventually } from '../support/wait.mjs';
import { front, idOf, mesh, serveGrpc, stranger } from '../support/ward.mjs';
import { fileOf } from '../support/watching.mjs';
import { allow, bootstrapFor, manager, serverTls } from '../xds/resources.mjs';

function useEnvironment(t, env) {
  const real = process.env;
  process.env = env;
  t.after(() => Object.assign(process, { env: real }));
}

async function startProxyless(t, options) {
  const ads = await adsServer(t, { [LDS]: [] });
  const { cert, key, roots } = identityPaths(mesh.issue(idOf('orders')));
  const config = { certificate_file: cert, private_key_file: key, ca_certificate_file: roots };
  const providers = { certificate_providers: { default: { plugin_name: 'file_watcher', config } } };
  useEnvironment(t, { GRPC_XDS_BOOTSTRAP: fileOf(bootstrapFor(ads.server.address, {}, providers)) });
  const ward = await Ward.start(options);
  t.after(() => ward.close({ graceMs: 0 }));
  return { ads, ward: ward.on('fault', () => {}) };
}

test('policy and identity come from the bootstrap, and nothing is served before its listener arrives', async (t) => {
  const { ads, ward } = await startProxyless(t);
  assert.equal(ward.status().identity.spiffeId, idOf('orders'));
  const serving = serveGrpc(ward);
  const name = await eventually(() => ads.requestsFor(LDS).at(-1)?.resourceNames?.[0]);
  const port = Number(name.split(':').at(-1));
  const codes = () =>
    Promise.all([front, stranger, undefined].map(async (svid) => (await grpcClient(t, port, svid).call()).code));
  assert.deepEqual([await codes(), ward.status().ready], [[14, 14, 14], false]);

  const chain = { transportSocket: serverTls(), filters: [manager([allow(front.spiffeId)])] };
  await ads.push(LDS, { name, filterChains: [chain] });
  assert.equal((await serving).port, port);
  assert.deepEqual([await codes(), ward.status().ready], [[0, 7, 14], true]);
});

test('listen gives up on a port that gets no listener, says so, and closes it', async (t) => {
  const { ward } = await startProxyless(t, { startTimeoutMs: 2500 });
  await assert.rejects(serveGrpc(ward), {
    code: 'ERR_START_TIMEOUT',
    message: /a listener at 127\.0\.0\.1 port \d+ in .*xDS/,
  });
  assert.deepEqual(ward.status().listeners, []);
});

test('outside a pod it fails at once, and says what to pass', async (t) => {
  useEnvironment(t, {});
  await assert.rejects(Ward.start(), { code: 'ERR_OPTION_INVALID', message: /not a pod.*policyFiles/ });
});
