// How the workload introduces itself, to a server that finds pods as istiod does and plays back its listeners.
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { mtlsModeAt } from '#dist/sources/select-chain';
import { Introduction } from '#dist/sources/xds/introduction';
import { resolveSettings } from '#dist/sources/xds/settings';
import { xdsSource } from '#dist/sources/xds/source';
import { adsServer, LDS } from '../support/ads-server.mjs';
import { captured } from '../support/example-mesh.mjs';
import { eventually } from '../support/wait.mjs';
import { fileOf } from '../support/watching.mjs';
import { admitted } from './client.mjs';
import { allow, BATCH, bootstrapFor, FRONT, inbound, opaqueFilter } from './resources.mjs';

const POD = { POD_NAME: 'orders-7d9', POD_NAMESPACE: 'shop' };
/** By the mode that each gives port 8081. `unlisted` has no Service. */
const LISTENERS = { PERMISSIVE: 'orders', DISABLE: 'billing', STRICT: 'unlisted' };
const NOT_FOUND = 'STRICT';
const nodeOf = (env, options) => resolveSettings({ address: '127.0.0.1:1', ...options }, env).node({});

/** Watches as a Ward does. `events` has what the subscriber was told, in order. */
function watch(t, ads, env, { workload = {}, ...options } = {}) {
  const seen = { events: [], updates: [], warnings: [] };
  const context = { workload, certificate() {}, warn: ({ message }) => seen.warnings.push(message) };
  const subscription = xdsSource({ ...ads.options, ...options }, env).watch(context, {
    update: (snapshot) => seen.events.push('update') && seen.updates.push(snapshot),
    recovered: () => seen.events.push('recovered'),
    error: ({ code }) => seen.events.push(code),
  });
  t.after(() => subscription.close());
  return {
    ...seen,
    modes: () => seen.updates.map((snapshot) => mtlsModeAt(snapshot, { port: 8081 })),
    /** Gives the first thing that the subscriber is told after the change. */
    change(fields) {
      const before = seen.events.length;
      context.workload = { ...context.workload, ...fields };
      subscription.workloadChanged();
      return eventually(() => seen.events[before]);
    },
  };
}

/** Answers each stream by its node. `listenerFor` gives the resources. */
async function serverBy(t, listenerFor) {
  const ads = await adsServer(t);
  const nodes = [];
  ads.onStream = (call) => call.once('data', ({ node }) => nodes.push(node));
  Object.defineProperty(ads.resources, LDS, { get: () => listenerFor(nodes.at(-1)), set() {} });
  return Object.assign(ads, { clusterIds: () => nodes.map(({ metadata }) => metadata.CLUSTER_ID), nodes });
}

/** Finds the pod for a node with no cluster or the right one, and pushes a relabelling only to the latter. */
async function istiodIn(t, clusterId, mode = 'PERMISSIVE') {
  const listenerOf = (name) => captured(`${LISTENERS[name]}.sidecar`);
  const ads = await serverBy(t, ({ metadata }) =>
    listenerOf([undefined, clusterId].includes(metadata.CLUSTER_ID) ? mode : NOT_FOUND),
  );
  ads.relabel = (next) => {
    mode = next;
    if (ads.clusterIds().at(-1) === clusterId) ads.send(LDS, listenerOf(mode));
  };
  return ads;
}

