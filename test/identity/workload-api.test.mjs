import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { status } from '@grpc/grpc-js';
import { exportJWK, generateKeyPair, SignJWT } from 'jose';
import { citadel, verifyJwtSvid, workloadApi } from 'meshward';
import { authority, BAD_LEAVES, MAKERS, withoutOpenssl } from '../support/pki.mjs';
import { watching } from '../support/watching.mjs';
import { admit, handshake } from './peers.mjs';
import { citadelServer, ORDERS, rootsOf, wire, workloadServer, x509Reply } from './servers.mjs';

const FRONT = 'spiffe://away.example/ns/web/sa/front';
const [home, away] = [authority(), authority()];
const own = home.issue(ORDERS);
const sending = (reply) => (call) => call.write(reply);
const refusing = (code) => (call) => call.emit('error', { code, details: 'refused' });

async function started(t, x509, options = {}) {
  const agent = await workloadServer(t, { x509 });
  const seen = watching(t, workloadApi({ address: agent.server.address, ...options }));
  return { agent, seen, push: (reply) => agent.calls.at(-1).write(reply) };
}

for (const { maker, skip } of MAKERS) {
  test(`an SVID made by ${maker} arrives with its intermediates and its domain's roots`, { skip }, async (t) => {
    const svid = authority({ maker }).intermediate().issue(ORDERS);
    const roots = authority({ maker }).cert + svid.roots;
    const identity = await (await started(t, sending(x509Reply([{ ...svid, roots }])))).seen.next();
    assert.deepEqual([identity.certificateChain, rootsOf(identity)], [svid.cert, { 'home.example': roots }]);
    assert.deepEqual(await handshake(identity, identity), [ORDERS, ORDERS]);
  });
}

test('the agent may be on TCP', async (t) => {
  const agent = await workloadServer(t, { x509: sending(x509Reply([own])) }, '127.0.0.1:0');
  const identity = await watching(t, workloadApi({ address: `tcp://${agent.server.address}` })).next();
  assert.equal(identity.spiffeId, ORDERS);
});

test('each message replaces all: federated bundles come, empty and go; a repeat is no update', async (t) => {
  const federated = { 'spiffe://away.example': away.roots, 'spiffe://third.example': authority().roots };
  const { seen, push } = await started(t, sending(x509Reply([own], { federated })));
  const identity = await seen.next();
  assert.equal(admit(identity, away.issue(FRONT)), FRONT);
  assert.throws(() => admit(identity, away.issue(ORDERS)), /not vouched for/);
  assert.throws(() => admit(identity, home.issue(FRONT)), /not vouched for/);

  push(x509Reply([own], { federated: Object.fromEntries(Object.entries(federated).reverse()) }));
  push(x509Reply([own], { federated: { 'spiffe://away.example': '' } }));
  assert.deepEqual(rootsOf(await seen.next()), { 'home.example': home.roots, 'away.example': '' });
  push(x509Reply([own]));
  assert.deepEqual(rootsOf(await seen.next()), { 'home.example': home.roots });
});

test('revocation lists apply', { skip: withoutOpenssl }, async (t) => {
  const peer = home.issue(ORDERS);
  const crls = [Buffer.from(home.revoke(peer).replace(/-----.*-----/g, ''), 'base64')];
  const identity = await (await started(t, sending(x509Reply([own], { crls })))).seen.next();
  assert.throws(() => admit(identity, peer), /has revoked/);
  assert.equal(admit(identity, own), ORDERS);
});

test('of several SVIDs we take the first, or the one with our ID or hint; its absence withdraws it', async (t) => {
  const other = { ...home.issue(`${ORDERS}-admin`), hint: 'internal' };
  const both = sending(x509Reply([own, other]));
  assert.equal((await (await started(t, both)).seen.next()).spiffeId, ORDERS);
  for (const choice of [{ spiffeId: other.spiffeId }, { hint: 'internal' }]) {
    const { seen, push } = await started(t, both, choice);
    assert.equal((await seen.next()).spiffeId, other.spiffeId);
    push(x509Reply([own]));
    assert.match((await seen.nextError()).message, /has no SVID for/);
    assert.equal(await seen.next(), undefined);
  }
});

