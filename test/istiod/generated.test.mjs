import assert from 'node:assert/strict';
import { test } from 'node:test';
import { MESH_CONFIG, PROVIDER, workload } from '../support/example-mesh.mjs';
import { assertSameSecurity, fromFiles } from '../support/same-security.mjs';
import { makeIssuer } from '../support/tokens.mjs';
import { generatedWorkloads } from './generated-policies.mjs';
import { startIstiod, yamlOf } from './istiod.mjs';
import { watchIstiod } from './xds-client.mjs';

const SEED = Number(process.env.MESHWARD_SEED ?? 1);
const WORKLOADS_PER_MESH = Number(process.env.MESHWARD_WORKLOADS ?? 25);

const ALIASED = { trustDomain: 'prod.example', trustDomainAliases: ['old.example'] };
const MESHES = {
  BASE: {},
  NONE: { trustDomainAliases: [] },
  MERGE_SLASHES: ALIASED,
  DECODE_AND_MERGE_SLASHES: { ...ALIASED, trustDomainAliases: ['cluster.local', 'old.example'] },
};

const { jwks } = await makeIssuer();

for (const [place, [normalization, settings]] of Object.entries(MESHES).entries()) {
  test(`generated policies mean the same through istiod as from files, in a ${normalization} mesh`, async (t) => {
    const seed = SEED * 10 + place;
    const mesh = { ...MESH_CONFIG, ...settings, pathNormalization: { normalization } };
    const generated = generatedWorkloads({ seed, count: WORKLOADS_PER_MESH, jwks });
    // Every other one has a service, and so chains of its own for two ports.
    const workloads = generated.map(({ workload: { namespace, labels } }, index) =>
      workload(
        namespace,
        namespace,
        `127.1.${index >> 8}.${index & 255}`,
        index % 2 ? undefined : { 8080: 'GRPC', 8081: 'HTTP' },
        labels,
      ),
    );
    const policies = generated.flatMap(({ resources }) => resources);
    const istiod = await startIstiod(t, { policies, workloads: [PROVIDER, ...workloads], mesh });

    const reasons = [];
    for (const [index, one] of workloads.entries()) {
      await t.test(`seed ${SEED}, ${one.namespace}`, async (t) => {
        const texts = [
          yamlOf(policies.filter(({ metadata }) => [one.namespace, 'istio-system'].includes(metadata.namespace))),
        ];
        const files = fromFiles(texts, one, { mesh, seed: seed + index, count: 300 });
        try {
          reasons.push(
            ...assertSameSecurity(await (await watchIstiod(t, istiod, one)).next(), files).map(({ reason }) => reason),
          );
        } catch (error) {
          t.diagnostic(yamlOf(generated[index].resources));
          throw error;
        }
      });
    }
    for (const reason of ['allow-rule-matched', 'no-allow-rule-matched', 'deny-rule-matched', 'wrong-transport']) {
      assert.ok(reasons.includes(reason), `no request ended in ${reason}`);
    }
    t.diagnostic(`${policies.length} policies, ${workloads.length} workloads, ${reasons.length} requests`);
  });
}
