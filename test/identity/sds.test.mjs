import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { test } from 'node:test';
import { sds } from 'meshward';
import { authority, BAD_LEAVES, MAKERS, withoutOpenssl } from '../support/pki.mjs';
import { eventually } from '../support/wait.mjs';
import { fileOf, watching } from '../support/watching.mjs';
import { admit, handshake } from './peers.mjs';
import { certificateSecret, domainsSecret, inline, ORDERS, rootsOf, rootsSecret, sdsServer } from './servers.mjs';

const FRONT = 'spiffe://away.example/ns/web/sa/front';
const home = authority();
const own = home.issue(ORDERS);

async function started(t, secrets = [certificateSecret(own), rootsSecret(own.roots)], options = {}) {
  const agent = await sdsServer(t, secrets);
  const seen = watching(t, sds({ address: agent.server.address, ...options }));
  const replyTo = (nonce) => eventually(() => agent.requests.find(({ responseNonce }) => responseNonce === nonce));
  return { agent, seen, replyTo };
}

for (const { maker, skip } of MAKERS) {
  test(`secrets made by ${maker} become an identity, and are acknowledged`, { skip }, async (t) => {
    const svid = authority({ maker }).intermediate().issue(ORDERS, { keyType: 'rsa' });
    const { agent, seen, replyTo } = await started(t, [certificateSecret(svid), rootsSecret(svid.roots)]);
    const identity = await seen.next();
    assert.equal(identity.certificateChain, svid.cert);
    assert.deepEqual(await handshake(identity, identity), [ORDERS, ORDERS]);
    const { versionInfo, errorDetail, resourceNames } = await replyTo('nonce 1');
    assert.deepEqual([versionInfo, errorDetail, resourceNames], ['1', undefined, ['default', 'ROOTCA']]);
    assert.ok(agent.requests[0].node.id);
  });
}

test('each secret may come alone; none serves before both have, and a repeat is no update', async (t) => {
  const { agent, seen, replyTo } = await started(t, [certificateSecret(own)]);
  await replyTo('nonce 1');
  assert.deepEqual(seen.updates, []);
  agent.push(rootsSecret(own.roots));
  await seen.next();
  await replyTo(agent.push(certificateSecret(own), rootsSecret(own.roots)));
  await replyTo(agent.push());
  assert.equal(seen.updates.length, 1);

  const next = authority().issue(ORDERS);
  agent.push(rootsSecret(own.roots + next.roots));
  assert.equal((await seen.next()).certificateChain, own.cert);
  agent.push(certificateSecret(next));
  const rotated = await seen.next();
  assert.deepEqual([rotated.certificateChain, rootsOf(rotated)], [next.cert, { flat: own.roots + next.roots }]);
});

test('a bad secret is NACKed with its reason, and changes nothing', async (t) => {
  const { agent, seen, replyTo } = await started(t);
  await seen.next();
  const withKey = (more) => ({
    name: 'default',
    tlsCertificate: { ...certificateSecret(own).tlsCertificate, ...more },
  });
  for (const [secrets, reason] of [
    [[withKey({ privateKey: inline(home.key) })], /secret default: .* does not match the private key/],
    [[withKey({ privateKey: { filename: fileOf(own.key) } })], /private_key must be given inline/],
    [[withKey({ password: inline('x') })], /password is not supported/],
    [[certificateSecret(BAD_LEAVES.expired(home, ORDERS))], /expired/],
    [[{ ...rootsSecret(own.roots), name: 'default' }], /holds no tls_certificate/],
    [[rootsSecret(own.roots, { verifyCertificateSpki: ['x'] })], /verify_certificate_spki is not supported/],
    [[rootsSecret(own.roots, { allowExpiredCertificate: true })], /allow_expired_certificate is not supported/],
    [[rootsSecret(own.roots, { customValidatorConfig: { name: 'x' } })], /validator without a type/],
    [[rootsSecret('x'.repeat(20e6))], /larger than/],
    [[certificateSecret(home.issue(ORDERS)), rootsSecret(' ')], /secret ROOTCA: .* empty/],
  ]) {
    const { versionInfo, errorDetail } = await replyTo(agent.push(...secrets));
    assert.equal(versionInfo, '1');
    assert.match(errorDetail.message, reason);
    assert.match((await seen.nextError()).message, reason);
  }
  assert.equal(seen.updates.length, 1);
  agent.push(rootsSecret(own.roots + authority().cert));
  assert.equal((await seen.next()).certificateChain, own.cert);
});

test("SPIRE is asked to keep trust domains apart, and one's root does not vouch for another", async (t) => {
  const away = authority();
  const all = domainsSecret('ALL', { 'home.example': home.roots, 'away.example': away.roots });
  const names = { certificateName: ORDERS, rootsName: 'ALL' };
  const { agent, seen } = await started(t, [certificateSecret(own, ORDERS), all], names);
  const identity = await seen.next();
  const { userAgentBuildVersion, metadata } = agent.requests[0].node;
  assert.deepEqual(userAgentBuildVersion.version, { majorNumber: 1, minorNumber: 18 });
  assert.equal(metadata.fields.disable_spiffe_cert_validation.boolValue, false);
  assert.equal(admit(identity, away.issue(FRONT)), FRONT);
  assert.throws(() => admit(identity, away.issue(ORDERS)), /not vouched for by home.example/);

  agent.push(domainsSecret('ALL', { 'home.example': home.roots }));
  assert.deepEqual(rootsOf(await seen.next()), { 'home.example': home.roots });
});

test('revocation lists come inline, or in a file that must be readable first', { skip: withoutOpenssl }, async (t) => {
  const peer = home.issue(ORDERS);
  const filename = `${fileOf('')}.crl`;
  const { agent, seen } = await started(t, [certificateSecret(own), rootsSecret(own.roots, { crl: { filename } })]);
  assert.match((await seen.nextError()).message, /cannot read .*\.crl/);
  assert.deepEqual(seen.updates, []);
  const nextAdmits = async () => admit(await seen.next(), peer);
  writeFileSync(filename, home.revoke(peer));
  await assert.rejects(nextAdmits, /has revoked/);
  agent.push(rootsSecret(own.roots));
  assert.equal(await nextAdmits(), ORDERS);
  agent.push(rootsSecret(own.roots, { crl: inline(home.revoke(peer)) }));
  await assert.rejects(nextAdmits, /has revoked/);
});

test('after the stream ends, and after the agent restarts, the next certificate arrives', async (t) => {
  const { agent, seen } = await started(t);
  await seen.next();
  const restart = async () => {
    agent.server.stop();
    await seen.nextError(({ message }) => /UNAVAILABLE/.test(message));
    await agent.server.start();
  };
  for (const interrupt of [() => agent.calls.at(-1).end(), restart]) {
    const next = home.issue(ORDERS);
    agent.secrets = [certificateSecret(next), rootsSecret(next.roots)];
    await interrupt();
    assert.equal((await seen.next()).certificateChain, next.cert);
  }
});