describe('the name of the cluster', { concurrency: 2 }, () => {
  for (const [clusterId, env] of [
    ['Kubernetes', POD],
    ['east', { ...POD, ISTIO_META_CLUSTER_ID: 'east' }],
  ]) {
    test(`${clusterId} is sent, so a relabelling is pushed`, async (t) => {
      const istiod = await istiodIn(t, clusterId);
      const { modes, warnings } = watch(t, istiod, env);
      await eventually(() => modes().length > 0);
      assert.deepEqual(istiod.clusterIds(), [clusterId]);
      istiod.relabel('DISABLE');
      await eventually(() => modes().length > 1);
      assert.deepEqual(modes(), ['PERMISSIVE', 'DISABLE']);
      assert.doesNotMatch(warnings.join(), /istiod/);
    });
  }

  test('when it is another, the listener for the default never applies, and labels are read again', async (t) => {
    const istiod = await istiodIn(t, 'east');
    const { modes, warnings, events } = watch(t, istiod, POD, { labelRefreshMs: 200 });
    await eventually(() => modes().length > 0);
    istiod.relabel('DISABLE');
    await eventually(() => modes().length > 1);
    assert.deepEqual(modes(), ['PERMISSIVE', 'DISABLE']);
    assert.deepEqual(new Set(istiod.clusterIds().slice(1)), new Set([undefined]));
    assert.equal(warnings.filter((text) => /not named "Kubernetes".*ISTIO_META_CLUSTER_ID/.test(text)).length, 1);
    assert.deepEqual(new Set(events), new Set(['update', 'recovered']));
  });

  test('is not guessed for a pod without a Service, until it has one', async (t) => {
    const istiod = await istiodIn(t, 'Kubernetes', 'STRICT');
    const { modes } = watch(t, istiod, POD, { workload: { labels: { app: 'orders' } } });
    await eventually(() => modes().length > 0);
    assert.deepEqual(istiod.clusterIds(), ['Kubernetes', undefined]);
    istiod.relabel('PERMISSIVE');
    istiod.send(LDS, captured('orders.sidecar'));
    await eventually(() => istiod.clusterIds().length > 2);
    assert.deepEqual([istiod.clusterIds().at(-1), modes()], ['Kubernetes', ['STRICT', 'PERMISSIVE']]);
  });
});

describe('a change to the workload', { concurrency: 2 }, () => {
  const byLabel = ({ metadata: { LABELS } }) => [
    inbound([{ front: allow(FRONT), batch: allow(BATCH) }[LABELS.for] ?? opaqueFilter('lua', 'http.lua.v3.Lua')]),
  ];

  test('reaches the server if it is to the labels, and is always answered', async (t) => {
    const ads = await serverBy(t, byLabel);
    const { change, updates, events } = watch(t, ads, POD, { workload: { labels: { for: 'front' } } });
    await eventually(() => events.includes('recovered'));
    assert.equal(await change({ trustDomain: 'corp.example' }), 'recovered');
    assert.equal(ads.calls.length, 1);
    assert.equal(await change({ labels: { for: 'front', other: 'a' } }), 'recovered');
    assert.equal(ads.nodes.at(-1).metadata.LABELS.other, 'a');
    assert.equal(await change({ labels: { for: 'batch' } }), 'update');
    assert.deepEqual(admitted(updates.at(-1)), [BATCH]);
    await eventually(() => events.at(-1) === 'recovered');
    assert.equal(await change({ labels: { for: 'nobody' } }), 'ERR_POLICY_INVALID');
    assert.equal(await change({ trustDomain: 'other.example' }), 'ERR_POLICY_INVALID');
    ads.server.stop();
    await eventually(() => events.at(-1) === 'ERR_SOURCE_UNAVAILABLE');
    assert.equal(await change({ labels: { for: 'front' } }), 'ERR_SOURCE_UNAVAILABLE');
  });

  test('before the first listener is in force drops that listener', async (t) => {
    let changed;
    const ads = await serverBy(t, (node) => {
      changed ??= new Promise((resolve) => setTimeout(resolve, 20)).then(() => change({ labels: { for: 'batch' } }));
      return byLabel(node);
    });
    const { change, updates } = watch(t, ads, POD, { workload: { labels: { for: 'front' } } });
    await eventually(() => changed);
    assert.equal(await changed, 'update');
    assert.deepEqual(admitted(updates.at(-1)), [BATCH]);
  });
});

