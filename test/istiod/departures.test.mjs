// Where what istiod sends does not mean what the policies say. docs/policy-sources.md warns of each.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { mtlsModeAt } from '#dist/sources/select-chain';
import { MESH_CONFIG, PROVIDER, resource, workload } from '../support/example-mesh.mjs';
import { fromFiles, outcomesOf } from '../support/same-security.mjs';
import { startIstiod, yamlOf } from './istiod.mjs';
import { watchIstiod } from './xds-client.mjs';

const orders = workload('shop', 'orders', '127.0.0.11', { 8080: 'GRPC', 9090: 'TCP' });
const ADMIN = { rules: [{ to: [{ operation: { paths: ['/admin'] } }] }] };
const policy = (spec) => resource('AuthorizationPolicy', 'shop', 'p', spec);

function dryRun(spec) {
  const { metadata, ...rest } = policy(spec);
  return { ...rest, metadata: { ...metadata, annotations: { 'istio.io/dry-run': 'true' } } };
}

/** The policy, the port, and which of `/admin` and `/other` a plaintext GET may reach, by source. */
const CASES = {
  'allow nothing': [policy({}), 8080, { files: [], sidecar: [], proxyless: ['/admin', '/other'] }],
  'a dry-run DENY': [
    dryRun({ action: 'DENY', ...ADMIN }),
    8080,
    { files: ['/admin', '/other'], sidecar: ['/admin', '/other'], proxyless: ['/other'] },
  ],
  CUSTOM: [
    policy({ action: 'CUSTOM', provider: { name: 'opa' }, ...ADMIN }),
    8080,
    { files: ['/other'], sidecar: ['/other'], proxyless: ['/admin', '/other'] },
  ],
  'CUSTOM with a provider that the mesh lacks': [
    policy({ action: 'CUSTOM', provider: { name: 'unknown' }, ...ADMIN }),
    8080,
    { files: ['/other'], sidecar: ['/other'], proxyless: ['/admin', '/other'] },
  ],
  'an ALLOW by path on a TCP port': [policy(ADMIN), 9090, { files: ['/admin'], sidecar: [] }],
  'a DENY by path on a TCP port': [policy({ action: 'DENY', ...ADMIN }), 9090, { files: ['/other'], sidecar: [] }],
};

async function snapshotOf(t, istiod, shape, local) {
  const seen = await watchIstiod(t, istiod, orders, { shape });
  await seen.next();
  await seen.subscription.cover(local);
  return seen.updates.at(-1);
}

for (const [name, [given, port, expected]] of Object.entries(CASES)) {
  test(name, async (t) => {
    const istiod = await startIstiod(t, { policies: [given], workloads: [PROVIDER, orders], mesh: MESH_CONFIG });
    const local = { ip: orders.ip, port };
    const requests = ['/admin', '/other'].map((path) => ({ local, method: 'GET', host: 'orders', path }));
    const reachable = {};
    for (const source of Object.keys(expected)) {
      const snapshot =
        source === 'files'
          ? fromFiles([yamlOf([given])], orders, { mesh: MESH_CONFIG, count: 1 }).snapshot
          : await snapshotOf(t, istiod, source, local);
      assert.equal(mtlsModeAt(snapshot, local), source === 'proxyless' ? 'DISABLE' : 'PERMISSIVE');
      reachable[source] = outcomesOf(snapshot, requests).flatMap(({ allowed }, place) =>
        allowed ? requests[place].path : [],
      );
    }
    assert.deepEqual(reachable, expected);
  });
}
