import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { WebSocket, WebSocketServer } from 'ws';
import { closed, dial, ECHO, grpcClient, http2 } from '../support/callers.mjs';
import { fromNow } from '../support/pki.mjs';
import { makeIssuer, nowSeconds } from '../support/tokens.mjs';
import {
  allow,
  from,
  front,
  idOf,
  jwtRule,
  mesh,
  serveGrpc,
  startWard,
  stranger,
  WITH_TOKEN,
} from '../support/ward.mjs';

const MINUTE = 60_000;

async function say({ stream }) {
  stream.write({});
  await once(stream, 'data');
}

async function openChat(t, port, svid, headers) {
  const client = grpcClient(t, port, svid);
  const chat = client.open('chat', headers);
  await say(chat);
  return { ...client, ...chat };
}

function skipAhead(t, ms) {
  const { now } = Date;
  t.mock.method(Date, 'now', () => now() + ms);
}

test("by default an open stream outlives its permission, and the connection's next call does not", async (t) => {
  const { ward, policy } = await startWard(t, [allow(from('front'))]);
  const chat = await openChat(t, (await serveGrpc(ward)).port, front);
  policy.set([allow(from('stranger'))]);
  assert.equal((await chat.call()).code, 7);
  await say(chat);
  assert.equal(ward.status().connections, 1);
});

test('recheckStreams ends the gRPC streams that a new policy refuses, and cancels their handlers', async (t) => {
  const { ward, policy } = await startWard(t, [allow({})], { recheckStreams: true });
  const { port, reached } = await serveGrpc(ward);
  const [kept, ended] = [await openChat(t, port, front), await openChat(t, port, stranger)];
  const [event, cancelled] = [once(ward, 'decision'), once(reached[1], 'cancelled')];
  policy.set([allow(from('front'))]);
  const { code, details } = await ended.status;
  assert.deepEqual([code, details], [7, 'RBAC: access denied']);
  await cancelled;
  const [{ recheck, request }] = await event;
  assert.deepEqual([recheck, request.peer.principal], [true, stranger.spiffeId]);
  await say(kept);
  policy.set([allow(from('stranger'))]);
  assert.equal((await kept.status).code, 7);
});

test('recheckStreams ends HTTP responses and WebSockets too', async (t) => {
  const { ward, policy } = await startWard(t, [allow({})], { recheckStreams: true });
  const server = ward.httpServer((_, response) => response.write('begun'));
  new WebSocketServer({ server });
  const port = await ward.listen(server, '127.0.0.1:0');
  const one = dial(port, front);
  one.write('GET / HTTP/1.1\r\nhost: a\r\n\r\n');
  const two = http2(t, port, front).session.request({ ':path': '/' });
  const socket = new WebSocket(`ws://127.0.0.1:${port}/`);
  await Promise.all([once(one, 'data'), once(two, 'data'), once(socket, 'open')]);
  policy.set([allow(from('stranger'))]);
  await Promise.all([closed(one), closed(two), closed(socket)]);
  assert.equal(two.rstCode, 8);
});

test('recheckStreams ends a stream when its token expires, and keeps it through a change of policy before', async (t) => {
  const issuer = await makeIssuer();
  const policies = [jwtRule(issuer), allow(WITH_TOKEN)];
  const { ward, policy } = await startWard(t, policies, { recheckStreams: true });
  const { port } = await serveGrpc(ward);
  const lasting = async (seconds) =>
    openChat(t, port, front, { authorization: `Bearer ${await issuer.sign({ exp: nowSeconds() + seconds })}` });
  const [short, long] = [await lasting(100), await lasting(3600)];
  policy.set(policies);
  await say(short);
  skipAhead(t, 5 * MINUTE);
  const { code, details } = await short.status;
  assert.deepEqual([code, details], [16, 'Jwt is expired']);
  await say(long);
});

for (const recheckStreams of [false, true]) {
  test(`an expired certificate makes no more calls, with recheckStreams ${recheckStreams}`, async (t) => {
    const { ward } = await startWard(t, [allow({})], { recheckStreams });
    const svid = mesh.issue(idOf('front'), { notAfter: fromNow(5 * MINUTE) });
    const chat = await openChat(t, (await serveGrpc(ward)).port, svid);
    skipAhead(t, 6 * MINUTE);
    assert.equal((await chat.call()).code, 14);
    if (recheckStreams) assert.equal((await chat.status).code, 14);
    else await say(chat);
  });
}

test("a connection is asked to leave as its peer's certificate runs out", async (t) => {
  const { ward } = await startWard(t, [allow({})]);
  const port = await ward.listen(
    ward.httpServer((_, response) => response.end()),
    '127.0.0.1:0',
  );
  const svid = mesh.issue(idOf('front'), { notAfter: fromNow(5 * MINUTE) });
  skipAhead(t, 5 * MINUTE - 4000);
  const { session, send } = http2(t, port, svid);
  const told = once(session, 'goaway');
  assert.equal((await send()).status, 200);
  assert.equal((await told)[0], 0);
});

for (const method of ['unary', 'download']) {
  test(`a call to ${method} that is refused before its caller has finished never starts its handler`, async (t) => {
    const { ward, policy } = await startWard(t, [allow({})], { recheckStreams: true });
    const { port, reached } = await serveGrpc(ward);
    const { session, send } = http2(t, port);
    const headers = { ':method': 'POST', ':path': ECHO[method].path, 'content-type': 'application/grpc' };
    const stream = session.request(headers).on('error', () => {});
    await new Promise((sent) => stream.write('\0\0\0\0\x02{}', sent));
    await send();
    policy.set([allow(from('front'))]);
    assert.equal((await once(stream, 'response'))[0]['grpc-status'], '7');
    await closed(stream.end().resume());
    await send();
    assert.equal(reached.length, 0);
  });
}
