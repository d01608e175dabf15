// Whatever a caller sends, and whatever HTTP/1 habits the handler has, the process lives and the socket is let go.
import assert from 'node:assert/strict';
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { test } from 'node:test';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { runs } from '../engine/rule-sets.mjs';
import { closed, dial, ECHO } from '../support/callers.mjs';
import * as frames from '../support/frames.mjs';
import { eventually } from '../support/wait.mjs';
import { front, idOf, mesh } from '../support/ward.mjs';
import { habit } from './habits.mjs';

const { END_HEADERS, END_STREAM, PREFACE } = frames;
const BATCH = 250;
const HABITS = 40;
const MESSAGE = '\0\0\0\0\x02{}';

const weighted = (...pairs) => fc.oneof(...pairs.map(([weight, arbitrary]) => ({ weight, arbitrary })));
const path = fc.constantFrom('/denied', '/unknown', ...Object.values(ECHO).map((method) => method.path));
const habitNumber = fc.nat(HABITS - 1).map(String);
const code = fc.constantFrom(0, 0, 0, 1, 2, 7, 8, 11, 99);
const window = fc.constantFrom(0, 1, 65_535, 2 ** 30, 2 ** 31 - 1);
const junk = fc.uint8Array({ maxLength: 12 }).map((bytes) => Buffer.from(bytes).toString('latin1'));
const extraHeaders = fc.constantFrom(
  {},
  {},
  {},
  { ':method': 'HEAD' },
  { expect: '100-continue' },
  { 'content-length': '7' },
  { 'grpc-timeout': '1S' },
);

/** A frame is a function of the connection's state, so that most name a stream that exists. */
const onStream = (build, ...parts) =>
  fc.tuple(fc.constantFrom(0, 0, 0, 0, 2, 4), ...parts).map(
    ([back, ...values]) =>
      (state) =>
        build(Math.max(1, state.stream - back), ...values),
  );
const fixed = (arbitrary) => arbitrary.map((text) => () => text);
const openStream = fc
  .tuple(
    weighted([9, fc.constant(END_HEADERS)], [9, fc.constant(END_HEADERS | END_STREAM)], [1, fc.constant(0)]),
    path,
    habitNumber,
    extraHeaders,
  )
  .map(([flags, path, habit, more]) => (state) => {
    state.stream += 2;
    return frames.request(state.stream, flags, path, { 'content-type': 'application/grpc', 'x-habit': habit, ...more });
  });
const http2Frame = weighted(
  [6, openStream],
  [
    5,
    onStream(
      frames.data,
      fc.constantFrom(0, END_STREAM),
      fc.constantFrom('', MESSAGE, MESSAGE, MESSAGE.slice(0, 3), 'x'.repeat(16_000)),
    ),
  ],
  [5, onStream(frames.reset, code)],
  [4, fixed(code.map((code) => frames.goaway(0, code)))],
  [
    1,
    onStream(
      (stream, flags) => frames.headers(stream, flags | END_STREAM, { trailer: 'a' }),
      fc.constantFrom(0, END_HEADERS),
    ),
  ],
  [1, onStream(frames.windowUpdate, window)],
  [1, fixed(window.map((bytes) => frames.windowUpdate(0, bytes)))],
  [1, fixed(window.map((bytes) => frames.settings([frames.INITIAL_WINDOW_SIZE, bytes])))],
  [
    1,
    fixed(
      fc
        .tuple(fc.constantFrom(frames.TYPE.ping, frames.TYPE.settings), fc.nat(1))
        .map(([type, flags]) => frames.frame(type, flags, 0, type === frames.TYPE.ping ? '12345678' : '')),
    ),
  ],
  [
    1,
    onStream(
      (stream, type, flags, content) => frames.frame(type, flags, stream, content),
      fc.nat(11),
      fc.nat(255),
      junk,
    ),
  ],
  [1, fixed(junk)],
);
const http2Start = weighted(
  [6, fc.constant(PREFACE + frames.settings())],
  [2, fc.constant(PREFACE + frames.settings([frames.INITIAL_WINDOW_SIZE, 0]))],
  [2, fc.constant(PREFACE + frames.settings([frames.INITIAL_WINDOW_SIZE, 2 ** 30]) + frames.windowUpdate(0, 2 ** 30))],
  [1, fc.constant(PREFACE)],
);
const http1Part = (...more) =>
  fixed(
    weighted(
      [
        5,
        fc
          .tuple(
            path,
            habitNumber,
            fc.constantFrom(
              '',
              'content-length: 4\r\n',
              'transfer-encoding: chunked\r\n',
              'expect: 100-continue\r\ncontent-length: 4\r\n',
              'connection: close\r\n',
              ...more,
            ),
          )
          .map(([path, habit, lines]) => `POST ${path} HTTP/1.1\r\nhost: a\r\nx-habit: ${habit}\r\n${lines}\r\n`),
      ],
      [3, fc.constantFrom('body', '0\r\n\r\n', 'GET / HT')],
      [1, junk],
    ),
  );

/** Parts without a pause between them go in one write. */
const pause = fc.constantFrom('', '', '', '', 'turn', 'timer');
const partsOf = (start, part, opening = part) =>
  fc
    .tuple(start, fc.tuple(opening, pause), fc.array(fc.tuple(part, pause), { maxLength: 7, size: 'max' }))
    .map(([first, second, rest]) => {
      const state = { stream: -1 };
      return [
        { text: first, pause: '' },
        ...[second, ...rest].map(([build, pause]) => ({ text: build(state), pause })),
      ];
    });

