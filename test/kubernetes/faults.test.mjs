import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { authority } from '../support/pki.mjs';
import { eventually } from '../support/wait.mjs';
import { ApiServer, refuse, statusOf } from './api-server.mjs';
import { allow, allowedBy, allWatched, follow, podOf } from './following.mjs';

const isOurs = ({ kind, namespace }) => kind === 'AuthorizationPolicy' && namespace === 'shop';
const json = (value) => (response) => response.end(JSON.stringify(value));
const list = (fields) =>
  json({ kind: 'AuthorizationPolicyList', metadata: { resourceVersion: '1' }, items: [], ...fields });
const flood = (response) => response.write(Buffer.alloc(65 * 2 ** 20, ' ')) || true;

/** Waits until the source has tried one collection several times more. */
async function retried(api, isWanted) {
  api.requests = [];
  await eventually(() => api.requests.filter(isWanted).length > 3);
}

for (const [name, answer, message] of [
  ['403', (response) => refuse(response, 403, 'no\nentry'), /status 403: no\\u000aentry; a Role in that namespace/],
  ['404', (response) => refuse(response, 404), /CustomResourceDefinitions installed/],
  ['a redirect', (response) => response.writeHead(302, { location: '/login' }).end(), /status 302/],
  ['a web page', (response) => response.end('<html>'), /is not JSON/],
  ['a Status with 200', json(statusOf(500, 'x')), /not a list of them/],
  ['no items', list({ items: undefined }), /not a list of them/],
  ['no version', list({ metadata: {} }), /no resourceVersion/],
  ["another namespace's policy", list({ items: [allow('/b', { namespace: 'web' })] }), /not one of them/],
  ['pages without end', list({ metadata: { resourceVersion: '1', continue: 'x' } }), /same page again/],
]) {
  test(`a list answered with ${name} gives no snapshot, and is reported once`, async (t) => {
    const api = await ApiServer.start(t, [allow('/a')]);
    api.intercept = (request, response) => isOurs(request) && answer(response);
    const { updates, errors, next, nextError } = follow(t, podOf(api).cluster);
    assert.match((await nextError()).message, message);
    await retried(api, isOurs);
    assert.deepEqual([updates.length, errors.length], [0, 1]);
    assert.match(errors[0].message, /^cannot follow authorizationpolicies in shop: /);
    api.intercept = () => {};
    assert.equal(allowedBy(await next()), '/a');
  });
}

for (const [name, isWatch, answer, message, timing] of [
  ['a list over the limit', false, flood, /over 67108864 bytes/],
  ['an event over the limit', true, flood, /an event is over the limit of 64 MB/],
  ['a list that never comes', false, () => true, /did not end within 300 ms/, { replyMs: 300 }],
  [
    'a watch that goes silent',
    true,
    (response) => response.write('\n'),
    /did not end/,
    { replyMs: 300, watchSeconds: 0 },
  ],
  ['a line that is no event', true, (response) => response.write('{"type":"SURPRISE"}\n'), /no watch event/],
  ['half an event', true, (response) => response.end('{"type":"DELETED"'), /ended inside an event/],
]) {
  test(`${name} is reported`, async (t) => {
    const api = await ApiServer.start(t, [allow('/a')]);
    api.intercept = (request, response) => isOurs(request) && request.isWatch === isWatch && answer(response);
    const { nextError } = follow(t, podOf(api).cluster, {
      steadyMs: 60_000,
      firstRetryMs: 500,
      longestRetryMs: 500,
      ...timing,
    });
    await nextError((error) => message.test(error.message) && error.message.includes('authorizationpolicies in shop'));
  });
}

test('a deletion waits while the namespace that may hold its replacement is out of reach', async (t) => {
  const api = await ApiServer.start(t, [allow('/a')]);
  const { next, nextError } = follow(t, podOf(api).cluster);
  await next();
  const isRoots = ({ kind, namespace }) => kind === 'AuthorizationPolicy' && namespace === 'istio-system';
  api.intercept = (request, response) => isRoots(request) && refuse(response, 503, 'busy');
  api.watchOf('AuthorizationPolicy', 'istio-system').response.destroy();
  await nextError();
  api.apply(allow('/b', { namespace: 'istio-system' }));
  api.delete(allow('/a'));
  await retried(api, isRoots);
  api.intercept = () => {};
  assert.equal(allowedBy(await next()), '/b');
});

test("follows the rotation of the pod's token and of the cluster's root", async (t) => {
  const api = await ApiServer.start(t, [allow('/a')]);
  const { account, cluster } = podOf(api);
  const { allows, nextError, errors } = follow(t, cluster);
  await allows('/a');
  const newRoot = authority();
  api.certify(newRoot);
  api.token = 'second-token';
  api.endWatches();
  api.apply(allow('/b'));
  await nextError(({ message }) => /unable to verify|self-signed/.test(message));
  writeFileSync(join(account, 'ca.crt'), newRoot.roots);
  await nextError(({ message }) => /status 401/.test(message));
  writeFileSync(join(account, 'token'), 'second-token\n');
  await allows('/b');
  assert.doesNotMatch(errors.join(), /first-token/);
});

test('watches that end at once are retried ever more slowly, and changes still arrive', async (t) => {
  const api = await ApiServer.start(t, [allow('/a')]);
  const times = [];
  api.intercept = (request, response) => {
    if (request.isWatch && isOurs(request)) times.push(performance.now());
    return request.isWatch && response.end();
  };
  const { allows } = follow(t, podOf(api).cluster, { steadyMs: 60_000, firstRetryMs: 20, longestRetryMs: 320 });
  await eventually(() => times.length > 6);
  for (const [at, least] of [16, 32, 64, 128, 256, 256].entries()) assert.ok(times[at + 1] - times[at] >= least - 1);
  api.apply(allow('/b'));
  await allows('/b');
});

test('close ends every connection, and nothing follows it', async (t) => {
  const api = await ApiServer.start(t, [allow('/a')]);
  const { subscription, updates, errors } = follow(t, podOf(api).cluster, { settleMs: 60_000 });
  await allWatched(api);
  await subscription.close();
  await eventually(() => api.watches.size === 0);
  await sleep(100);
  assert.deepEqual([updates, errors, api.requests.length], [[], [], 12]);
});
