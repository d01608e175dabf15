import assert from 'node:assert/strict';
import { createServer } from 'node:http';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { serve } from '../support/serve.mjs';
import { makeIssuer, serveKeys } from '../support/tokens.mjs';
import { eventually } from '../support/wait.mjs';
import { PLACEHOLDERS } from './placeholders.mjs';
import { keySet, NO_KEY, remote, verifierIn, verifying } from './verifying.mjs';

const [old, next] = await Promise.all([makeIssuer(), makeIssuer()]);
const [oldToken, nextToken] = await Promise.all([old.sign(), next.sign()]);
const FETCH_FAILED = 'Jwks remote fetch is failed';
const QUICK = { refreshMs: 20, firstRetryMs: 10, longestRetryMs: 20 };

async function start(t, times) {
  const endpoint = await serveKeys(t, old);
  const all = verifying(t, remote(endpoint.jwksUri), times);
  // A token by an unknown key waits for the first fetch, and leaves nothing in the cache.
  await all.verdictOf(nextToken);
  return { endpoint, ...all };
}

test('calls that arrive before the keys share the first fetch', async (t) => {
  const endpoint = await serveKeys(t, old);
  const { verdictOf } = verifying(t, remote(endpoint.jwksUri));
  assert.deepEqual(await Promise.all(Array(50).fill(oldToken).map(verdictOf)), Array(50).fill(true));
  assert.deepEqual(endpoint.requests, ['/jwks']);
});

test('discovery finds the keys from the issuer', async (t) => {
  const endpoint = await serveKeys(t, old);
  const { store } = verifying(t, { kind: 'inline', jwks: next.jwks });
  const issuer = `${endpoint.url}/`;
  const { verdictOf } = verifierIn(store, { kind: 'discovery', timeoutMs: 20_000 }, { issuer });
  assert.equal(await verdictOf(await old.sign({ iss: issuer })), true);
  assert.deepEqual(endpoint.requests, ['/.well-known/openid-configuration', '/jwks']);
});

test('a token with a new kid fetches the keys at once', async (t) => {
  const { endpoint, verdictOf } = await start(t);
  endpoint.jwks = keySet(old.jwk, next.jwk);
  assert.equal(await verdictOf(nextToken), true);
});

test('made-up kids cause one fetch in each interval', async (t) => {
  const { endpoint, verdictOf } = await start(t, { refetchMs: 600_000 });
  for (let kid = 0; kid < 30; kid++) assert.equal(await verdictOf(await old.sign({}, { kid: `${kid}` })), NO_KEY);
  assert.equal(endpoint.requests.length, 2);
});

test('a bad signature under a known kid causes no fetch', async (t) => {
  const { endpoint, verdictOf } = await start(t);
  assert.equal(await verdictOf(await next.sign({}, { kid: old.jwk.kid })), 'Jwt verification fails');
  assert.equal(endpoint.requests.length, 1);
});

for (const [name, jwks, refusal] of [
  ['removed', next.jwks, NO_KEY],
  ['replaced under its kid', keySet({ ...next.jwk, kid: old.jwk.kid }), 'Jwt verification fails'],
  ['the last, and removed', keySet(), "Jwks doesn't have any valid public key"],
  [
    'the last for signatures, and removed',
    keySet({ ...next.jwk, use: 'enc', alg: 'ECDH-ES' }),
    "Jwks doesn't have any valid public key",
  ],
]) {
  test(`a cached token stops working when its key is ${name}`, async (t) => {
    const { endpoint, verifier, verdictOf } = await start(t, QUICK);
    assert.equal(await verdictOf(oldToken), true);
    assert.equal(verifier.verify(oldToken).ok, true, 'it is cached');
    endpoint.jwks = jwks;
    await eventually(async () => (await verdictOf(oldToken)) === refusal);
  });
}

