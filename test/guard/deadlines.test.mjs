import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { closed, dial, ECHO, grpcClient, http2 } from '../support/callers.mjs';
import { installClock } from '../support/clock.mjs';
import * as frames from '../support/frames.mjs';
import { eventually } from '../support/wait.mjs';
import { allow, deny, front, paths, serveGrpc, serveHttp, startWard } from '../support/ward.mjs';

const { ACK, END_HEADERS, END_STREAM, PREFACE, TYPE } = frames;
const MINUTE = 60_000;
const WHOLE = END_HEADERS | END_STREAM;
const NO_WINDOW = frames.settings([frames.INITIAL_WINDOW_SIZE, 0]);
const WIDE_WINDOW = frames.settings([frames.INITIAL_WINDOW_SIZE, 2 ** 30]) + frames.windowUpdate(0, 2 ** 30);
const UPGRADE = 'GET / HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n';

/** A Ward on a clock of the test's own, with an HTTP server whose calls the test answers. */
async function setUp(t) {
  const clock = installClock();
  t.after(clock.restore);
  const { ward, heard } = await startWard(t, [allow({}), deny(paths('/denied'))]);
  const calls = [];
  const server = ward.httpServer((request, response) => calls.push({ request, response }));
  server.on('upgrade', (request, socket) => calls.push({ request, socket }));
  const port = await ward.listen(server, '127.0.0.1:0');
  const isEmpty = () => ward.status().connections === 0;
  return {
    ...{ clock, ward, heard, server, port, isEmpty },
    nextCall: () => eventually(() => calls.shift()),
    send(text, svid) {
      const socket = dial(port, svid, { allowHalfOpen: true }).setNoDelay();
      t.after(() => socket.destroy());
      socket.write(text, 'latin1');
      return socket;
    },
    /** The socket is open for `least` ms from now, and closed after `most`. */
    async closesBetween(least, most) {
      await clock.advance(least);
      assert.ok(!isEmpty(), `it is open after ${least} ms`);
      await clock.advance(most - least, isEmpty);
      assert.ok(isEmpty(), `it is closed after ${most} ms`);
    },
  };
}

/** Acknowledges what a healthy peer does, and gives the frames that arrive. */
function answering(socket) {
  const received = [];
  frames.onFrames(socket, (frame) => {
    received.push(frame);
    if (frame.flags & ACK) return;
    if (frame.type === TYPE.ping) socket.write(frames.frame(TYPE.ping, ACK, 0, frame.content), 'latin1');
    if (frame.type === TYPE.settings) socket.write(frames.frame(TYPE.settings, ACK, 0), 'latin1');
  });
  return received;
}

test('a call, its reset and GOAWAY in one write leave no socket behind', async (t) => {
  const { ward } = await startWard(t, [allow({}), deny(paths('/denied'))]);
  const servers = [await serveHttp(ward), await serveGrpc(ward)];
  const sockets = servers.flatMap(({ port }) =>
    [undefined, front].flatMap((svid) =>
      ['/denied', '/unknown', ECHO.unary.path].flatMap((path) =>
        [END_HEADERS, WHOLE].map((flags) => {
          const call = frames.request(1, flags, path, { 'content-type': 'application/grpc' });
          const text = PREFACE + frames.settings() + call + frames.reset(1, 0) + frames.goaway(0, 0);
          const socket = dial(port, svid).once('data', () => socket.destroy());
          socket.write(text, 'latin1');
          return socket;
        }),
      ),
    ),
  );
  t.after(() => sockets.map((socket) => socket.destroy()));
  await eventually(() => sockets.every(({ destroyed }) => destroyed) && ward.status().connections === 0);
});

test('a handler hears that its call was reset without an error, and the connection serves on', async (t) => {
  const { send, nextCall, clock } = await setUp(t);
  const socket = send(PREFACE + NO_WINDOW + frames.request(1, WHOLE, '/'));
  answering(socket);
  const { response } = await nextCall();
  let isClosed = false;
  response.on('close', () => (isClosed = true)).end('unsent');
  socket.write(frames.reset(1, 0) + frames.request(3, WHOLE, '/next'), 'latin1');
  assert.equal((await nextCall()).request.url, '/next');
  await clock.advance(2000);
  assert.ok(isClosed);
});

test('a protocol error after GOAWAY closes a connection that still has a call', async (t) => {
  const { send, nextCall, clock, server, closesBetween } = await setUp(t);
  const socket = send(PREFACE + frames.settings() + frames.request(1, WHOLE, '/'), front);
  answering(socket);
  await nextCall();
  server.close();
  await clock.advance(30_000);
  socket.write(frames.data(0, 0, 'x'), 'latin1');
  await closesBetween(0, 5000);
});

