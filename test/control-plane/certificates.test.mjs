import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { status } from '@grpc/grpc-js';
import { entry, platform, site, startPlane } from '../support/control-plane.mjs';
import { authority, newKey, openssl, withoutOpenssl } from '../support/pki.mjs';
import { makeIssuer, nowSeconds, serveKeys } from '../support/tokens.mjs';
import { askForCertificate, CSR } from './clients.mjs';

const ORDERS = 'URI:spiffe://cluster.local/ns/shop/sa/orders';
const INTERMEDIATE = { cert: 'ca.pem', key: 'ca.key', roots: 'roots.pem' };

const filesOf = ({ chain, key, roots }) => ({ 'ca.pem': chain, 'ca.key': key, 'roots.pem': roots });
const secondsLeft = ({ leaf }) => (Date.parse(leaf.validTo) - Date.now()) / 1000;

const SIGNERS = {
  'a P-256 root': () => ({}),
  'an RSA root': () => ({ config: { ca: { keyType: 'rsa' } } }),
  'an intermediate made by OpenSSL': () => ({
    config: { ca: { intermediate: INTERMEDIATE } },
    files: filesOf(authority({ maker: 'openssl' }).intermediate().intermediate({ keyType: 'rsa' })),
  }),
};

for (const [name, options] of Object.entries(SIGNERS)) {
  test(`openssl verifies what ${name} signs, whose names are not the CSR's`, { skip: withoutOpenssl }, async (t) => {
    const plane = await startPlane(t, site(options()));
    for (const keyType of ['rsa', 'p256']) {
      const names = ['-subj', '/CN=admin', '-addext', 'subjectAltName=URI:spiffe://cluster.local/admin,DNS:istiod'];
      const csr = openssl(['req', '-new', '-key', 'key', ...names], { key: newKey(keyType) });
      const { leaf, chain, roots } = await askForCertificate(plane.client('orders'), { csr });
      assert.deepEqual([leaf.subjectAltName, leaf.subject, leaf.ca], [ORDERS, undefined, false]);
      assert.equal(roots, readFileSync(plane.roots, 'utf8'));
      for (const purpose of ['sslclient', 'sslserver']) {
        const flags = ['-x509_strict', '-purpose', purpose, '-CAfile', 'roots', '-untrusted', 'chain'];
        assert.equal(
          openssl(['verify', ...flags, 'leaf'], { roots, chain: chain.join(''), leaf: chain[0] }),
          'leaf: OK\n',
        );
      }
      await plane.logged(new RegExp(`issued spiffe://cluster.local/ns/shop/sa/orders .* ${leaf.serialNumber}`));
    }
  });
}

test('only a good token that one entry selects earns a certificate', async (t) => {
  const other = await makeIssuer({ issuer: 'https://other.example' });
  const forger = await makeIssuer({ issuer: platform.issuer, kid: platform.jwk.kid });
  const issuers = [
    { issuer: platform.issuer, audiences: ['istio-ca'], jwksUri: (await serveKeys(t, platform)).jwksUri },
    { issuer: other.issuer, audiences: ['istio-ca'], jwks: other.jwks },
  ];
  const nested = { ...entry('shop', 'pod'), selectors: { iss: platform.issuer, k8s: { pod: 'p1', ready: true } } };
  const plane = await startPlane(t, site({ config: { issuers, entries: [entry('shop', 'orders'), nested] } }));
  const k8s = { pod: 'p1', ready: true };
  const { UNAUTHENTICATED, PERMISSION_DENIED } = status;
  const refusals = [
    [{ ...plane.client('orders'), token: undefined }, UNAUTHENTICATED, /no bearer token/],
    [{ ...plane.client('orders'), token: { token: () => 'a.b' } }, UNAUTHENTICATED, /Jwt/],
    [plane.client('orders', forger), UNAUTHENTICATED, /verification fails/],
    [plane.client({ sub: 'orders', iss: 'https://nobody.example' }), UNAUTHENTICATED, /not listed/],
    [plane.client({ sub: 'orders', iss: platform.issuer }, other), UNAUTHENTICATED, /Jwks/],
    [plane.client({ sub: 'orders', aud: 'web' }), UNAUTHENTICATED, /Audiences/],
    [plane.client({ sub: 'orders', aud: 'https://istio-ca/' }), UNAUTHENTICATED, /"aud" is not spelt/],
    [plane.client({ sub: 'orders', exp: nowSeconds() - 600 }), UNAUTHENTICATED, /expired/],
    [plane.client({ sub: 'orders', exp: undefined }), UNAUTHENTICATED, /"exp"/],
    [plane.client('orders', other), PERMISSION_DENIED, /no entry/],
    [plane.client('orders\ninfo: issued \ud800'), PERMISSION_DENIED, /no entry/],
    [plane.client({ k8s: { ...k8s, ready: 'true' } }), PERMISSION_DENIED, /no entry/],
    [plane.client({ sub: 'orders', k8s }), PERMISSION_DENIED, /more than one entry/],
  ];
  for (const [client, status, message] of refusals)
    await assert.rejects(askForCertificate(client), { status, message });
  assert.deepEqual((await plane.status()).certificates, []);
  assert.doesNotMatch(plane.lines.join(' '), /\n|eyJ/);
  assert.equal((await askForCertificate(plane.client('orders'))).leaf.subjectAltName, ORDERS);
  assert.equal((await askForCertificate(plane.client({ k8s }))).leaf.subjectAltName, `URI:${nested.spiffeId}`);
});

