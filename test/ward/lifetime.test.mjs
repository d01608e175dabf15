import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { test } from 'node:test';
import { Ward } from 'meshward';
import { withPodWorkload } from '#dist/ward/pod-workload';
import { dial, grpcClient, http1, http2 } from '../support/callers.mjs';
import { identityPaths } from '../support/pki.mjs';
import { textOf } from '../support/policies.mjs';
import { scratchFolder } from '../support/scratch.mjs';
import { eventually } from '../support/wait.mjs';
import {
  allow,
  front,
  identityOf,
  idOf,
  manualSource,
  mesh,
  mtlsMode,
  serveGrpc,
  serveHttp,
  snapshotOf,
  startWard,
} from '../support/ward.mjs';

test('start gives up in time, says what it waited for and why, and closes its sources', async () => {
  const policy = { description: 'config from istiod' };
  policy.watch = (_, subscriber) => {
    subscriber.error(new Error('connection refused'));
    return { close: async () => Object.assign(policy, { closed: true }) };
  };
  const identity = Object.assign(manualSource(), { description: 'a certificate' });
  const options = { policy, identity, trust: manualSource([]), startTimeoutMs: 30, on: { fault() {} } };
  await assert.rejects(Ward.start(options), {
    code: 'ERR_START_TIMEOUT',
    message:
      'gave up after 30 ms of waiting for a certificate (it has reported no fault), ' +
      'and for config from istiod (connection refused)',
  });
  assert.deepEqual([policy.closed, identity.closed], [true, true]);
});

test('start outlasts a fault, and can be aborted', async (t) => {
  const [policy, identity] = [manualSource(undefined, snapshotOf), manualSource(front, identityOf)];
  const starting = Ward.start({ policy, identity, on: { fault() {} } });
  policy.fail(new Error('not yet'));
  policy.set([allow({})]);
  const ward = await starting;
  t.after(() => ward.close());
  assert.equal(ward.status().ready, true);

  const controller = new AbortController();
  const aborted = Ward.start({ policy: manualSource(), identity: false, signal: controller.signal });
  controller.abort();
  await assert.rejects(aborted, { name: 'AbortError' });
});

for (const [options, message] of [
  [{ recheckStream: true }, /recheckStream/],
  [{ policy: 'policies/' }, /policy.*policyFiles/],
  [{ identity: { cert: 'a' } }, /identity/],
  [{ workload: { namespce: 'shop' } }, /namespce/],
  [{ workload: { labels: new Map([['app', 'a']]) } }, /labels/],
  [{ providers: { opa: 'http://opa' } }, /providers/],
  [{ trustedProxies: ['10.0.0.0/33'] }, /10\.0\.0\.0\/33/],
  [{ startTimeoutMs: 0 }, /startTimeoutMs/],
  [{ on: { decisions() {} } }, /decisions/],
]) {
  test(`start refuses an option that matches ${message}`, async () => {
    const sources = { policy: manualSource(), identity: false };
    await assert.rejects(Ward.start({ ...sources, ...options }), { code: 'ERR_OPTION_INVALID', message });
  });
}

test("the workload is the pod's, unless the application names one", () => {
  const folder = scratchFolder({ labels: 'app="orders"\r\na.io/b=""', namespace: 'shop\n', bad: 'app=orders' });
  const files = { labels: join(folder, 'labels'), namespace: join(folder, 'namespace') };
  const labels = { app: 'orders', 'a.io/b': '' };
  assert.deepEqual(withPodWorkload({}, {}, files), { namespace: 'shop', labels });
  assert.deepEqual(withPodWorkload({}, { POD_NAMESPACE: 'web' }, files), { namespace: 'web', labels });
  assert.deepEqual(withPodWorkload({ namespace: 'own' }, {}, files), { namespace: 'own' });
  assert.deepEqual(withPodWorkload({}, {}, { ...files, labels: join(folder, 'none') }), {});
  assert.throws(() => withPodWorkload({}, {}, { ...files, labels: join(folder, 'bad') }), /bad:1/);
});