for (const [name, change, cause] of [
  ['an error status', { status: 503 }, /HTTP status 503/],
  ['an error page', { jwks: '<html>' }, /is not JSON/],
  ['an empty reply', { jwks: '' }, /is empty/],
  ['another JSON document', { jwks: '{"error":"busy"}' }, /has no "keys" list/],
  ['a key without a coordinate', { jwks: keySet({ ...next.jwk, y: undefined }) }, /no key that can verify/],
  ['a key off its curve', { jwks: keySet({ ...next.jwk, y: next.jwk.x }) }, /no key that can verify/],
  ['a key of an unknown type', { jwks: keySet({ ...next.jwk, kty: 'ec' }) }, /no key that can verify/],
  ['a key with a misspelt alg', { jwks: keySet({ ...next.jwk, alg: 'RSA256' }) }, /no key that can verify/],
  ['entries that are no keys', { jwks: keySet(null, 7, {}) }, /no key that can verify/],
  ['a certificate that is cut short', { jwks: '{"a":"-----BEGIN CERTIFICATE-----\\nMII"}' }, /no key that can verify/],
  ['a modulus that is cut short', { jwks: keySet({ kty: 'RSA', e: 'AQAB', n: '_'.repeat(200) }) }, /no key that can/],
  ["istiod's placeholder", { jwks: keySet(PLACEHOLDERS[0]) }, /placeholder/],
  ['a reply over the limit', { jwks: next.jwks + ' '.repeat(2 ** 20) }, /over 1048576 bytes/],
]) {
  test(`the last keys serve through ${name}, which is reported once`, async (t) => {
    const { endpoint, errors, verdictOf } = await start(t, QUICK);
    Object.assign(endpoint, change, { requests: [] });
    await eventually(() => endpoint.requests.length > 3);
    assert.equal(await verdictOf(oldToken), true);
    assert.equal(errors.length, 1);
    assert.match(errors[0].message, cause);
  });
}

for (const [name, change] of [
  ['an outage', { status: 500 }],
  ['a malformed set', { jwks: keySet({}) }],
]) {
  test(`keys are dropped once ${name} has lasted too long`, async (t) => {
    const { endpoint, verdictOf } = await start(t, { ...QUICK, staleMs: 50 });
    assert.equal(await verdictOf(oldToken), true);
    Object.assign(endpoint, change);
    await eventually(async () => (await verdictOf(oldToken)) !== true);
  });
}

test('a failed first fetch is retried without any call', async (t) => {
  const endpoint = Object.assign(await serveKeys(t, old), { status: 500 });
  const { verdictOf } = verifying(t, remote(endpoint.jwksUri), { refetchMs: 600_000 });
  assert.equal(await verdictOf(oldToken), FETCH_FAILED);
  Object.assign(endpoint, { status: 200, requests: [] });
  await eventually(() => endpoint.requests.length > 0);
  assert.equal(await verdictOf(oldToken), true);
});

test('a silent key server costs a call no more than the timeout', async (t) => {
  const port = await serve(t, createServer());
  const { errors, verdictOf } = verifying(t, remote(`http://127.0.0.1:${port}/`, 50));
  assert.equal(await verdictOf(oldToken), FETCH_FAILED);
  assert.match(errors[0].message, /no whole reply within 50 ms/);
});

test('a new policy takes over the keys of the old one, even in an outage', async (t) => {
  const { endpoint, store, verifier } = await start(t);
  endpoint.status = 500;
  const successor = verifierIn(store, remote(endpoint.jwksUri, 9_000));
  verifier.close();
  assert.equal(await successor.verdictOf(oldToken), true);
  assert.equal(endpoint.requests.length, 1);
});

test('keys that no policy uses are fetched no more', async (t) => {
  const { endpoint, verifier } = await start(t, QUICK);
  verifier.close();
  await sleep(200);
  assert.equal(endpoint.requests.length, 1);
});

test('a broken key is reported once, and the others serve', async (t) => {
  const { endpoint, errors, verdictOf } = await start(t, QUICK);
  Object.assign(endpoint, { jwks: keySet(next.jwk, { ...old.jwk, x: '' }), requests: [] });
  await eventually(() => endpoint.requests.length > 3);
  assert.deepEqual([await verdictOf(nextToken), await verdictOf(oldToken)], [true, NO_KEY]);
  assert.equal(errors.length, 1);
  assert.match(errors[0].message, /key 2 of the JWKS is malformed/);
});

test('a token without a kid finds a new key behind more old ones than half the limit of checks', async (t) => {
  const endpoint = await serveKeys(t, { jwks: keySet(...Array(40).fill(old.jwk)) });
  const { verdictOf } = verifying(t, remote(endpoint.jwksUri));
  assert.equal(await verdictOf(oldToken), true);
  endpoint.jwks = keySet(...Array(40).fill(old.jwk), next.jwk);
  assert.equal(await verdictOf(await next.sign({}, { kid: undefined })), true);
});
