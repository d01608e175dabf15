import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Engine, policyFiles } from 'meshward';
import { mtlsModeAt } from '#dist/sources/select-chain';
import { entry, platform, site, startPlane } from '../support/control-plane.mjs';
import { examplePolicies, WORKLOADS } from '../support/example-mesh.mjs';
import { meshRequests, PORTS } from '../support/mesh-requests.mjs';
import { authorizationPolicy, lower, textOf } from '../support/policies.mjs';
import { requestsFor } from '../support/requests.mjs';
import { watching } from '../support/watching.mjs';
import { followPolicy } from './clients.mjs';

const WILDCARDS = ['a', 'b*', '*c', '*'];
const VALUES = {
  'source.ip': ['10.0.0.1', '10.1.0.0/16', '::ffff:10.2.0.0/112', '0.0.0.0/0'],
  'remote.ip': ['2001:db8::/32', '10.0.0.9/8'],
  'destination.ip': ['10.0.1.2', '::1'],
  'destination.port': ['1', '8080', '65535'],
  'source.principal': ['cluster.local/ns/web/sa/front', 'old.example/*', '*/sa/admin', '*'],
  'source.namespace': WILDCARDS,
  'source.serviceAccount': ['front', 'web/admin'],
  'source.trustDomain': ['cluster.local', '*.example'],
  'request.auth.principal': ['https://id.example/u1', 'https://id.example/*', '*/u2', '*'],
  'request.auth.audiences': WILDCARDS,
  'request.auth.presenter': WILDCARDS,
  'request.auth.claims[scope]': WILDCARDS,
  'request.auth.claims[org][team]': ['é*'],
  'request.headers[X-Tenant]': WILDCARDS,
  'request.attributes[pod]': WILDCARDS,
  'connection.sni': WILDCARDS,
  'dubbo.service': WILDCARDS,
  'dubbo.method': WILDCARDS,
  'dubbo.version': ['1.0.0', '2.*'],
  'dubbo.group': WILDCARDS,
  'dubbo.application': WILDCARDS,
  'experimental.envoy.filters.a[b]': ['c'],
};

/** Each key and value, as it is and negated, behind a host of its own so that no rule hides another. */
const everyKey = Object.entries(VALUES)
  .flatMap(([key, values]) =>
    values.flatMap((value) => [
      { key, values: [value] },
      { key, notValues: [value] },
    ]),
  )
  .map((when, place) => ({ to: [{ operation: { hosts: [`h${place}`] } }], when: [when] }));
const custom = (name) =>
  authorizationPolicy(
    { action: 'CUSTOM', provider: { name }, rules: [{ to: [{ operation: { paths: [`/${name}`, '/pay'] } }] }] },
    { name, namespace: 'custom' },
  );
const POLICIES = [
  ...examplePolicies(platform.jwks),
  textOf([
    authorizationPolicy({ rules: everyKey }, { namespace: 'keys' }),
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

for (const [seed, { multipleProviders, ...mesh }] of MESHES.entries()) {
  test(`policies decide the same through the control plane as from files, in mesh ${seed}`, async (t) => {
    const entries = FLEET.map(({ namespace, name, labels }) => entry(namespace, name, { labels }));
    const plane = await startPlane(t, site({ config: { ...mesh, multipleProviders, entries }, policies: POLICIES }));
    const reasons = new Set();
    for (const { name, namespace, labels } of FLEET) {
      const workload = { ...mesh, namespace, labels };
      const sources = [
        followPolicy(t, plane.client(name)),
        watching(t, policyFiles(plane.paths.policies, { multipleProviders }), { workload, warn() {} }),
      ];
      const snapshots = await Promise.all(sources.map(({ next }) => next()));
      await Promise.all(sources.map(({ subscription }) => subscription.close()));
      const settingsOf = (snapshot) => ({
        modes: PORTS.map((port) => mtlsModeAt(snapshot, { port })),
        jwt: snapshot.programs.map(({ jwt }) => jwt),
      });
      assert.deepEqual(...snapshots.map(settingsOf));

      const engines = snapshots.map(({ programs }) => Engine.load(programs[0].bytecode, { providers }));
      const { ruleSet } = lower(POLICIES, { ...workload, multipleProviders });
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
