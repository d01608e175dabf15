import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Engine } from 'meshward';
import { readPolicyBytes } from '#dist/policy/files';
import { job as filesJob } from '#dist/sources/files-job';
import { mtlsModeAt } from '#dist/sources/select-chain';
import { entry, platform, site, startPlane } from '../support/control-plane.mjs';
import { EVERY_KEY } from '../support/every-key.mjs';
import { examplePolicies, WORKLOADS } from '../support/example-mesh.mjs';
import { meshRequests, PORTS } from '../support/mesh-requests.mjs';
import { authorizationPolicy, lower, textOf } from '../support/policies.mjs';
import { requestsFor } from '../support/requests.mjs';
import { followPolicy } from './clients.mjs';

const custom = (name) =>
  authorizationPolicy(
    { action: 'CUSTOM', provider: { name }, rules: [{ to: [{ operation: { paths: [`/${name}`, '/pay'] } }] }] },
    { name, namespace: 'custom' },
  );
const POLICIES = [
  ...examplePolicies(platform.jwks),
  textOf([
    authorizationPolicy({ rules: EVERY_KEY }, { namespace: 'keys' }),
    authorizationPolicy({}, { namespace: 'closed' }),
    authorizationPolicy(
      { action: 'DENY', rules: [{ to: [{ operation: { paths: ['/v1/*'] } }] }] },
      { namespace: undefined, name: 'all' },
    ),
    custom('opa'),
    custom('opa2'),
  ]),
].join('\n---\n');
const FLEET = [
  ...Object.values(WORKLOADS),
  ...['keys', 'closed', 'custom', 'istio-system'].map((name) => ({ name, namespace: name, labels: {} })),
];
const MESHES = [
  { trustDomainAliases: ['old.example'] },
  { pathNormalization: 'DECODE_AND_MERGE_SLASHES', multipleProviders: true, rootNamespace: 'legacy' },
];
const providers = { opa: ({ method }) => method === 'POST', opa2: ({ method }) => method !== 'PUT' };

for (const [seed, mesh] of MESHES.entries()) {
  test(`policies decide the same through the control plane as from files, in mesh ${seed}`, async (t) => {
    const entries = FLEET.map(({ namespace, name, labels }) => entry(namespace, name, { labels }));
    const plane = await startPlane(t, site({ config: { ...mesh, entries }, policies: POLICIES }));
    const paths = [plane.paths.policies];
    const reasons = new Set();
    for (const { name, namespace, labels } of FLEET) {
      const options = { ...mesh, namespace, labels };
      const served = followPolicy(t, plane.client(name));
      const fromFiles = filesJob.run({ paths, files: readPolicyBytes(paths), options }, () => {});
      const snapshots = [await served.next(), fromFiles.snapshot];
      await served.subscription.close();
      const settingsOf = (snapshot) => ({
        modes: PORTS.map((port) => mtlsModeAt(snapshot, { port })),
        jwt: snapshot.programs.map(({ jwt }) => jwt),
      });
      assert.deepEqual(...snapshots.map(settingsOf));

      const engines = snapshots.map(({ programs }) => Engine.load(programs[0].bytecode, { providers }));
      const { ruleSet } = lower(POLICIES, options);
      for (const request of [...requestsFor(ruleSet, { seed }), ...meshRequests({ seed, count: 200, namespace })]) {
        const decisions = engines.map((engine) => engine.check(request));
        assert.deepEqual(...decisions.map((decision) => ({ name, request, decision })));
        reasons.add(decisions[0].reason);
      }
    }
    for (const reason of ['allow-rule-matched', 'deny-rule-matched', 'no-allow-rule-matched', 'provider-refused']) {
      assert.ok(reasons.has(reason), reason);
    }
  });
}
