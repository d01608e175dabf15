import assert from 'node:assert/strict';
import { test } from 'node:test';
import { exportJWK, generateKeyPair, SignJWT, UnsecuredJWT } from 'jose';
import { verifyJwtSvid } from 'meshward';

const ID = 'spiffe://home.example/orders';
const now = Math.floor(Date.now() / 1000);
const good = { sub: ID, aud: ['other', 'reports'], iat: now + 30, exp: now + 3600 };

async function signer(kid, alg = 'ES256') {
  const { privateKey, publicKey } = await generateKeyPair(alg);
  const sign = (claims, header, key = privateKey) =>
    new SignJWT({ ...good, ...claims }).setProtectedHeader({ alg, kid, ...header }).sign(key);
  return { sign, jwk: { ...(await exportJWK(publicKey)), kid } };
}

const [one, two, rsa, edwards, away] = await Promise.all([
  signer('one'),
  signer('two'),
  signer('rsa', 'PS256'),
  signer('edwards', 'EdDSA'),
  signer('one'),
]);
const bundles = [
  { trustDomain: 'home.example', x509Roots: [], jwtKeys: [one.jwk, two.jwk, rsa.jwk, edwards.jwk] },
  { trustDomain: 'away.example', x509Roots: [], jwtKeys: [away.jwk] },
  { x509Roots: [], jwtKeys: [away.jwk] },
];
const verify = async (token, options) => verifyJwtSvid(await token, { audience: 'reports', bundles, ...options });

test('a good token gives its ID, claims and expiry, whether or not it names its key', async () => {
  for (const token of [one.sign(), rsa.sign({}, { typ: 'JOSE' }), two.sign({}, { kid: undefined })]) {
    const { id, claims, expiresAt } = await verify(token);
    assert.deepEqual([String(id), claims, expiresAt], [ID, good, new Date(good.exp * 1000)]);
  }
});

for (const [name, token, message] of [
  ['expired', one.sign({ exp: now - 1 }), /"exp"/],
  ['without an expiry', one.sign({ exp: undefined }), /"exp"/],
  ['not yet valid', one.sign({ nbf: now + 3000 }), /"nbf"/],
  ['for another audience', one.sign({ aud: 'reports2' }), /"aud"/],
  ['for another audience, naming no key', two.sign({ aud: 'x' }, { kid: undefined }), /"aud"/],
  ['without an audience', one.sign({ aud: undefined }), /"aud"/],
  ['with an audience that is no string', one.sign({ aud: ['reports', 7] }), /only strings/],
  ['issued in the future', one.sign({ iat: now + 3000 }), /"iat"/],
  ['without a subject', one.sign({ sub: undefined }), /no "sub"/],
  ['for a whole trust domain', one.sign({ sub: 'spiffe://home.example' }), /no path/],
  ["signed by another domain's key", away.sign(), /signature/],
  ["signed by another domain's key, naming none", away.sign({}, { kid: undefined }), /signature/],
  ['of an unknown domain', away.sign({ sub: 'spiffe://third.example/a' }), /no JWT keys for third.example/],
  ['of another type', one.sign({}, { typ: 'at+jwt' }), /"typ"/],
  ['unsigned', new UnsecuredJWT(good).encode(), /"alg"/],
  ['signed with EdDSA', edwards.sign(), /"alg"/],
  ['with an HMAC by the public key', one.sign({}, { alg: 'HS256' }, Buffer.from(JSON.stringify(one.jwk))), /"alg"/],
  ['too long', one.sign({ more: 'x'.repeat(65536) }), /longer than/],
  ['absent', undefined, /not a string/],
]) {
  test(`a token is refused: ${name}`, () => assert.rejects(verify(token), { code: 'ERR_SVID_INVALID', message }));
}

test('clock skew is allowed when asked for, and a check without an audience is refused', async () => {
  assert.equal(String((await verify(one.sign({ exp: now - 1 }), { clockSkewSeconds: 600 })).id), ID);
  for (const options of [{ audience: undefined }, { audience: '' }, { clockSkewSeconds: Number.NaN }]) {
    await assert.rejects(verify(one.sign(), options), { code: 'ERR_OPTION_INVALID' });
  }
});

test('an unknown option is warned of once', async (t) => {
  const { mock } = t.mock.method(process, 'emitWarning', () => {});
  for (const token of ['a', 'b'])
    await assert.rejects(verifyJwtSvid(token, { audience: 'a', bundles: [], issuer: 'me' }));
  assert.equal(mock.callCount(), 1);
  assert.match(mock.calls[0].arguments[0], /no option "issuer"/);
});