test('a bad message is reported and changes nothing', async (t) => {
  const { seen, push } = await started(t, sending(x509Reply([own])));
  await seen.next();
  for (const [reply, reason] of [
    [x509Reply([]), /without an SVID/],
    [wire([1, wire([1, ORDERS])]), /x509_svid cannot be used: it is empty/],
    [wire([1, wire([2, Buffer.of(0x30, 0x82, 0x01)])]), /malformed/],
    [x509Reply([{ ...own, key: home.key }]), /does not match the private key/],
    [x509Reply([{ ...own, spiffeId: FRONT }]), /sent as .*front is for .*orders/],
    [x509Reply([{ ...own, roots: '' }]), /without a bundle/],
    [x509Reply([BAD_LEAVES['two URI SANs'](home, ORDERS)]), /2 URI SANs/],
    [x509Reply([own], { federated: { 'spiffe://Away': away.roots } }), /not a trust domain/],
    [x509Reply([own], { crls: ['x'.repeat(20e6)] }), /larger than/],
    [Buffer.of(0x0a, 0x7f), /INTERNAL/],
  ]) {
    push(reply);
    assert.match((await seen.nextError()).message, reason);
    assert.equal(seen.updates[1], undefined);
  }
  assert.ok(seen.updates.every((identity) => identity?.certificateChain === own.cert));
});

test('PERMISSION_DENIED withdraws the identity until the agent gives one again', async (t) => {
  const { agent, seen } = await started(t, sending(x509Reply([own])));
  await seen.next();
  refusing(status.PERMISSION_DENIED)(agent.calls[0]);
  assert.equal(await seen.next(), undefined);
  assert.equal((await seen.next()).spiffeId, ORDERS);
});

test('an agent that ends the stream or restarts withdraws nothing', async (t) => {
  const { agent, seen } = await started(t, sending(x509Reply([own])));
  await seen.next();
  const [second, third] = [home.issue(ORDERS), home.issue(ORDERS)];
  agent.x509 = sending(x509Reply([second]));
  agent.calls[0].end();
  assert.equal((await seen.next()).certificateChain, second.cert);
  agent.x509 = sending(x509Reply([third]));
  agent.server.stop();
  await seen.nextError();
  await agent.server.start();
  assert.equal((await seen.next()).certificateChain, third.cert);
});

test('INVALID_ARGUMENT is not retried', async (t) => {
  const { agent, seen } = await started(t, refusing(status.INVALID_ARGUMENT));
  assert.match((await seen.nextError()).message, /INVALID_ARGUMENT/);
  await sleep(500);
  assert.equal(agent.calls.length, 1);
});

test("a JWT-SVID verifies by the agent's bundles until they are withdrawn, and earns a certificate", async (t) => {
  const { privateKey, publicKey } = await generateKeyPair('ES256');
  const keys = JSON.stringify({ keys: [{ ...(await exportJWK(publicKey)), kid: 'one' }] });
  const token = await new SignJWT({ sub: ORDERS, aud: ['reports', 'ca'] })
    .setProtectedHeader({ alg: 'ES256', kid: 'one' })
    .setExpirationTime('5m')
    .sign(privateKey);
  const agent = await workloadServer(t, {
    jwtBundles: sending(wire([1, wire([1, 'spiffe://home.example'], [2, keys])])),
    jwtSvid: (_call, done) => done(null, wire([1, wire([1, ORDERS], [2, token])])),
  });
  const api = workloadApi({ address: agent.server.address, spiffeId: ORDERS });
  const source = api.jwtSvid(['reports', 'ca']);
  assert.equal(await source.token(), token);
  assert.deepEqual(agent.calls[0].request, { 1: ['reports', 'ca'], 2: [ORDERS] });

  const seen = watching(t, api.jwtBundles);
  assert.equal(String((await verifyJwtSvid(token, { audience: 'reports', bundles: await seen.next() })).id), ORDERS);
  refusing(status.PERMISSION_DENIED)(agent.calls[1]);
  assert.deepEqual(await seen.next(), []);

  const ca = await citadelServer(t, { token });
  const identity = await watching(t, citadel({ ...ca.options, tokenFile: undefined, token: source })).next();
  assert.equal(identity.spiffeId, ORDERS);

  agent.jwtSvid = (_call, done) => done({ code: status.PERMISSION_DENIED, details: 'no identity issued' });
  await assert.rejects(source.token(), { code: 'ERR_SOURCE_UNAVAILABLE', message: /no identity issued/ });
});
