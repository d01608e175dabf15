import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { kubernetes, Ward, xds } from 'meshward';
import { readDocuments } from '#dist/policy/yaml';
import { adsServer, LDS } from '../support/ads-server.mjs';
import { http1 } from '../support/callers.mjs';
import { captured, capturedPolicies, MESH_CONFIG, WORKLOADS } from '../support/example-mesh.mjs';
import { assertSameSecurity, fromFiles } from '../support/same-security.mjs';
import { eventually } from '../support/wait.mjs';
import { serveHttp, startWard } from '../support/ward.mjs';
import { watching } from '../support/watching.mjs';
import { ApiServer, refuse } from './api-server.mjs';
import { allow, kubeconfigFile, optionsFor, WORKLOAD } from './following.mjs';

for (const [name, { namespace, labels }] of Object.entries(WORKLOADS)) {
  test(`files, istiod's listener and Kubernetes give ${name} the same verdicts`, async (t) => {
    const texts = capturedPolicies();
    const objects = [...readDocuments(texts.map((text) => ({ file: '', text })))].map((document) => document.plain());
    const { trustDomain, trustDomainAliases, pathNormalization } = MESH_CONFIG;
    const workload = {
      namespace,
      labels,
      trustDomain,
      trustDomainAliases,
      pathNormalization: pathNormalization?.normalization,
    };
    const first = (source) => watching(t, source, { workload, certificate() {}, warn() {} }).next();
    const [api, ads] = [await ApiServer.start(t, objects), await adsServer(t, { [LDS]: captured(`${name}.sidecar`) })];
    const [snapshot, fromIstiod] = await Promise.all([first(kubernetes(optionsFor(api))), first(xds(ads.options))]);
    const files = fromFiles(texts, workload, { mesh: MESH_CONFIG, count: 200 });
    const outcomes = assertSameSecurity(snapshot, files);
    assertSameSecurity(fromIstiod, { ...files, snapshot });
    assert.deepEqual(new Set(outcomes.map(({ allowed = false }) => allowed)), new Set([true, false]));
  });
}

test('a ward serves through a restart of the API server, and then catches up', async (t) => {
  const api = await ApiServer.start(t, [allow('/a')]);
  const { ward } = await startWard(t, undefined, { policy: kubernetes(optionsFor(api)) });
  const { port } = await serveHttp(ward);
  const statuses = async () => [(await http1(port, { path: '/a' })).status, (await http1(port, { path: '/b' })).status];
  const restart = async (...changes) => {
    api.server.close().closeAllConnections();
    await eventually(() => ward.status().policy.error?.message.includes('ECONNREFUSED'));
    api.apply(...changes);
    assert.deepEqual([await statuses(), ward.status().ready], [[200, 403], true]);
    await once(api.server.listen(api.port, '127.0.0.1'), 'listening');
    await eventually(() => !ward.status().policy.error && api.watches.size === 6);
  };
  await restart();
  assert.equal(ward.status().policy.revision, 1);
  await restart(allow('/b'));
  assert.deepEqual(await statuses(), [403, 200]);
});

test('start gives up, and says what it waited for and why', async (t) => {
  const api = await ApiServer.start(t);
  api.intercept = (_, response) => refuse(response, 403, 'forbidden');
  const faults = [];
  const options = { workload: WORKLOAD, identity: false, policy: kubernetes(optionsFor(api)), startTimeoutMs: 20_000 };
  t.mock.timers.enable({ apis: ['setTimeout'] });
  const fault = (error) => faults.push(error) === 6 && t.mock.timers.tick(20_000);
  await assert.rejects(Ward.start({ ...options, on: { fault } }), {
    code: 'ERR_START_TIMEOUT',
    message: /policies from the Kubernetes cluster in .*status 403: forbidden; a Role in that namespace/,
  });
});

test('start rejects at once for a mistake in the kubeconfig', async () => {
  const policy = kubernetes({ kubeconfig: kubeconfigFile('contexts: [') });
  await assert.rejects(Ward.start({ workload: WORKLOAD, identity: false, policy }), {
    code: 'ERR_OPTION_INVALID',
    message: /config:\d+:\d+: not valid YAML/,
  });
});