const scriptOf = (endings, http1Lines) =>
  fc.record({
    server: fc.constantFrom('http', 'grpc'),
    mtls: fc.boolean(),
    reads: fc.boolean(),
    ending: fc.constantFrom(...endings),
    parts: weighted(
      [5, partsOf(http2Start, http2Frame, weighted([9, openStream], [1, http2Frame]))],
      [1, partsOf(fc.constant(''), http1Part(...http1Lines))],
    ),
  });

const SECONDS = Array.from({ length: 10 }, () => [1000, 100]);
const SILENCE = [...SECONDS, ...Array.from({ length: 8 }, () => [600_000, 100])];
const KINDS = [
  {
    name: 'a caller that has gone is let go within ten seconds',
    script: scriptOf(['close', 'reset'], ['connection: upgrade\r\nupgrade: websocket\r\n']),
    steps: SECONDS,
  },
  {
    // An upgraded connection whose peer stays is the listener's to end.
    name: 'a caller that falls silent is closed by some deadline',
    script: scriptOf(['halfClose', 'stay'], []),
    steps: SILENCE,
  },
];

/** Gives the socket, still open unless the script closes it. */
async function play({ server, mtls, reads, parts, ending }, ports) {
  const tcp = dial(ports[server], undefined, { allowHalfOpen: true, noDelay: true });
  await once(tcp, 'connect');
  const { localPort } = tcp;
  const socket = mtls ? dial(ports[server], front, { socket: tcp }) : tcp;
  if (mtls) await once(socket, 'secureConnect');
  if (reads) socket.resume();
  let unsent = '';
  for (const [at, { text, pause }] of parts.entries()) {
    unsent += text;
    if (!pause && at < parts.length - 1) continue;
    await Promise.race([new Promise((resolve) => socket.write(unsent, 'latin1', resolve)), closed(socket)]);
    unsent = '';
    if (pause) await (pause === 'turn' ? nextTurn() : sleep(5));
  }
  if (ending === 'halfClose') socket.end();
  if (ending === 'reset' && !tcp.destroyed) tcp.resetAndDestroy();
  if (ending === 'reset' || ending === 'close') socket.destroy();
  return { socket, localPort };
}

async function startServers(t) {
  const svid = mesh.issue(idOf('orders'));
  const child = fork(new URL('random-connections-child.mjs', import.meta.url), [JSON.stringify({ svid })], {
    silent: true,
    execArgv: ['--expose-gc'],
  });
  t.after(() => child.kill());
  let log = '';
  child.stderr.on('data', (chunk) => (log += chunk));
  const died = once(child, 'close').then(() => assert.fail(`the process ended:\n${log.slice(-2000)}`));
  died.catch(() => {});
  const answer = async () => (await Promise.race([died, once(child, 'message')]))[0];
  const ask = (order) => {
    child.send(order, () => {});
    return answer();
  };
  return { ports: await answer(), ask, died };
}

for (const { name, script, steps } of KINDS) {
  test(name, async (t) => {
    const { ports, ask, died } = await startServers(t);
    const { seed, numRuns } = runs(2 * BATCH);
    let last;
    for (let played = 0; played < numRuns; played += BATCH) {
      const sampling = { seed: seed * 1_000_003 + played, unbiased: true };
      const scripts = fc.sample(script, { ...sampling, numRuns: BATCH });
      const habits = fc.sample(habit, { ...sampling, numRuns: HABITS });
      await ask({ habits });
      const callers = await Promise.all(scripts.map((each) => play(each, ports))).catch((error) =>
        Promise.race([died, sleep(5000).then(() => Promise.reject(error))]),
      );
      await eventually(async () => (await ask({})).accepted === played + BATCH);
      last = await ask({ steps });
      for (const { socket } of callers) socket.destroy();

      const held = scripts.filter(({ server }, at) =>
        last.held.some(
          ({ localPort, remotePort }) => localPort === ports[server] && remotePort === callers[at].localPort,
        ),
      );
      const [shortest] = held.map((each) => JSON.stringify(each)).sort((a, b) => a.length - b.length);
      assert.equal(
        last.held.length,
        0,
        `${last.held.length} of ${BATCH} sockets are held, such as by ${shortest?.slice(0, 3000)}`,
      );
      assert.deepEqual([last.connections, last.faults], [0, []]);
    }
    assert.ok(last.handled > numRuns / 10, 'the sequences reach handlers');
    t.diagnostic(`${last.accepted} connections, ${last.handled} calls reached a handler`);
  });
}

test('a collection just after a session dies in the middle of its trailers does not end the process', async (t) => {
  const { ports, ask } = await startServers(t);
  await ask({ habits: [[{ name: 'afterBody', wait: 'none' }]], collectsAtClose: true });
  const call = frames.request(1, END_HEADERS, ECHO.upload.path, { 'content-type': 'application/grpc' });
  const text = PREFACE + frames.settings() + call + frames.headers(1, END_STREAM, { unfinished: 'trailer' });
  const scripts = ['http', 'grpc'].flatMap((server) =>
    [false, true, false, true].flatMap((mtls) =>
      ['', frames.goaway(0, 2)].map((more) => ({
        server,
        mtls,
        reads: true,
        ending: 'stay',
        parts: [{ text: text + more }],
      })),
    ),
  );
  const callers = await Promise.all(scripts.map((each) => play(each, ports)));
  t.after(() => callers.map(({ socket }) => socket.destroy()));
  await eventually(async () => (await ask({})).handled >= scripts.length / 2);
  assert.deepEqual((await ask({ steps: SILENCE })).held, []);
});
