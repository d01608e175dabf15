import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { authorizationPolicy, resource } from '../support/policies.mjs';
import { eventually } from '../support/wait.mjs';
import { ApiServer, refuse, statusOf } from './api-server.mjs';
import { allow, allowedBy, allWatched, follow, podOf } from './following.mjs';

async function start(t, objects, options) {
  const api = await ApiServer.start(t, objects);
  return { api, ...follow(t, podOf(api).cluster, options) };
}
const listsOf = (api) => api.requests.filter(({ isWatch }) => !isWatch);

test('follows all three kinds in both namespaces through creation, change and deletion', async (t) => {
  const inRoot = allow('/b', { namespace: 'istio-system' });
  const { api, next, allows, errors, warnings } = await start(t, [
    allow('/a'),
    inRoot,
    allow('/c', { namespace: 'web' }),
  ]);
  assert.equal(allowedBy(await next()), '/a /b');
  api.apply(allow('/c'));
  await allows('/b /c');
  api.delete(inRoot);
  await allows('/c');
  api.apply(resource('PeerAuthentication', { mtls: { mode: 'STRICT' } }, { namespace: 'istio-system' }));
  assert.deepEqual(
    (await next()).chains.map(({ serves }) => serves),
    ['mtls', 'close'],
  );
  api.apply(resource('RequestAuthentication', { jwtRules: [{ issuer: 'https://id.example' }] }));
  assert.equal((await next()).programs[0].jwt.providers[0].issuer, 'https://id.example');
  api.apply(allow('/c', { annotations: { 'istio.io/dry-run': 'true' } }));
  await allows('/a /b /c');
  api.delete(allow('/c'));
  await eventually(() => warnings.some((message) => message.includes('EVERY CALL IS ALLOWED')));
  assert.deepEqual([errors, listsOf(api).length], [[], 6]);
});

test('a workload in the root namespace watches it once', async (t) => {
  const workload = { namespace: 'mesh', rootNamespace: 'mesh', labels: {} };
  const { api, allows } = await start(t, [allow('/a', { namespace: 'mesh' })], { workload });
  await allows('/a');
  assert.equal(listsOf(api).length, 3);
});

test('an update that changes nothing for the workload gives no snapshot', async (t) => {
  const { api, next, errors } = await start(t, [allow('/a')]);
  await next();
  const forOthers = (spec, name) =>
    authorizationPolicy({ selector: { matchLabels: { app: 'other' } }, ...spec }, { name });
  api.apply({ ...allow('/a', { labels: { team: 'x' } }), status: { observedGeneration: 2 } });
  api.apply(forOthers({}, 'good'), forOthers({ rules: [{ unknown: 1 }] }, 'bad'));
  await sleep(200);
  api.apply(allow('/b'));
  assert.deepEqual([allowedBy(await next()), errors], ['/b', []]);
});

test('a bad policy is named and changes nothing, until it is gone', async (t) => {
  const { api, next, nextError } = await start(t, [allow('/a')]);
  await next();
  const bad = authorizationPolicy(
    { action: 'DENY', rules: [{ to: [{ operation: { path: ['/a'] } }] }] },
    { name: 'bad' },
  );
  api.apply(bad, allow('/b'));
  const { code, message } = await nextError();
  assert.equal(code, 'ERR_POLICY_INVALID');
  assert.match(message, /AuthorizationPolicy shop\/bad.*operation\.path.*"paths"/);
  api.delete(bad);
  assert.equal(allowedBy(await next()), '/b');
});

test('reads every page, and starts again when a page has expired', async (t) => {
  const fillers = Array.from({ length: 600 }, (_, at) => allow(`/filler/${at}`, { name: `f${at}` }));
  const api = await ApiServer.start(t, [allow('/a'), ...fillers, allow('/b', { name: 'last' })]);
  api.intercept = ({ query }) => {
    if (!query.continue) return;
    api.intercept = () => {};
    api.apply(allow('/c'));
  };
  assert.equal(allowedBy(await follow(t, podOf(api).cluster).next()), '/b /c');
});

test('takes a reply of 20 MB', async (t) => {
  const annotations = { note: 'é'.repeat(50_000) };
  const large = Array.from({ length: 210 }, (_, at) =>
    allow(at === 209 ? '/b' : '/a', { name: `p${at}`, annotations }),
  );
  assert.equal(allowedBy(await (await start(t, large)).next()), '/a /b');
});

test('a watch that ends is resumed from its last event or bookmark, and misses nothing', async (t) => {
  const { api, allows, errors } = await start(t, [allow('/a')]);
  await allows('/a');
  await allWatched(api);
  api.apply(allow('/b'));
  const [changed, marked] = [String(api.version), String(++api.version)];
  api
    .watchOf('PeerAuthentication', 'shop')
    .send({ type: 'BOOKMARK', object: { metadata: { resourceVersion: marked } } });
  api.endWatches();
  api.apply(allow('/c'));
  await allows('/c');
  const resumedAt = (kind) => api.watchOf(kind, 'shop').query.resourceVersion;
  assert.deepEqual([resumedAt('AuthorizationPolicy'), resumedAt('PeerAuthentication')], [changed, marked]);
  assert.deepEqual([errors, listsOf(api).length], [[], 6]);
});

for (const [name, gone] of Object.entries({
  'a status': (response) => refuse(response, 410, 'too old'),
  'an event': (response) => response.end(`${JSON.stringify({ type: 'ERROR', object: statusOf(410, 'too old') })}\n`),
})) {
  test(`410 as ${name} leads to a new list, which drops what was deleted`, async (t) => {
    const deleted = allow('/b', { name: 'deleted' });
    const { api, allows } = await start(t, [allow('/a'), deleted]);
    await allows('/a /b');
    api.intercept = ({ query }, response) => Number(query.resourceVersion) < api.version && gone(response);
    api.endWatches();
    api.delete(deleted);
    await allows('/a');
  });
}

test('an event may arrive a byte at a time', async (t) => {
  const { api, next } = await start(t, [allow('/a')]);
  await next();
  const object = resource('RequestAuthentication', { jwtRules: [{ issuer: 'é😀' }] }, { resourceVersion: '9' });
  const { response } = api.watchOf('RequestAuthentication', 'shop');
  for (const byte of Buffer.from(`${JSON.stringify({ type: 'ADDED', object })}\r\n\n`)) response.write(Buffer.of(byte));
  assert.equal((await next()).programs[0].jwt.providers[0].issuer, 'é😀');
});

test('reads v1beta1 where that is all there is', async (t) => {
  const api = await ApiServer.start(t, [{ ...allow('/a'), apiVersion: 'security.istio.io/v1beta1' }]);
  api.apiVersion = 'v1beta1';
  const { allows, errors } = follow(t, podOf(api).cluster);
  await allows('/a');
  api.apply(allow('/b'));
  await allows('/b');
  assert.deepEqual(errors, []);
});