test('without an identity only plaintext is served, and a STRICT port says so', async (t) => {
  const { ward, policy, heard } = await startWard(t, [mtlsMode('STRICT')], { identity: false });
  const { port } = await serveHttp(ward);
  assert.match(heard.warning[0].message, /STRICT, and there is no identity/);
  assert.deepEqual([ward.status().ready, (await http1(port)).status], [false, 'closed']);
  policy.set([mtlsMode('PERMISSIVE')]);
  assert.deepEqual([(await http1(port)).status, (await http1(port, { svid: front })).status], [200, 'closed']);
});

test('listen refuses a bad address, and a closed Ward refuses everything', async (t) => {
  const { ward } = await startWard(t, [allow({})]);
  const server = ward.httpServer();
  for (const address of ['8080', 8080, '127.0.0.1', '127.0.0.1:70000', '::1:80']) {
    await assert.rejects(ward.listen(server, address), { code: 'ERR_OPTION_INVALID' });
  }
  await ward.close();
  await assert.rejects(ward.listen(server, '127.0.0.1:0'), { code: 'ERR_CLOSED' });
  assert.throws(() => ward.grpcServer(), { code: 'ERR_CLOSED' });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => server.close());
  assert.equal((await http1(server.address().port)).status, 'closed');
});

test('close lets open calls finish, and takes no new ones', async (t) => {
  const { ward } = await startWard(t, [allow({})]);
  const waiting = [];
  const server = ward.httpServer((_, response) => waiting.push(response));
  const [port, grpc] = [await ward.listen(server, '127.0.0.1:0'), await serveGrpc(ward)];
  const chat = grpcClient(t, grpc.port, front).open();
  const answers = [http1(port, { svid: front }), http2(t, port, front).send()];
  await eventually(() => waiting.length === 2 && grpc.reached.length === 1);

  const closing = ward.close({ graceMs: 600_000 });
  assert.equal((await http1(port)).status, 'closed');
  for (const response of waiting) response.end('done');
  chat.stream.end({});
  for (const { text } of await Promise.all(answers)) assert.equal(text, 'done');
  assert.equal((await chat.status).code, 0);
  await closing;
});

test('after close the process exits by itself, whatever its callers hold open', async (t) => {
  const program = `
    import { once } from 'node:events';
    import { identityFiles, policyFiles, Ward } from 'meshward';
    const [folder, paths] = JSON.parse(process.argv[1]);
    const options = { recheckStreams: true, handshakeTimeoutMs: 1e6 };
    const ward = await Ward.start({ policy: policyFiles(folder), identity: identityFiles(paths), ...options });
    const servers = [ward.httpServer((_, response) => response.write('begun')), ward.grpcServer()];
    console.log(JSON.stringify(await Promise.all(servers.map((server) => ward.listen(server, '127.0.0.1:0')))));
    await once(process.stdin.resume(), 'end');
    await ward.close({ graceMs: 50 });`;
  const files = [scratchFolder({ 'p.yaml': textOf([allow({})]) }), identityPaths(mesh.issue(idOf('orders')))];
  const args = ['--input-type=module', '-e', program, JSON.stringify(files)];
  const child = spawn(process.execPath, args, { stdio: ['pipe', 'pipe', 'inherit'] });
  t.after(() => child.kill());
  const [http, grpc] = JSON.parse(await once(createInterface(child.stdout), 'line'));

  for (const port of [http, grpc]) {
    for (const svid of [undefined, front]) {
      const silent = dial(port, svid, { allowHalfOpen: true });
      t.after(() => silent.destroy());
    }
  }
  const stream = http2(t, http, front).session.request({ ':path': '/' });
  await once(
    stream.on('error', () => {}),
    'data',
  );
  assert.equal((await grpcClient(t, grpc, front).call()).code, 12);
  child.stdin.end();
  assert.deepEqual(await once(child, 'exit'), [0, null]);
});
