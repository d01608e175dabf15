import assert from 'node:assert/strict';
import { test } from 'node:test';
import { ApiServer, statusOf } from './api-server.mjs';
import { allow, follow, podOf } from './following.mjs';

const throttled = { ...statusOf(429, 'too many requests'), details: { retryAfterSeconds: 1 } };
const REPLIES = {
  'a list, in Retry-After': [false, (response) => response.writeHead(429, { 'retry-after': '1' }).end()],
  'a watch, in Retry-After': [true, (response) => response.writeHead(503, { 'retry-after': '1' }).end()],
  'a watch, in an event': [
    true,
    (response) => response.end(`${JSON.stringify({ type: 'ERROR', object: throttled })}\n`),
  ],
};

for (const [name, [onWatch, reply]] of Object.entries(REPLIES)) {
  test(`the wait that the server asks of ${name} is kept`, async (t) => {
    const api = await ApiServer.start(t, [allow('/a')]);
    let refusedAt;
    const waited = new Promise((resolve) => {
      api.intercept = ({ kind, namespace, isWatch }, response) => {
        if (kind !== 'AuthorizationPolicy' || namespace !== 'shop') return false;
        if (refusedAt) return void resolve(performance.now() - refusedAt);
        if (isWatch !== onWatch) return false;
        refusedAt = performance.now();
        return reply(response);
      };
    });
    await follow(t, podOf(api).cluster).allows('/a');
    assert.ok((await waited) >= 1000);
  });
}
