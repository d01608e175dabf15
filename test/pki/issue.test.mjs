import assert from 'node:assert/strict';
import { createPrivateKey, createPublicKey } from 'node:crypto';
import { describe, test } from 'node:test';
import { createCsr, publicKeyOfCsr } from '#dist/pki/csr';
import { issueLeaf, issueRoot, signCertificate } from '#dist/pki/issue';
import { generateKey } from '#dist/pki/keys';
import { KeyUsage } from '#dist/spiffe/der';
import { formatPem } from '#dist/spiffe/pem';
import { newKey, openssl, withoutOpenssl } from '../support/pki.mjs';

const ID = 'spiffe://home.example/orders';
const DAY = 86_400_000;
const key = createPrivateKey(newKey());
const publicKey = createPublicKey(key);
const caRequest = async (type, lifetimeMs) => ({
  key: await generateKey(type),
  trustDomain: 'home.example',
  lifetimeMs,
});

/** A CA under `root`, such as users bring. */
function issueIntermediate(root, { key, lifetimeMs }) {
  const period = { notBefore: new Date(Date.now() - DAY), notAfter: new Date(Date.now() + lifetimeMs) };
  const names = { subject: { commonName: 'middle' }, uris: [], hosts: [] };
  const template = { key, ...names, ...period, isCa: true, keyUsage: KeyUsage.keyCertSign, purposes: [] };
  return { certificate: signCertificate(template, root), key };
}

describe('held against openssl', { skip: withoutOpenssl }, () => {
  const csrBy = (settings) => openssl(`req -new -nodes -keyout key -subj /CN=admin -newkey ${settings}`.split(' '));

  for (const type of ['rsa', 'p256']) {
    test(`it accepts our ${type} chain by its strict rules, with a root that outlives 2049`, async () => {
      const root = issueRoot(await caRequest(type, 40 * 365 * DAY));
      const middle = issueIntermediate(root, await caRequest(type, 2 * DAY));
      const leaf = issueLeaf(middle, { publicKey, spiffeId: ID, hosts: ['a.test', '::1'], lifetimeMs: DAY });
      const files = { root: String(root.certificate), middle: String(middle.certificate), leaf: String(leaf) };
      for (const use of ['sslclient', 'sslserver -verify_hostname a.test -verify_ip ::1']) {
        const command = `verify -x509_strict -CAfile root -untrusted middle -purpose ${use} leaf`;
        assert.equal(openssl(command.split(' '), files), 'leaf: OK\n');
      }
    });

    test(`it certifies the key in our ${type} signing request`, async () => {
      const own = await generateKey(type);
      const files = {
        csr: createCsr(own),
        ca: openssl('req -x509 -newkey ed25519 -nodes -keyout - -subj /CN=ca'.split(' ')),
      };
      const cert = openssl('x509 -req -in csr -CA ca -CAkey ca -set_serial 1'.split(' '), files);
      assert.ok(createPublicKey(cert).equals(createPublicKey(own)));
    });
  }

  test('we take the key from its signing requests, unless the key or the hash is weak', () => {
    for (const settings of ['rsa:2048 -sha512', 'ec -pkeyopt ec_paramgen_curve:P-384 -newhdr']) {
      const csr = csrBy(settings);
      assert.ok(publicKeyOfCsr(csr).equals(createPublicKey(openssl('req -in csr -noout -pubkey'.split(' '), { csr }))));
    }
    assert.throws(() => publicKeyOfCsr(csrBy('rsa:1024')), /its key must be/);
    assert.throws(() => publicKeyOfCsr(csrBy('ec -pkeyopt ec_paramgen_curve:secp256k1')), /its key must be/);
    assert.throws(() => publicKeyOfCsr(csrBy('ec -pkeyopt ec_paramgen_curve:P-256 -sha1')), /must be signed with/);
  });
});

test('a signing request that is altered, doubled or too long is refused', () => {
  const csr = createCsr(key);
  const der = Buffer.from(csr.replace(/-----.*-----/g, ''), 'base64');
  der[der.length - 1] ^= 1;
  for (const [input, message] of [
    [formatPem('CERTIFICATE REQUEST', der), /signature is wrong/],
    [csr + csr, /must be one PEM/],
    [csr.padEnd(20_000), /longer than/],
  ]) {
    assert.throws(() => publicKeyOfCsr(input), { code: 'ERR_SVID_INVALID', message });
  }
});

test('a leaf never outlives its issuer, and needs a sound name and lifetime', async () => {
  const root = issueRoot(await caRequest('p256', DAY));
  const issue = (request) => issueLeaf(root, { publicKey, spiffeId: ID, lifetimeMs: 2 * DAY, ...request });
  assert.equal(issue().validTo, root.certificate.validTo);
  assert.throws(() => issue({ spiffeId: 'spiffe://home.example' }), /no path/);
  assert.throws(() => issue({ spiffeId: undefined }), /needs a SPIFFE ID or a host/);
  assert.throws(() => issue({ hosts: ['a, URI:b'] }), /not a DNS name/);
  assert.throws(() => issue({ lifetimeMs: 0 }), /positive/);
});
