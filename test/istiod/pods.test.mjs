// How istiod finds a pod, and follows its labels.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { MESH_CONFIG, PROVIDER, resource, workload } from '../support/example-mesh.mjs';
import { eventually } from '../support/wait.mjs';
import { startIstiodOnKubernetes } from './istiod.mjs';
import { sharedCluster } from './kubernetes.mjs';
import { denyPath, serveAs, variablesOf, xdsIn } from './pod-ward.mjs';

const orders = { ...workload('shop', 'orders', '127.0.0.11', { 8080: 'HTTP' }, { tier: 'a' }), podName: 'orders-7d9' };
const POD = variablesOf(orders);
const QUARANTINE = denyPath('quarantine', '/a', { selector: { matchLabels: { tier: 'a' } } });
const NOT_FOUND = /may not have found the pod/;

async function startMesh(t, { pod = orders, objects = [QUARANTINE], ...settings } = {}) {
  const cluster = await sharedCluster();
  await cluster.addPod(t, pod);
  await cluster.apply(t, ...objects);
  const istiod = await startIstiodOnKubernetes(t, settings);
  const join = async (env, xdsOptions, options) =>
    serveAs(t, istiod, pod, await xdsIn(istiod, pod, env, xdsOptions), options);
  return { cluster, istiod, join };
}

for (const [what, clusterId, env, labelRefreshMs] of [
  ['the default cluster pushes it', undefined, POD, 0],
  ['a cluster whose name is given pushes it', 'east', { ...POD, ISTIO_META_CLUSTER_ID: 'east' }, 0],
  ['a cluster whose name is unknown is asked again', 'east', POD, 500],
]) {
  test(`a relabelling applies, and the Service's port is never lost: ${what}`, async (t) => {
    const { cluster, join } = await startMesh(t, { clusterId });
    const server = await join(env, { labelRefreshMs });
    assert.equal(await server.statusOf('/a'), 403);
    for (const [tier, status] of [
      ['b', 200],
      ['a', 403],
    ]) {
      await cluster.relabel(orders, { tier });
      await eventually(async () => (await server.statusOf('/a')) === status);
    }
    assert.ok(server.knowsPort(8080));
    assert.equal(/ISTIO_META_CLUSTER_ID/.test(server.heard.warning.join()), labelRefreshMs > 0);
    assert.deepEqual(server.heard.fault, []);
  });
}

test('a wrong name for the cluster costs the Service and the selectors, and is warned of', async (t) => {
  const { join } = await startMesh(t, { clusterId: 'east' });
  const server = await join(POD, { node: { metadata: { CLUSTER_ID: 'Kubernetes' } } });
  assert.deepEqual([await server.statusOf('/a'), server.knowsPort(8080)], [200, false]);
  assert.match(server.heard.warning.join(), NOT_FOUND);
});

test('each of several Wards in one pod follows a relabelling, which istiod pushes to one', async (t) => {
  const { cluster, join } = await startMesh(t);
  const servers = [await join(POD, { labelRefreshMs: 500 }), await join(POD, { labelRefreshMs: 500 })];
  await cluster.relabel(orders, { tier: null });
  for (const server of servers) await eventually(async () => (await server.statusOf('/a')) === 200);
});

test('without POD_NAME, the token or the labels find the policies, and with neither there is a warning', async (t) => {
  const { join } = await startMesh(t);
  const { POD_NAME, ...env } = POD;
  for (const [bound, labels, status] of [
    [true, undefined, 403],
    [false, orders.labels, 403],
    [false, undefined, 200],
  ]) {
    const server = await join(env, { bound }, { workload: { labels } });
    assert.deepEqual(
      [await server.statusOf('/a'), NOT_FOUND.test(server.heard.warning.join())],
      [status, status === 200],
    );
  }
});

test('istiod cannot find a pod with a dot in its name, and that is warned of', async (t) => {
  const pod = { ...orders, podName: 'orders.v1-7d9' };
  const server = await (await startMesh(t, { pod })).join(variablesOf(pod));
  assert.equal(await server.statusOf('/a'), 200);
  assert.match(server.heard.warning.join(), /a name with a dot/);
});

test("the pod's own ProxyConfig says what becomes of x-forwarded-client-cert", async (t) => {
  const PROXY_CONFIG = JSON.stringify({ proxyHeaders: { forwardedClientCert: 'SANITIZE' } });
  const server = await (await startMesh(t)).join({ ...POD, PROXY_CONFIG });
  assert.equal((await server.call('/')).json['x-forwarded-client-cert'], undefined);
});

test('a WasmPlugin in the root namespace is NACKed, and the name in the message ends that', async (t) => {
  const { cluster, join } = await startMesh(t);
  const frozen = await join(POD);
  const plugin = resource('WasmPlugin', 'istio-system', 'audit', { url: 'file:///plugin.wasm' });
  await cluster.apply(t, { ...plugin, apiVersion: 'extensions.istio.io/v1alpha1' }, denyPath('b', '/b'));
  const { message } = await eventually(() => frozen.ward.status().policy.error);
  assert.equal(await frozen.statusOf('/b'), 200);
  const server = await join(POD, { ignoredFilters: JSON.parse(/ignoredFilters: (\[.*\])/.exec(message)[1]) });
  await eventually(async () => (await server.statusOf('/b')) === 403);
  t.diagnostic(message);
});

test('a dry-run CUSTOM policy arrives as an enforced DENY', async (t) => {
  const { metadata, ...custom } = denyPath('custom', '/a', { action: 'CUSTOM', provider: { name: 'opa' } });
  const objects = [{ ...custom, metadata: { ...metadata, annotations: { 'istio.io/dry-run': 'true' } } }];
  await (await sharedCluster()).addPod(t, PROVIDER);
  const { join } = await startMesh(t, { objects, mesh: MESH_CONFIG });
  const server = await join(POD, {}, { providers: { opa: () => true } });
  assert.deepEqual([await server.statusOf('/a'), await server.statusOf('/b')], [403, 200]);
});