test('checks the CSR, caps the lifetime and limits the rate of each identity', async (t) => {
  const plane = await startPlane(t, site({ config: { ca: { certificateLifetime: '1h', signingsPerMinute: 3 } } }));
  const der = Buffer.from(CSR.replace(/-----.*-----/g, ''), 'base64');
  der[der.length - 1] ^= 1;
  const forged = CSR.replace(/(?<=-----\n)[^-]+/, `${der.toString('base64')}\n`);
  for (const [csr, message] of [
    [forged, /signature is wrong/],
    ['', /empty/],
  ]) {
    await assert.rejects(askForCertificate(plane.client('billing'), { csr }), {
      status: status.INVALID_ARGUMENT,
      message,
    });
  }
  for (const [validityDuration, granted] of [
    ['0', 3600],
    ['600', 600],
    ['9223372036854775807', 3600],
  ]) {
    const left = secondsLeft(await askForCertificate(plane.client('orders'), { validityDuration }));
    assert.ok(left <= granted && left > granted - 30, `${left} s for ${validityDuration}`);
  }
  await assert.rejects(askForCertificate(plane.client('orders')), { status: status.RESOURCE_EXHAUSTED });
  const { leaf } = await askForCertificate(plane.client('billing'));
  const { serial, notAfter } = (await plane.status()).certificates.find(({ spiffeId }) => spiffeId.endsWith('billing'));
  assert.deepEqual([serial, Date.parse(notAfter)], [leaf.serialNumber, Date.parse(leaf.validTo)]);
});

test('refuses an intermediate that cannot sign, and follows one that is renewed', async (t) => {
  const root = authority();
  const [first, second] = [root.intermediate(), root.intermediate()];
  const plane = await startPlane(t, site({ config: { ca: { intermediate: INTERMEDIATE } }, files: filesOf(first) }));
  const leaf = root.issue('spiffe://cluster.local/a');
  const edits = [
    [{ ...second, key: first.key }, /does not go with the key/],
    [{ ...second, roots: authority().roots }, /leads to none of its roots/],
    [{ ...leaf, chain: leaf.cert }, /is not a CA/],
  ];
  const install = (ca) => Object.entries(filesOf(ca)).map(([name, pem]) => plane.replace(name, pem));
  for (const [ca, message] of edits) {
    install(ca);
    await plane.logged(message);
    assert.equal((await askForCertificate(plane.client('orders'))).chain[1], first.cert);
  }
  plane.lines.length = 0;
  install(second);
  await plane.logged(/takes over/);
  assert.equal((await askForCertificate(plane.client('orders'))).chain[1], second.cert);
});

test('an intermediate signs until a higher rootGeneration replaces it', async (t) => {
  const own = authority().intermediate();
  const plane = await startPlane(t, site({ config: { ca: { intermediate: INTERMEDIATE } }, files: filesOf(own) }));
  plane.setConfig({ ca: {} });
  await plane.logged(/the config is in force/);
  assert.equal((await askForCertificate(plane.client('orders'))).chain[1], own.cert);
  plane.lines.length = 0;
  plane.setConfig({ ca: { rootGeneration: 2 } });
  await plane.logged(/takes over/);
  assert.deepEqual(
    (await plane.status()).signers.map(({ signing }) => signing),
    [true, false],
  );
});
