// One set of policies, three ways in: as files, as the listener that istiod made of them, and from Kubernetes's API.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { loadAll } from 'js-yaml';
import { kubernetes, policyFiles, xds } from 'meshward';
import { ApiServer } from '../kubernetes/api-server.mjs';
import { configOf, kubeconfigFile } from '../kubernetes/following.mjs';
import { adsServer, LDS } from '../support/ads-server.mjs';
import { captured, capturedPolicies, MESH_CONFIG, WORKLOADS } from '../support/example-mesh.mjs';
import { assertSameSecurity, fromFiles } from '../support/same-security.mjs';
import { scratchFolder } from '../support/scratch.mjs';
import { follow } from './client.mjs';
import { CAPTURED_VERSIONS } from './resources.mjs';

const texts = capturedPolicies();
const { trustDomain, trustDomainAliases } = MESH_CONFIG;

for (const [name, { namespace, labels }] of Object.entries(WORKLOADS)) {
  test(`${name} gets the same TLS modes, token rules and decisions from files, xDS and Kubernetes`, async (t) => {
    const folders = Object.values(CAPTURED_VERSIONS);
    const servers = await Promise.all(
      folders.map((folder) => adsServer(t, { [LDS]: captured(`${folder}/${name}.sidecar`) })),
    );
    const api = await ApiServer.start(
      t,
      texts.flatMap((text) => loadAll(text)),
    );
    const config = configOf({ server: api.url, 'certificate-authority': 'ca.pem' }, { token: api.token });
    const sources = [
      policyFiles(scratchFolder(Object.fromEntries(texts.map((text, place) => [`${place}.yaml`, text])))),
      ...servers.map(({ options }) => xds(options)),
      kubernetes({ kubeconfig: kubeconfigFile(config, { 'ca.pem': api.ca.roots }) }),
    ];
    const workload = { namespace, labels, trustDomain, trustDomainAliases };
    const [snapshot, ...others] = await Promise.all(sources.map((source) => follow(t, source, { workload }).next()));

    const { requests } = fromFiles(texts, workload, { mesh: MESH_CONFIG, count: 1000 });
    t.diagnostic(`${requests.length} requests`);
    for (const other of others) {
      const outcomes = assertSameSecurity(other, { snapshot, requests });
      assert.ok(
        outcomes.some(({ allowed }) => allowed) && outcomes.some(({ reason }) => reason === 'deny-rule-matched'),
      );
    }
  });
}