test('a refusal that gets no window is reset', async (t) => {
  const { send, clock } = await setUp(t);
  const received = answering(send(PREFACE + NO_WINDOW + frames.request(1, END_HEADERS, '/denied')));
  await eventually(() => received.some(({ type }) => type === TYPE.headers));
  await clock.advance(31_000);
  await eventually(() => received.some(({ type }) => type === TYPE.reset));
});

for (const [state, text, act] of [
  ['gives no window', NO_WINDOW + frames.request(1, WHOLE, '/'), ({ response }) => response.write('a')],
  [
    'never ends a request that was answered',
    frames.settings() + frames.request(1, END_HEADERS, '/'),
    ({ request, response }) => response.end('a', () => request.resume()),
  ],
]) {
  test(`a peer that ${state} is closed, though it sends PINGs`, async (t) => {
    const { send, nextCall, closesBetween } = await setUp(t);
    const socket = send(PREFACE + text);
    answering(socket);
    const call = await nextCall();
    call.request.resume();
    act(call);
    const pings = setInterval(() => socket.writable && socket.write(frames.frame(TYPE.ping, 0, 0, '12345678')), 10_000);
    await closesBetween(14 * MINUTE, 17 * MINUTE);
    clearInterval(pings);
  });
}

for (const [protocol, text] of [
  ['HTTP/1.1', 'GET / HTTP/1.1\r\nhost: a\r\n\r\n'],
  ['HTTP/2', PREFACE + WIDE_WINDOW + frames.request(1, WHOLE, '/')],
  ['an upgraded connection', UPGRADE],
]) {
  test(`a peer that does not read ${protocol} is closed`, async (t) => {
    const { send, nextCall, closesBetween, heard } = await setUp(t);
    send(text, front);
    const { response, socket } = await nextCall();
    (response ?? socket).write(Buffer.alloc(32 << 20));
    await closesBetween(14 * MINUTE, 32 * MINUTE);
    assert.match(heard.connectionRefused[0].reason, /stalled for 15 minutes/);
  });
}

test('a peer that stops in the middle of a frame is closed, though it has a call open', async (t) => {
  const { send, nextCall, closesBetween } = await setUp(t);
  send(
    PREFACE + frames.settings() + frames.request(1, END_HEADERS, '/') + frames.data(1, 0, 'body').slice(0, -1),
  ).resume();
  await nextCall();
  await closesBetween(14 * MINUTE, 16 * MINUTE);
});

test('an upgraded connection that its peer has ended is closed once nothing is sent on it', async (t) => {
  const { send, nextCall, clock, closesBetween } = await setUp(t);
  send(`${UPGRADE}unread`).resume().end();
  const { socket } = await nextCall();
  for (let round = 0; round < 20; round++) {
    socket.write('more');
    await clock.advance(3000);
  }
  await closesBetween(0, 6000);
});

test('calls that are quiet for hours, or read slowly, run to their end', async (t) => {
  const { ward, port, send, nextCall, clock } = await setUp(t);
  const chat = grpcClient(t, (await serveGrpc(ward)).port, front).open();
  chat.stream.write({});
  await eventually(() => chat.replies.length === 1);
  const quiet = http2(t, port, front).send();
  const { response } = await nextCall();
  const plain = send('GET / HTTP/1.1\r\nhost: a\r\n\r\n');
  const events = await nextCall();
  const upgraded = send(UPGRADE);
  const tunnel = await nextCall();
  const slow = send(PREFACE + NO_WINDOW + frames.windowUpdate(0, 2 ** 30) + frames.request(1, WHOLE, '/'));
  const received = answering(slow);
  const rounds = 9;
  (await nextCall()).response.end(Buffer.alloc(rounds * 20_000));
  for (let round = 0; round < rounds; round++) {
    await clock.advance(10 * MINUTE);
    slow.write(frames.windowUpdate(1, 20_000), 'latin1');
  }
  const downloaded = () =>
    received.reduce((sum, { type, content }) => sum + (type === TYPE.data ? content.length : 0), 0);
  await eventually(() => downloaded() === rounds * 20_000);
  response.end('late');
  events.response.end('late');
  tunnel.socket.write('late');
  chat.stream.end({});
  for (const [bytes] of await Promise.all([once(plain, 'data'), once(upgraded, 'data')]))
    assert.match(String(bytes), /late$/);
  assert.deepEqual([(await quiet).text, (await chat.status).code], ['late', 0]);
});

test('a handler that answers first still gets the whole body of a caller that is leaving', async (t) => {
  const { port, nextCall, clock } = await setUp(t);
  const { session, send } = http2(t, port);
  const answer = send('/', { ':method': 'POST' }, 'x'.repeat(1000));
  const { request, response } = await nextCall();
  request.stream.pause();
  response.end('accepted');
  await answer;
  session.close();
  await clock.advance(2000);
  let length = 0;
  request.on('data', (chunk) => (length += chunk.length));
  await once(request, 'end');
  assert.equal(length, 1000);
  await closed(session);
});
