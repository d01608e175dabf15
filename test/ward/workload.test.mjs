// What a Ward learns of its workload after the start: the certificate's trust domain, and the pod's labels.
import assert from 'node:assert/strict';
import { renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { kubernetes, policyFiles, Ward } from 'meshward';
import { ApiServer } from '../kubernetes/api-server.mjs';
import { optionsFor } from '../kubernetes/following.mjs';
import { http1 } from '../support/callers.mjs';
import { inPod } from '../support/pod.mjs';
import { authorizationPolicy, textOf } from '../support/policies.mjs';
import { scratchFolder } from '../support/scratch.mjs';
import { eventually } from '../support/wait.mjs';
import {
  deny,
  from,
  identityOf,
  idOf,
  manualSource,
  mesh,
  serveHttp,
  snapshotOf,
  startWard,
  WORKLOAD,
} from '../support/ward.mjs';

const SOURCES = {
  files: (_, policies) => policyFiles(scratchFolder({ 'policy.yaml': textOf(policies) })),
  kubernetes: async (t, policies) => kubernetes(optionsFor(await ApiServer.start(t, policies))),
};
const NO_FRONT = [deny(from('front'))];
const svidOf = (name, domain) => mesh.issue(idOf(name, domain));
const statusesIn = (domain, port) =>
  Promise.all(['front', 'other'].map(async (name) => (await http1(port, { svid: svidOf(name, domain) })).status));

for (const [name, sourceOf] of Object.entries(SOURCES)) {
  test(`${name}: cluster.local stands for the trust domain of the certificate, and follows it`, async (t) => {
    const policy = await sourceOf(t, NO_FRONT);
    const { ward, identity } = await startWard(t, undefined, { policy, svid: svidOf('orders', 'corp.example') });
    const { port } = await serveHttp(ward);
    assert.deepEqual(await statusesIn('corp.example', port), [403, 200]);

    const { revision } = ward.status().policy;
    identity.set(svidOf('orders', 'cluster.local'));
    await eventually(() => ward.status().policy.revision > revision);
    assert.deepEqual(await statusesIn('cluster.local', port), [403, 200]);
  });

  test(`${name}: the start waits for rules that know a certificate that came after them`, async (t) => {
    const identity = manualSource(undefined, identityOf);
    const on = {
      policy: ({ revision }) => revision === 1 && setImmediate(identity.set, svidOf('orders', 'corp.example')),
    };
    const ward = await Ward.start({ workload: WORKLOAD, policy: await sourceOf(t, NO_FRONT), identity, on });
    t.after(() => ward.close({ graceMs: 0 }));
    assert.equal(ward.status().policy.revision, 2);
    assert.deepEqual(await statusesIn('corp.example', (await serveHttp(ward)).port), [403, 200]);
  });

  test(`${name}: relabelling the pod selects other policies, and a bad labels file changes nothing`, async (t) => {
    const selector = { matchLabels: { tier: 'closed' } };
    const policy = await sourceOf(t, [authorizationPolicy({ selector, action: 'DENY', rules: [{}] })]);
    const labels = inPod(t, 'shop', 'app="orders"');
    const relabel = (text) => {
      writeFileSync(`${labels}.new`, text);
      renameSync(`${labels}.new`, labels);
    };
    const { ward } = await startWard(t, undefined, { policy, workload: undefined });
    const { port } = await serveHttp(ward);
    const answers = (status) => eventually(async () => (await http1(port)).status === status);
    assert.equal((await http1(port)).status, 200);
    relabel(Buffer.from('\ufeffapp="orders"\r\ntier="closed"\r\n', 'utf16le'));
    await answers(403);
    relabel('app="orders"\ntier="clo');
    await eventually(() => ward.status().labels.error?.message.includes('labels:2'));
    assert.equal((await http1(port)).status, 403);
    relabel('app="orders"');
    await answers(200);
  });
}

test('a trust domain that was given is kept', async (t) => {
  const policy = policyFiles(join(scratchFolder({ 'p.yaml': textOf(NO_FRONT) }), 'p.yaml'));
  const workload = { ...WORKLOAD, trustDomain: 'given.example' };
  const { ward } = await startWard(t, undefined, { policy, workload, svid: svidOf('orders', 'corp.example') });
  const { port } = await serveHttp(ward);
  assert.deepEqual(await statusesIn('given.example', port), [403, 200]);
});

test('peers of a new trust domain are kept out until the rules know it', async (t) => {
  const policy = {
    description: 'a slow source',
    watch(context, subscriber) {
      policy.compile = () => subscriber.update(snapshotOf(NO_FRONT, context.workload));
      policy.confirm = () => subscriber.recovered();
      policy.compile();
      return { close: async () => {}, workloadChanged() {} };
    },
  };
  for (const [answer, statuses] of Object.entries({ compile: [403, 200], confirm: [200, 200] })) {
    const { ward, identity } = await startWard(t, undefined, { policy });
    const { port } = await serveHttp(ward);
    identity.set(svidOf('orders', 'corp.example'));
    assert.deepEqual(await statusesIn('corp.example', port), ['closed', 'closed']);
    policy[answer]();
    assert.deepEqual(await statusesIn('corp.example', port), statuses);
  }
});
