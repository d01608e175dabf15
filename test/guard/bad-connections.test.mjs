import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import fc from 'fast-check';
import { closed, dial, grpcClient, http1, http2 } from '../support/callers.mjs';
import { authorizationPolicy } from '../support/policies.mjs';
import { eventually } from '../support/wait.mjs';
import { allow, front, serveGrpc, serveHttp, startWard } from '../support/ward.mjs';

const PREFACE = 'PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n';
const SETTINGS = '\0\0\0\x04\0\0\0\0\0';
const HALF_A_HELLO = '\x16\x03\x01\x02\0\x01\0\x01\xfc\x03\x03';

const held = () => process.getActiveResourcesInfo().filter((kind) => /TCP|Timeout/.test(kind)).length;
const sending = (port, svid, text) => {
  const socket = dial(port, svid).resume();
  socket.write(text, 'latin1');
  return socket;
};

test('connections that fall silent at any stage are closed, and leave nothing behind', async (t) => {
  const { ward, heard } = await startWard(t, [allow({})], { handshakeTimeoutMs: 300 });
  const servers = [await serveHttp(ward), await serveGrpc(ward)];
  const before = held();
  const sockets = servers.flatMap(({ port }) => [
    sending(port, undefined, HALF_A_HELLO),
    ...['', 'PRI * HT', PREFACE, 'GET / HTTP/1.1\r\nhost'].flatMap((text) =>
      [undefined, front].map((svid) => sending(port, svid, text)),
    ),
  ]);
  await Promise.all(sockets.map(closed));
  await eventually(() => ward.status().connections === 0 && held() <= before);
  assert.equal(heard.connectionRefused.length, sockets.length);
  assert.match(heard.connectionRefused.at(-1).reason, /did not start within 300 ms/);
});

test('garbage and aborted handshakes disturb no other call, and leave nothing behind', async (t) => {
  const { ward, heard } = await startWard(t, [allow({})]);
  const [http, grpc] = [await serveHttp(ward), await serveGrpc(ward)];
  const [{ send }, { call }] = [http2(t, http.port, front), grpcClient(t, grpc.port, front)];
  const callBoth = async () => assert.deepEqual([(await send()).status, (await call()).code], [200, 0]);
  await callBoth();
  const before = held();

  const starts = ['', '\x16', HALF_A_HELLO, 'PRI * ', 'POST / HTTP/1.1\r\n'];
  const garbage = fc.sample(fc.uint8Array({ minLength: 1, maxLength: 300, size: 'max' }), { seed: 3, numRuns: 24 });
  for (const [round, bytes] of garbage.entries()) {
    const text = starts[round % starts.length] + Buffer.from(bytes).toString('latin1');
    const sockets = [http, grpc].flatMap(({ port }) => {
      const [reset, aborted] = [sending(port, undefined, text), dial(port)];
      reset.once('connect', () => setImmediate(() => reset.resetAndDestroy()));
      aborted.once('connect', () => {
        dial(port, front, { socket: aborted });
        setTimeout(() => aborted.destroyed || aborted.resetAndDestroy(), round % 6);
      });
      return [reset, aborted, sending(port, undefined, text).end(), sending(port, front, text).end()];
    });
    await Promise.all([callBoth(), ...sockets.map(closed)]);
  }
  await eventually(() => ward.status().connections === 2 && held() <= before);
  assert.deepEqual([http.reached.length, grpc.reached.length, heard.fault], [25, 25, []]);
});

test('a session that a protocol error has killed is closed, and a quiet one is not', async (t) => {
  const { ward } = await startWard(t, [allow({})], { handshakeTimeoutMs: 500 });
  const servers = [await serveHttp(ward), await serveGrpc(ward)];
  const quiet = http2(t, servers[0].port);
  const pinged = once(quiet.session, 'ping');
  const badFrames = ['\xff\xff\xff\x07\0\0\0\0\x01abc', '\0\0\x02\x01\x05\0\0\0\x01\xff\xff'];
  const sockets = servers.flatMap(({ port }) =>
    badFrames.flatMap((frame) => [undefined, front].map((svid) => sending(port, svid, PREFACE + SETTINGS + frame))),
  );
  await Promise.all([pinged, ...sockets.map(closed)]);
  assert.deepEqual([(await quiet.send()).status, ward.status().connections], [200, 1]);
});

test('a preface that arrives a byte at a time is still HTTP/2', async (t) => {
  const { ward } = await startWard(t, [allow({})]);
  const socket = dial((await serveGrpc(ward)).port, undefined, { noDelay: true });
  for (const byte of PREFACE + SETTINGS) await new Promise((resolve) => socket.write(byte, () => setTimeout(resolve)));
  const [frame] = await once(socket, 'data');
  assert.equal(frame[3], SETTINGS.charCodeAt(3));
  socket.destroy();
});

test('a connection that makes no calls is asked to leave, and closed if it does not', async (t) => {
  const { ward } = await startWard(t, [allow({})]);
  const { port } = await serveGrpc(ward);
  t.mock.timers.enable({ apis: ['setTimeout'] });
  const idle = dial(port, undefined, { allowHalfOpen: true });
  t.after(() => idle.destroy());
  idle.write(PREFACE + SETTINGS);
  await once(idle, 'data');
  const { send, session } = http2(t, port);
  await send();
  t.mock.timers.tick(30 * 60_000);
  await once(idle.resume(), 'end');
  await send();
  assert.deepEqual([ward.status().connections, session.closed], [2, false]);
  t.mock.timers.tick(30_000);
  assert.equal(ward.status().connections, 1);
});

test('a caller that leaves while its call waits reaches no handler', async (t) => {
  const answers = [];
  const providers = { held: () => new Promise((resolve) => answers.push(resolve)) };
  const custom = authorizationPolicy({ action: 'CUSTOM', provider: { name: 'held' }, rules: [{}] });
  const { ward, heard } = await startWard(t, [custom], { providers, providerTimeoutMs: 60_000 });
  const { port, reached } = await serveHttp(ward);
  const one = sending(port, front, 'GET /left HTTP/1.1\r\nhost: a\r\n\r\n');
  const { session } = http2(t, port, front);
  const two = session.request({ ':path': '/left' });
  await eventually(() => answers.length === 2);
  one.destroy();
  two.close(8);
  await eventually(() => ward.status().connections === 1);
  for (const _ of [1, 2]) await new Promise((resolve) => session.ping(resolve));

  const stayed = http1(port, { path: '/stayed' });
  await eventually(() => answers.length === 3);
  for (const answer of answers) answer(true);
  await stayed;
  assert.deepEqual([reached, heard.fault], [['/stayed'], []]);
});