test('a pod that istiod may not have found is warned of', async (t) => {
  const claims = Buffer.from(JSON.stringify({ 'kubernetes.io': { pod: { name: 'orders-7d9' } } }));
  const tokenFile = fileOf(`e30.${claims.toString('base64url')}.x`);
  const labels = { app: 'orders' };
  for (const [env, options, mode, doubt] of [
    [{}, {}, 'PERMISSIVE', 'POD_NAME is not set'],
    [{}, { workload: { labels: {} } }, 'STRICT', 'POD_NAME is not set'],
    [{ POD_NAME: 'orders.1' }, {}, 'STRICT', 'it cannot look up a name with a dot'],
    [POD, {}, 'STRICT', 'it knows of no Service'],
    [POD, {}, 'PERMISSIVE', undefined],
    [{}, { tokenFile }, 'PERMISSIVE', undefined],
    [{}, { workload: { labels } }, 'STRICT', undefined],
  ]) {
    const istiod = await istiodIn(t, 'Kubernetes', mode);
    const { updates, warnings } = watch(t, istiod, env, options);
    await eventually(() => updates.length > 0);
    const doubts = warnings.filter((text) => /may not have found the pod .*SELECTOR.*POD_NAME/.test(text));
    assert.equal(doubts.length, doubt ? 1 : 0, JSON.stringify([env, options]));
    if (doubt) assert.ok(doubts[0].includes(doubt), doubts[0]);
    if (options.tokenFile) assert.match(istiod.nodes[0].id, /~orders-7d9\.default~/);
  }
});

test("another revision's workload is warned of the default revision's istiod", () => {
  for (const [workload, address, warns] of [
    [{ labels: { 'istio.io/rev': 'canary' } }, undefined, true],
    [{ labels: { app: 'a' }, revision: 'canary' }, undefined, true],
    [{ labels: { 'istio.io/rev': 'canary' } }, 'istiod-canary.istio-system.svc:15012', false],
    [{ labels: { 'istio.io/rev': 'default' } }, undefined, false],
  ]) {
    // Nothing connects.
    const warnings = [];
    const context = { workload, warn: ({ message }) => warnings.push(message) };
    const introduction = new Introduction(resolveSettings({ address }, POD), context);
    introduction.node();
    introduction.review({ server: 'istiod', hasService: true });
    introduction.close();
    assert.equal(/istiod-canary\./.test(warnings.join()), warns);
  }
});

test('the node has a version, which the user can set', () => {
  assert.match(nodeOf({}).metadata.ISTIO_VERSION, /^1\.\d+\.\d+$/);
  assert.equal(nodeOf({ ISTIO_META_ISTIO_VERSION: '1.28.1' }).metadata.ISTIO_VERSION, '1.28.1');
  assert.equal(nodeOf({}, { node: { metadata: { ISTIO_VERSION: '1.27.0' } } }).metadata.ISTIO_VERSION, '1.27.0');
});

test("the node has what an EnvoyFilter selects by, and the pod's own header settings", () => {
  const proxyHeaders = { forwardedClientCert: 'SANITIZE_SET' };
  const { metadata } = nodeOf({
    ISTIO_META_TEAM: 'a',
    ISTIO_META_GENERATOR: 'grpc',
    ISTIO_META_TLS_SERVER_ROOT_CERT: '/roots',
    PROXY_CONFIG: JSON.stringify({ concurrency: 2, proxyHeaders }),
  });
  const { ISTIO_VERSION, NAMESPACE, INSTANCE_IPS, ...rest } = metadata;
  assert.deepEqual(rest, { TEAM: 'a', PROXY_CONFIG: { proxyHeaders } });
  assert.equal(nodeOf({ PROXY_CONFIG: '{"concurrency":2}' }).metadata.PROXY_CONFIG, undefined);
});

test("through istio-agent's socket, the pod is the one in the agent's bootstrap", () => {
  const id = 'sidecar~10.0.1.2~orders-7d9.shop~shop.svc.cluster.local';
  const node = { id, metadata: { GENERATOR: 'grpc', CLUSTER_ID: 'east', ISTIO_VERSION: '1.29.6' } };
  const env = { GRPC_XDS_BOOTSTRAP: fileOf(bootstrapFor('unix:////agent/XDS', {}, { node })) };
  const found = nodeOf(env, { address: 'unix:///agent/XDS' });
  assert.deepEqual(
    [found.id, found.metadata],
    [id, { CLUSTER_ID: 'east', ISTIO_VERSION: '1.29.6', NAMESPACE: 'shop', INSTANCE_IPS: '10.0.1.2' }],
  );
  for (const options of [{ address: '127.0.0.1:1' }, { address: 'unix:///agent/XDS', bootstrap: false }]) {
    assert.notEqual(nodeOf(env, options).id, id);
  }
});
