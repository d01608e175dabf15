import assert from 'node:assert/strict';
import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { compile, identityFiles, policyFiles, Ward } from 'meshward';
import { grpcClient, http1, http2 } from '../support/callers.mjs';
import { textOf } from '../support/policies.mjs';
import { scratchFolder } from '../support/scratch.mjs';
import { makeIssuer } from '../support/tokens.mjs';
import { eventually } from '../support/wait.mjs';
import {
  allow,
  from,
  front,
  idOf,
  jwtRule,
  mesh,
  mtlsMode,
  paths,
  serveGrpc,
  serveHttp,
  stranger,
  WITH_TOKEN,
  WORKLOAD,
} from '../support/ward.mjs';

const QUICKLY = { settleMs: 5, pollMs: 50 };

/** A folder that is updated as the kubelet does it: by swapping the one link that all its files go through. */
function volume(files) {
  const folder = scratchFolder();
  let version = 0;
  const swap = (contents) => {
    mkdirSync(join(folder, `..${++version}`));
    for (const [name, text] of Object.entries(contents)) writeFileSync(join(folder, `..${version}`, name), text);
    symlinkSync(`..${version}`, join(folder, '..next'));
    renameSync(join(folder, '..next'), join(folder, '..data'));
    rmSync(join(folder, `..${version - 1}`), { recursive: true, force: true });
  };
  swap(files);
  for (const name of Object.keys(files)) symlinkSync(join('..data', name), join(folder, name));
  return { folder, swap };
}

function newSvid() {
  const { cert, key, roots } = mesh.issue(idOf('orders'));
  return { cert, key, roots };
}

async function startOnFiles(t, policyPath) {
  const secret = volume(newSvid());
  const [cert, key, roots] = ['cert', 'key', 'roots'].map((name) => join(secret.folder, name));
  const faults = [];
  const ward = await Ward.start({
    workload: WORKLOAD,
    policy: policyFiles(policyPath, QUICKLY),
    identity: identityFiles({ cert, key, roots, ...QUICKLY }),
    on: { fault: (error) => faults.push(error) },
  });
  t.after(() => ward.close({ graceMs: 0 }));
  return { ward, secret, faults };
}

test('through 50 rotations and 50 swaps, no allowed call fails and no denied call passes', async (t) => {
  const issuer = await makeIssuer();
  const version = (round) => ({
    'policy.yaml': textOf([
      mtlsMode('STRICT'),
      jwtRule(issuer),
      allow({ ...from('front'), ...paths('/always', '/test.Echo/*', `/round/${round}`) }),
    ]),
  });
  const config = volume(version(0));
  const { ward, secret, faults } = await startOnFiles(t, config.folder);
  const [http, grpc] = [await serveHttp(ward), await serveGrpc(ward)];
  const headers = { authorization: `Bearer ${await issuer.sign()}` };

  let running = true;
  const steadily = async (send, expected) => {
    const wrong = [];
    do {
      const { status, code = status } = await send();
      if (code !== expected) wrong.push(code);
      // Without a pause the callers would starve the file watchers.
      await sleep(15);
    } while (running);
    return wrong;
  };
  const [good, bad] = [front, stranger].map((svid) => ({
    ...http2(t, http.port, svid),
    ...grpcClient(t, grpc.port, svid),
  }));
  const callers = [
    steadily(() => good.call('unary', headers), 0),
    steadily(() => bad.call('unary', headers), 7),
    steadily(() => good.send('/never'), 403),
    steadily(() => http1(http.port, { svid: front, path: '/always' }), 200),
  ];
  try {
    for (let round = 1; round <= 50; round++) {
      const svid = newSvid();
      const applied = [once(ward, 'policy'), once(ward, 'identity')];
      secret.swap(svid);
      config.swap(version(round));
      await Promise.all(applied);
      assert.equal((await good.send(`/round/${round}`)).status, 200);
      assert.equal((await good.send(`/round/${round - 1}`)).status, 403);
      const { socket, session } = http2(t, http.port, front);
      await once(session, 'remoteSettings');
      assert.equal(socket.getPeerCertificate().fingerprint, new X509Certificate(svid.cert).fingerprint);
      session.close();
    }
  } finally {
    running = false;
  }
  assert.deepEqual(await Promise.all(callers), [[], [], [], []]);
  assert.ok(grpc.reached.length >= 50);
  assert.deepEqual(faults, []);
});

test("a broken, half-written, emptied or missing file keeps the last good policy, until an editor's save", async (t) => {
  const text = textOf([allow(from('front'))]);
  const file = join(scratchFolder({ 'policy.yaml': text }), 'policy.yaml');
  const { ward } = await startOnFiles(t, file);
  const { port } = await serveHttp(ward);
  const sessions = [front, stranger].map((svid) => http2(t, port, svid));
  const statuses = () => Promise.all(sessions.map(async ({ send }) => (await send()).status));
  const save = (content) => {
    writeFileSync(`${file}~`, content);
    renameSync(`${file}~`, file);
  };
  for (const damage of [
    () => save(text.replace('principals', 'principal')),
    () => save(text.slice(0, -20)),
    () => save(''),
    () => rmSync(file),
  ]) {
    const reported = once(ward, 'fault');
    damage();
    const [fault] = await reported;
    assert.match(fault.message, /policy\.yaml/);
    const { ready, policy } = ward.status();
    assert.deepEqual([ready, policy.revision, policy.error], [true, 1, fault]);
    assert.deepEqual(await statuses(), [200, 403]);
  }
  save(textOf([allow(from('stranger'))]));
  await once(ward, 'policy');
  assert.deepEqual([await statuses(), ward.status().policy.error], [[403, 200], undefined]);
});

test('a key that does not fit its certificate keeps the last good pair', async (t) => {
  const { ward, secret, faults } = await startOnFiles(t, scratchFolder({ 'p.yaml': textOf([mtlsMode('STRICT')]) }));
  const { port } = await serveHttp(ward);
  secret.swap({ ...newSvid(), key: front.key });
  await eventually(() => faults.length > 0);
  assert.deepEqual([ward.status().ready, ward.status().identity.revision], [true, 1]);
  assert.equal((await http1(port, { svid: front })).status, 200);
});

test('precompiled bytecode keeps its TLS mode and JWT rules', async (t) => {
  const issuer = await makeIssuer();
  const bytecode = compile(textOf([mtlsMode('STRICT'), jwtRule(issuer), allow(WITH_TOKEN)]), WORKLOAD);
  const { ward } = await startOnFiles(t, join(scratchFolder({ 'p.mwb': bytecode }), 'p.mwb'));
  const { port } = await serveHttp(ward);
  const token = await issuer.sign();
  for (const [svid, bearer, status] of [
    [front, token, 200],
    [front, 'junk', 401],
    [undefined, token, 'closed'],
  ]) {
    assert.equal((await http1(port, { svid, headers: { authorization: `Bearer ${bearer}` } })).status, status);
  }
});

test('a mistake in the files at the start rejects at once, with its place', async (t) => {
  const folder = scratchFolder({ 'p.yaml': textOf([allow({ form: [] })]) });
  await assert.rejects(startOnFiles(t, folder), { code: 'ERR_POLICY_INVALID', message: /p\.yaml:1:.*form/ });
});
