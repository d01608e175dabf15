import assert from 'node:assert/strict';
import { X509Certificate } from 'node:crypto';
import { cpSync, existsSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { citadel } from 'meshward';
import { StateStore } from '#dist/control-plane/state/store';
import { allowPaths, site, spawnPlane, startPlane } from '../support/control-plane.mjs';
import { scratchFolder } from '../support/scratch.mjs';
import { watching } from '../support/watching.mjs';
import { askForCertificate, followPolicy } from './clients.mjs';

const fixture = (name) => fileURLToPath(new URL(`fixtures/${name}`, import.meta.url));
const FORMAT_1 = readFileSync(fixture('throwaway-state-format-1/state.json'), 'utf8');
const storedRoots = (at) =>
  JSON.parse(readFileSync(at.path('state/state.json'))).state.signers.map(({ roots }) => roots);

test('opens state of format 1, and signs with its root', async (t) => {
  const at = site();
  cpSync(fixture('throwaway-state-format-1'), at.paths.state, { recursive: true });
  const root = new X509Certificate(readFileSync(at.roots));
  const plane = await startPlane(t, at);
  assert.equal(readFileSync(plane.roots, 'utf8'), String(root));
  assert.equal(readFileSync(plane.path('state/state.json'), 'utf8'), FORMAT_1);
  assert.ok((await askForCertificate(plane.client('orders'))).leaf.verify(root.publicKey));
  assert.equal(statSync(plane.path('state/state.json')).mode & 0o777, 0o600);
});

test('damaged state is an error, and is left as it is', async (t) => {
  const damages = [
    [{ 'state/state.json': '' }, /damaged/],
    [{ 'state/state.json': FORMAT_1.slice(0, -200) }, /damaged/],
    [{ 'state/state.json': FORMAT_1.replace('MII', 'MIJ') }, /checksum/],
    [{ 'state/state.json': FORMAT_1.replace('"format": 1', '"format": 2') }, /format 2, from a later release/],
    [{ 'state/root-cert.pem': 'a root' }, /missing/],
    [
      { 'state/state.json': FORMAT_1 },
      /for the trust domain "cluster.local"/,
      { trustDomain: 'a.example', entries: [] },
    ],
  ];
  for (const [files, message, config] of damages) {
    const at = site({ files, config });
    await assert.rejects(startPlane(t, at), { code: 'ERR_STATE_INVALID', message });
    const left = readdirSync(at.paths.state).map((name) => [
      `state/${name}`,
      readFileSync(join(at.paths.state, name), 'utf8'),
    ]);
    assert.deepEqual(Object.fromEntries(left), files);
  }
});

test('of several that open one folder together, at most one has it', async () => {
  const folder = join(scratchFolder(), 'a-long-name'.repeat(10));
  const tries = await Promise.allSettled([1, 2, 3, 4].map(() => StateStore.open(folder)));
  const [held, ...others] = tries.filter(({ value }) => value);
  assert.deepEqual(others, []);
  for (const { reason } of tries.filter(({ reason }) => reason)) assert.equal(reason.code, 'ERR_STATE_LOCKED');
  held?.value.close();
  (await StateStore.open(folder)).close();
});

test('killed at each step of its first start, it comes back with the same root or none yet', async (t) => {
  const outcomes = [];
  for (let step = 1; ; step++) {
    const at = site({ policies: null });
    const dying = spawnPlane(t, at, { nodeFlags: ['--require', fixture('die-at-step.cjs')], env: { DIE_AT: step } });
    if (await dying.ready) break;
    assert.equal(await dying.ended, 'SIGKILL');
    const before = existsSync(at.path('state/state.json')) && storedRoots(at);
    outcomes.push(before ? 'same' : 'none');
    assert.ok(before || !existsSync(at.roots));
    const plane = await startPlane(t, at);
    assert.deepEqual([(await askForCertificate(plane.client('orders'))).roots], before || storedRoots(at));
  }
  assert.deepEqual([...new Set(outcomes)], ['none', 'same']);
});

test('a second process is refused; after a kill, workloads recover unaided', async (t) => {
  const at = site();
  const first = spawnPlane(t, at);
  const address = await first.ready;
  assert.match(first.output.stdout, /^listening on 127\.0\.0\.1:\d+\nstatus at http:\/\/127\.0\.0\.1:\d+\/status\n$/);
  const second = spawnPlane(t, at);
  assert.equal(await second.ended, 2);
  assert.match(second.output.stderr, /another control plane is using/);

  const identity = watching(t, citadel({ ...at.client(address, 'orders'), keyType: 'p256', lifetimeSeconds: 4 }));
  const policy = followPolicy(t, at.client(address, 'orders'));
  const [{ bundles }] = await Promise.all([identity.next(), policy.next()]);
  await first.stop();
  const killedAt = Date.now();
  rmSync(at.roots);
  at.setPolicies(allowPaths('orders', '/edited-while-down'));
  const third = spawnPlane(t, at, { listen: address });
  assert.equal(await third.ready, address);
  await policy.next();
  const renewed = await identity.next(({ notAfter }) => notAfter > killedAt + 4000);
  assert.equal(String(renewed.bundles[0].x509Roots), String(bundles[0].x509Roots));
  assert.equal(await third.stop('SIGTERM'), 0);
  assert.deepEqual(readdirSync(at.paths.state).sort(), ['root-cert.pem', 'state.json']);
});

test('the command refuses broken policy or a busy port at its start, and takes another name', async (t) => {
  const at = site();
  const named = spawnPlane(t, at, { flags: ['--server-name', 'ca.example', '--server-name', '127.0.0.1'] });
  const client = at.client(await named.ready, 'orders');
  await askForCertificate({ ...client, serverName: 'ca.example' });
  await assert.rejects(askForCertificate(client), /altnames/);

  const broken = site();
  writeFileSync(broken.path('policies/all.yaml'), 'kind: [');
  const failures = [
    [spawnPlane(t, broken), /all\.yaml:1/],
    [spawnPlane(t, site(), { listen: client.address }), /cannot listen on .*address already in use/],
  ];
  for (const [{ ended, output }, message] of failures) {
    assert.equal(await ended, 2);
    assert.match(output.stderr, message);
  }
});

test('with --json the command prints its addresses and its log as JSON', async (t) => {
  const at = site();
  const plane = spawnPlane(t, at, { flags: ['--json'] });
  await plane.ready;
  const { grpc, status } = JSON.parse(plane.output.stdout);
  const { leaf } = await askForCertificate(at.client(grpc, 'orders'));
  assert.equal((await (await fetch(`http://${status}/status`)).json()).certificates.length, 1);
  assert.equal(await plane.stop('SIGINT'), 0);
  const { time, level, message } = JSON.parse(plane.output.stderr.trim().split('\n').at(-1));
  assert.deepEqual([new Date(time).toISOString(), level], [time, 'info']);
  assert.match(message, new RegExp(`^issued spiffe://cluster.local/ns/shop/sa/orders .*${leaf.serialNumber}`));
});
