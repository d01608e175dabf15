// kubernetes() and the example's manifests, against a real API server with Istio's own definitions.
import assert from 'node:assert/strict';
import { after, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { Engine } from 'meshward';
import { findCluster } from '#dist/sources/kubernetes/find-cluster';
import { allow, allowedBy, follow, podOf } from '../../kubernetes/following.mjs';
import { textOf } from '../../support/policies.mjs';
import { startCluster } from './cluster.mjs';
import { istioDefinitions } from './setup.mjs';

const EXAMPLE = fileURLToPath(new URL('../../../examples/kubernetes/', import.meta.url));
const cluster = await startCluster();
after(cluster.stop);
const { kubectl } = cluster;
const apply = (...objects) => kubectl(['apply', '-f', '-'], textOf(objects));
const asAdmin = () => findCluster({ kubeconfig: cluster.kubeconfig }, {});
const asPod = async (account) =>
  podOf({ ...cluster, token: await kubectl(['create', 'token', '-n', 'shop', account]) }).cluster;
const clear = () =>
  kubectl(['delete', 'authorizationpolicies,peerauthentications', '--all', '--all-namespaces', '--wait=false']);

test('waits for the definitions, and says so', async (t) => {
  for (const name of ['shop', 'istio-system']) await kubectl(['create', 'namespace', name]);
  const { next, nextError, updates } = follow(t, asAdmin(), { longestRetryMs: 2000 });
  assert.match((await nextError()).message, /CustomResourceDefinitions installed/);
  assert.equal(updates.length, 0);
  await kubectl(['create', '-f', istioDefinitions()]);
  await kubectl(['wait', '--for=condition=Established', 'crd', '--all', '--timeout=120s']);
  assert.equal(allowedBy(await next()), '/a /b /c');
});

test("the example's manifests are valid, and its Role is enough", async (t) => {
  await kubectl(['label', 'namespace', 'shop', 'pod-security.kubernetes.io/warn=restricted']);
  await kubectl(['apply', '--validate=strict', '--warnings-as-errors', '-f', EXAMPLE]);
  t.after(clear);
  const { next, errors } = follow(t, await asPod('orders'));
  const { chains, programs } = await next();
  assert.deepEqual(
    chains.map(({ serves }) => serves),
    ['mtls', 'close'],
  );
  const engine = Engine.load(programs[0].bytecode);
  const allows = (account) =>
    engine.check({
      peer: { principal: `spiffe://cluster.local/ns/web/sa/${account}` },
      method: 'GET',
      path: '/orders/7',
    }).allowed;
  assert.deepEqual([allows('front'), allows('other'), errors], [true, false, []]);
});

test('an account without the Role is told what it lacks', async (t) => {
  await kubectl(['create', 'serviceaccount', '-n', 'shop', 'stranger']);
  const { nextError } = follow(t, await asPod('stranger'));
  assert.match((await nextError()).message, /status 403: .*cannot list resource.*a Role in that namespace/);
});

test('follows changes across pages, renewed watches and a crash', async (t) => {
  const fillers = Array.from({ length: 260 }, (_, at) => allow(`/filler/${at}`, { name: `f${at}` }));
  await kubectl(['create', '-f', '-'], textOf([...fillers, allow('/a')]));
  const timing = { watchSeconds: 1, steadyMs: 500, longestRetryMs: 2000 };
  const { next, allows, errors, nextError } = follow(t, await asPod('orders'), timing);
  assert.equal(allowedBy(await next()), '/a');
  for (const path of ['/b', '/c', '/a', '/b']) {
    await apply(allow(path));
    assert.equal(allowedBy(await next()), path);
    await sleep(1000);
  }
  assert.deepEqual(errors, []);
  await cluster.crash();
  await nextError();
  await cluster.start();
  await apply(allow('/c', { namespace: 'istio-system' }));
  await allows('/b /c');
  await kubectl(['delete', 'authorizationpolicy', '-n', 'shop', 'p']);
  await allows('/c');
});
