import assert from 'node:assert/strict';
import { EventEmitter } from 'node:events';
import { createSecureServer } from 'node:http2';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { serve } from '../support/serve.mjs';
import { eventually } from '../support/wait.mjs';
import { allow, startWard } from '../support/ward.mjs';
import { CALLERS, ca, FRONT, ORDERS } from './peers.mjs';

/** Longer than the test may take, so a `close` that ends in time has not waited for it. */
const LONG_GRACE_MS = 40_000;
const LIMIT = { timeout: 30_000 };
const { init } = EventEmitter;

/** A Ward, and a server that sends the end of each answer when the test calls the function in `answers`. */
async function setUp(t, kind) {
  const answers = [];
  const { cert, key } = ca.issue(ORDERS);
  const server = createSecureServer({ cert, key, allowHTTP1: true }, ({ headers }, response) => {
    const isGrpc = headers['content-type'] === 'application/grpc';
    if (isGrpc) response.setHeader('content-type', 'application/grpc');
    if (isGrpc) response.addTrailers({ 'grpc-status': '0' });
    response.write(isGrpc ? '\0\0\0\0\x02o' : 'o');
    answers.push(() => response.end('k'));
  });
  const port = await serve(t, server);
  const { ward } = await startWard(t, [allow({})], { svid: ca.issue(FRONT) });
  return { ward, answers, call: () => CALLERS[kind](t, ward, port, { serverId: ORDERS }).catch(() => 'cut') };
}

for (const kind of Object.keys(CALLERS)) {
  for (const stage of ['open', 'still connecting']) {
    test(`close waits for a call by ${kind} that is ${stage}, and no longer`, LIMIT, async (t) => {
      const { ward, answers, call } = await setUp(t, kind);
      const answer = call();
      if (stage === 'open') await eventually(() => answers.length === 1);
      const closing = ward.close({ graceMs: LONG_GRACE_MS });
      assert.equal(await Promise.race([closing, answer, sleep(100, 'waiting')]), 'waiting');
      (await eventually(() => answers[0]))();
      assert.equal(await answer, 'ok');
      await closing;
      assert.equal(EventEmitter.init, init);
      assert.equal(await call(), 'cut');
    });
  }

  test(`close cuts a call by ${kind} when the grace is over`, LIMIT, async (t) => {
    const { ward, answers, call } = await setUp(t, kind);
    const answer = call();
    await eventually(() => answers.length === 1);
    await ward.close({ graceMs: 50 });
    assert.notEqual(await answer, 'ok');
  });
}
