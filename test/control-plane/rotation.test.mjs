import assert from 'node:assert/strict';
import { createPublicKey } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { bundleEndpoint, citadel } from 'meshward';
import { Authority } from '#dist/control-plane/ca/authority';
import { Log } from '#dist/control-plane/log';
import { StateStore } from '#dist/control-plane/state/store';
import { TrustStore } from '#dist/spiffe/trust-store';
import { entry, site, startPlane } from '../support/control-plane.mjs';
import { authority, certificatesIn, newKey } from '../support/pki.mjs';
import { scratchFolder } from '../support/scratch.mjs';
import { eventually } from '../support/wait.mjs';
import { watching } from '../support/watching.mjs';
import { askForCertificate, followPolicy } from './clients.mjs';

const HOUR = 3_600_000;

test('through a rotation and restarts, every live certificate is trusted by the holder of every other', async (t) => {
  t.mock.timers.enable({ apis: ['Date'], now: Date.now() });
  const store = await StateStore.open(scratchFolder());
  t.after(() => store.close());
  const request = { publicKey: createPublicKey(newKey()), spiffeId: 'spiffe://a.example/w', lifetimeMs: 4 * HOUR };
  const settings = { keyType: 'p256', rootLifetimeMs: 100 * HOUR, certificateLifetimeMs: 4 * HOUR };
  const issued = [];
  const story = [];
  for (let hour = 0; hour < 11; hour++, t.mock.timers.tick(HOUR)) {
    const ca = new Authority(store, 'a.example', new Log(() => {}));
    ca.apply(await ca.plan({ ...settings, rootGeneration: hour === 0 ? 1 : 2 }));
    issued.push({ leaf: ca.issue(request)[0], roots: ca.roots });
    const live = issued.slice(-4);
    assert.ok(live.every(({ leaf }) => live.every(({ roots }) => roots.some((root) => leaf.verify(root.publicKey)))));
    story.push(`${ca.roots.length}${issued[hour].leaf.issuer === issued[0].leaf.issuer ? 'old' : 'new'}${ca.sequence}`);
  }
  assert.equal(story.join(' '), '1old1 2old2 2old2 2old2 2old2 2new2 2new2 2new2 2new2 1new3 1new3');
});

test('a running control plane rotates its root, and the certificate that it shows', async (t) => {
  const plane = await startPlane(t);
  const old = readFileSync(plane.roots, 'utf8');
  plane.setConfig({ ca: { rootGeneration: 2, rotationOverlap: '500ms' } });
  await plane.logged(/retired/);
  const [root, ...others] = certificatesIn(readFileSync(plane.roots, 'utf8'));
  assert.deepEqual([String(root) === old, others], [false, []]);
  const { leaf } = await eventually(() => askForCertificate(plane.client('orders')).catch(() => {}));
  assert.ok(leaf.verify(root.publicKey));
});

test("federatesWith gives a workload a partner's roots, for the partner's IDs alone", async (t) => {
  const trustDomain = 'partner.example';
  const partner = await startPlane(
    t,
    site({ config: { trustDomain, entries: [entry('web', 'front', { trustDomain })] } }),
  );
  const endpoint = {
    trustDomain,
    url: `https://${partner.addresses.bundle}/`,
    profile: 'https_spiffe',
    endpointId: `spiffe://${trustDomain}/meshward/control-plane`,
    roots: partner.roots,
  };
  const [served] = await watching(t, bundleEndpoint(endpoint)).next();
  assert.equal(served.x509Roots.join(''), readFileSync(partner.roots, 'utf8'));

  const rogue = authority();
  const federation = [
    endpoint,
    { trustDomain: 'rogue.example', file: 'rogue.pem' },
    { trustDomain: 'late.example', file: 'no.pem' },
  ];
  const entries = [
    entry('shop', 'orders', { federatesWith: [trustDomain, 'rogue.example'] }),
    entry('shop', 'billing', { federatesWith: ['late.example'] }),
  ];
  const plane = await startPlane(t, site({ config: { federation, entries }, files: { 'rogue.pem': rogue.roots } }));
  const identityOf = (at, name) => watching(t, citadel({ ...at.client(name), keyType: 'p256' })).next();
  const [orders, billing, front] = await Promise.all([
    identityOf(plane, 'orders'),
    identityOf(plane, 'billing'),
    identityOf(partner, 'front'),
  ]);
  const verify = (own, pem) =>
    String(new TrustStore(own.bundles, own).verifyPeer(certificatesIn(pem), { role: 'client' }).id);
  assert.equal(verify(orders, front.certificateChain), front.spiffeId);
  assert.equal(verify(orders, billing.certificateChain), billing.spiffeId);
  assert.throws(() => verify(billing, front.certificateChain), /not vouched for/);
  for (const { spiffeId } of [billing, front]) {
    assert.throws(() => verify(orders, rogue.issue(spiffeId).cert), /not vouched for/);
  }
  assert.ok(billing.notAfter - Date.now() <= 120_000, 'it soon asks again for the roots that it lacks');
  assert.equal(certificatesIn((await askForCertificate(plane.client('orders'))).roots).length, 1);

  const { chains } = await followPolicy(t, plane.client('orders')).next();
  assert.deepEqual(
    chains[0].acceptedPeers.map(({ text }) => text),
    ['spiffe://cluster.local/', 'spiffe://partner.example/', 'spiffe://rogue.example/'],
  );
});
