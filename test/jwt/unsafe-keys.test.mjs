import assert from 'node:assert/strict';
import { createPrivateKey, createPublicKey, generateKeyPairSync } from 'node:crypto';
import { test } from 'node:test';
import { SignJWT } from 'jose';
import forge from 'node-forge';
import { authority, newKey } from '../support/pki.mjs';
import { makeIssuer, serveKeys } from '../support/tokens.mjs';
import { PLACEHOLDERS } from './placeholders.mjs';
import { inline, keySet, remote, verifying } from './verifying.mjs';

const good = await makeIssuer({ alg: 'RS256' });
const [published] = PLACEHOLDERS;
const withZeros = (text) => Buffer.concat([Buffer.alloc(3), Buffer.from(text, 'base64url')]).toString('base64url');

function certificateOf(jwk) {
  const certificate = forge.pki.createCertificate();
  const pem = createPublicKey({ key: jwk, format: 'jwk' }).export({ type: 'spki', format: 'pem' });
  certificate.publicKey = forge.pki.publicKeyFromPem(pem);
  certificate.sign(forge.pki.privateKeyFromPem(newKey('rsa')));
  return forge.pki.certificateToPem(certificate);
}

/** Counts the signature checks. No test holds a placeholder's private key, but a key that is never tried signs nothing. */
function countChecks(t) {
  const { mock } = t.mock.method(crypto.subtle, 'verify');
  return () => mock.callCount();
}

/** A token with a signature as long as the key's. */
async function tokenFor({ n }) {
  const signature = Buffer.alloc(Buffer.byteLength(n, 'base64url'), 1).toString('base64url');
  return (await good.sign({}, { kid: undefined })).split('.').with(2, signature).join('.');
}

for (const [name, jwks, key = published] of [
  ...PLACEHOLDERS.map((one, place) => [`version ${place + 1}`, keySet(one), one]),
  ['private members', keySet({ ...published, d: 'AQ', p: 'AQ', q: 'AQ' })],
  ['a kid and an alg', keySet({ ...published, kid: 'a', alg: 'RS256', use: 'sig' })],
  ['leading zeros', keySet({ ...published, n: withZeros(published.n), e: withZeros('AQAB') })],
  ['padding', keySet({ ...published, n: `${published.n}==` })],
  ['other spare bits', keySet({ ...published, n: `${published.n.slice(0, -1)}x` })],
  ['a line break', keySet({ ...published, n: published.n.replace(/.{64}/, '$&\n') })],
  ['another exponent', keySet({ ...published, e: 'Aw' })],
  ['a certificate', JSON.stringify({ a: certificateOf(published) })],
]) {
  for (const place of ['inline', 'fetched']) {
    test(`istiod's placeholder is never tried, and is a fault: ${name}, ${place}`, async (t) => {
      const keys = place === 'inline' ? inline({ jwks }) : remote((await serveKeys(t, { jwks })).jwksUri);
      const { errors, verdictOf } = verifying(t, keys);
      const checks = countChecks(t);
      assert.equal(await verdictOf(await tokenFor(key)), 'Jwt verification fails');
      assert.equal(checks(), 0);
      assert.equal(errors.length, 1);
      assert.match(errors[0].message, /key 1 of the JWKS is the placeholder/);
    });
  }
}

test('a key beside the placeholder still serves', async (t) => {
  const { verdictOf } = verifying(t, inline({ jwks: keySet(published, good.jwk) }));
  const checks = countChecks(t);
  assert.equal(await verdictOf(await good.sign({}, { kid: undefined })), true);
  assert.equal(checks(), 1);
});

function withPrivateHalf(alg, ...how) {
  const { privateKey } = generateKeyPairSync(...how);
  return [alg, keySet(privateKey.export({ format: 'jwk' })), privateKey];
}

const { cert, key } = authority();
for (const [alg, jwks, privateKey] of [
  withPrivateHalf('RS256', 'rsa', { modulusLength: 2048 }),
  withPrivateHalf('ES384', 'ec', { namedCurve: 'P-384' }),
  withPrivateHalf('EdDSA', 'ed25519'),
  ['ES256', JSON.stringify({ a: cert + key }), createPrivateKey(key)],
]) {
  test(`an ${alg} key that comes with its private half serves, with one warning`, async (t) => {
    const token = await new SignJWT({}).setProtectedHeader({ alg }).sign(privateKey);
    const endpoint = await serveKeys(t, { jwks });
    for (const keys of [inline({ jwks }), remote(endpoint.jwksUri)]) {
      const warnings = [];
      const { errors, verdictOf } = verifying(t, keys, { onWarning: ({ message }) => warnings.push(message) });
      assert.equal(await verdictOf(token), true);
      // This one causes another fetch.
      assert.notEqual(await verdictOf(await good.sign()), true);
      assert.deepEqual([errors.length, warnings.length], [0, 1]);
      assert.match(warnings[0], /^issuer "": key 1 of the JWKS comes with its private key[ a-z,;]*$/);
    }
  });
}

test('an HMAC secret is warned of only when it is fetched', async (t) => {
  const issuer = await makeIssuer({ alg: 'HS256' });
  const warnings = [];
  for (const [keys, count] of [
    [inline(issuer), 0],
    [remote((await serveKeys(t, issuer)).jwksUri), 1],
  ]) {
    const { verdictOf } = verifying(t, keys, { onWarning: (warning) => warnings.push(warning) });
    assert.deepEqual([await verdictOf(await issuer.sign()), warnings.length], [true, count]);
  }
});
