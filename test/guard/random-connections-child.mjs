// The servers of random-connections.test.mjs. Their timers run only when the parent says so.
import { subscribe } from 'node:diagnostics_channel';
import { setTimeout as sleep } from 'node:timers/promises';
import { ECHO } from '../support/callers.mjs';
import { installClock } from '../support/clock.mjs';
import { allow, deny, paths, startWard } from '../support/ward.mjs';
import { perform } from './habits.mjs';

const { svid } = JSON.parse(process.argv[2]);
const { ward, heard } = await startWard({ after() {} }, [allow({}), deny(paths('/denied'))], { svid });
const clock = installClock();

let collectsAtClose = false;
const held = new Set();
const counts = { accepted: 0, handled: 0 };
subscribe('net.server.socket', ({ socket }) => {
  const entry = { localPort: socket.localPort, remotePort: socket.remotePort };
  counts.accepted++;
  held.add(entry);
  socket.once('close', () => {
    held.delete(entry);
    if (collectsAtClose) globalThis.gc();
  });
});

let habits = [];
const http = ward.httpServer(
  (request, response) => {
    counts.handled++;
    perform(habits[request.headers['x-habit']] ?? habits[0], request, response);
  },
  // Node keeps these deadlines by a clock of its own.
  { requestTimeout: 500, headersTimeout: 500, connectionsCheckingInterval: 100 },
);
// As a listener does with a path that is not its own.
http.on('upgrade', () => counts.handled++);

const grpc = ward.grpcServer();
const counted = (handler) => (call, done) => handler(call, done, counts.handled++);
grpc.addService(ECHO, {
  unary: counted((_, done) => setImmediate(done, null, {})),
  upload: counted((call, done) => call.resume().on('end', () => done(null, {}))),
  download: counted((call) => call.write('x'.repeat(200_000), () => call.end())),
  chat: counted((call) => call.on('data', (message) => call.write(message)).on('end', () => call.end())),
});

process.on('disconnect', () => process.exit());
process.on('message', async (order) => {
  habits = order.habits ?? habits;
  collectsAtClose = order.collectsAtClose ?? collectsAtClose;
  // Real time too must pass, for handlers, sockets and Node's own deadlines.
  for (const [ms, realMs] of order.steps ?? []) {
    if (held.size > 0) await sleep(realMs);
    await clock.advance(ms, () => held.size === 0);
  }
  // Node checks a session's accounts when it is collected, and aborts if they are wrong.
  if (order.steps) globalThis.gc();
  process.send({ ...counts, held: [...held], connections: ward.status().connections, faults: heard.fault.map(String) });
});
process.send({ http: await ward.listen(http, '127.0.0.1:0'), grpc: await ward.listen(grpc, '127.0.0.1:0') });
