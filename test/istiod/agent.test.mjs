// xds() through the pilot-agent binary that MESHWARD_ISTIO_AGENT names, run as in Istio's grpc-agent pod.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { test } from 'node:test';
import { xdsSource } from '#dist/sources/xds/source';
import { workload } from '../support/example-mesh.mjs';
import { scratchFolder } from '../support/scratch.mjs';
import { eventually } from '../support/wait.mjs';
import { startIstiodOnKubernetes } from './istiod.mjs';
import { sharedCluster } from './kubernetes.mjs';
import { denyPath, serveAs, variablesOf } from './pod-ward.mjs';

const binary = process.env.MESHWARD_ISTIO_AGENT;
const orders = workload('shop', 'orders', '127.0.0.11', { 8080: 'HTTP' }, { tier: 'a' });

/** Gives what the application's container has: the path of the bootstrap, and the socket beside it. */
async function startAgent(t, istiod, clusterId) {
  const { address, serverName, roots, tokenFile } = await istiod.connection(orders);
  const cwd = scratchFolder({
    'var/run/secrets/tokens/istio-token': readFileSync(tokenFile),
    'etc/istio/proxy/.keep': '',
    // Otherwise it would serve its status on every interface.
    'etc/istio/pod/annotations': 'status.sidecar.istio.io/port="0"\n',
  });
  const env = {
    ...variablesOf(orders),
    SERVICE_ACCOUNT: orders.serviceAccount,
    ISTIO_META_CLUSTER_ID: clusterId,
    ISTIO_META_GENERATOR: 'grpc',
    DISABLE_ENVOY: 'true',
    // Otherwise it would probe cloud metadata servers.
    CLOUD_PLATFORM: 'none',
    PROXY_CONFIG: JSON.stringify({ discoveryAddress: address }),
    ISTIOD_SAN: serverName,
    XDS_ROOT_CA: roots,
    CA_ROOT_CA: roots,
  };
  const child = spawn(resolve(binary), ['proxy', 'sidecar'], { cwd, env, stdio: ['ignore', 'pipe', 'pipe'] });
  let log = '';
  for (const output of [child.stdout, child.stderr]) output.on('data', (text) => (log += text));
  const ended = once(child, 'close');
  t.after(() => child.kill('SIGKILL') && ended);
  const [bootstrap, socket] = ['grpc-bootstrap.json', 'XDS'].map((name) => join(cwd, 'etc/istio/proxy', name));
  await eventually(() => {
    if (child.exitCode !== null) throw new Error(`the agent ended:\n${log.slice(-2000)}`);
    return existsSync(socket) && existsSync(bootstrap) && readFileSync(bootstrap).length > 0;
  });
  assert.doesNotMatch(log, /Opening status port/);
  return { bootstrap, socket };
}

test('through istio-agent', { skip: !binary && 'set MESHWARD_ISTIO_AGENT to a pilot-agent binary' }, async (t) => {
  const cluster = await sharedCluster();
  await cluster.addPod(t, orders);
  await cluster.apply(t, denyPath('quarantine', '/a', { selector: { matchLabels: { tier: 'a' } } }));
  const istiod = await startIstiodOnKubernetes(t, { clusterId: 'east' });
  const { bootstrap, socket } = await startAgent(t, istiod, 'east');
  const options = { address: `unix://${socket}`, labelRefreshMs: 0 };
  const serve = (t) => serveAs(t, istiod, orders, xdsSource(options, { GRPC_XDS_BOOTSTRAP: bootstrap }));

  await t.test('the sidecar shape needs only the address, and follows a relabelling', async (t) => {
    const server = await serve(t);
    assert.equal(await server.statusOf('/a'), 403);
    await cluster.relabel(orders, { tier: 'b' });
    await eventually(async () => (await server.statusOf('/a')) === 200);
    assert.ok(server.knowsPort(8080));
    assert.deepEqual(server.heard.fault, []);
  });

  await t.test('eight Wards all start, evict each other ever more slowly, and say why', async (t) => {
    const streams = () => istiod.log().split('new connection for node').length;
    const [before, startedAt] = [streams(), Date.now()];
    const servers = await Promise.all(Array.from({ length: 8 }, () => serve(t)));
    await eventually(() => Date.now() - startedAt > 37_000, '37 s', 60_000);
    const count = streams() - before;
    t.diagnostic(`${count} streams in 37 s`);
    assert.ok(count >= 8 && count <= 64);
    assert.match(servers.flatMap(({ heard }) => heard.fault).join(), /istio-agent serves one stream at a time/);
  });
});
