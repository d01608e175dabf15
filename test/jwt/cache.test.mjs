import assert from 'node:assert/strict';
import { test } from 'node:test';
import { JwtAuthenticator } from '#dist/jwt/authenticator';
import { challenge, REJECTIONS } from '#dist/jwt/outcome';
import { istioJwt, jwtProvider, makeIssuer, nowSeconds, serveKeys } from '../support/tokens.mjs';
import { eventually } from '../support/wait.mjs';
import { inline, keySet, NO_KEY, remote, verifierIn, verifying } from './verifying.mjs';

const [issuer, other] = await Promise.all([makeIssuer(), makeIssuer()]);
const callWith = (token) => ({ method: 'GET', path: '/', headers: { authorization: `Bearer ${token}` } });

test('a cached token works to the last millisecond that Envoy allows, and no longer', async (t) => {
  const { store } = verifying(t, inline(issuer));
  const jwt = new JwtAuthenticator(istioJwt(jwtProvider(issuer)), store);
  const exp = nowSeconds() + 600;
  const call = callWith(await issuer.sign({ exp }));
  const accepted = await jwt.authenticate(call, 0);
  t.mock.timers.enable({ apis: ['Date'], now: (exp + 60) * 1000 + 999 });
  assert.deepEqual([jwt.authenticate(call, 0).ok, accepted.stillValid()], [true, true]);
  t.mock.timers.tick(1);
  assert.deepEqual([jwt.authenticate(call, 0).message, accepted.stillValid()], ['Jwt is expired', false]);
});

test('an accepted call learns that its key is withdrawn', async (t) => {
  const endpoint = await serveKeys(t, issuer);
  const keys = remote(endpoint.jwksUri);
  const { store } = verifying(t, keys, { refreshMs: 20 });
  const jwt = new JwtAuthenticator(istioJwt(jwtProvider(issuer, { keys })), store);
  const accepted = await jwt.authenticate(callWith(await issuer.sign()), 0);
  assert.equal(accepted.stillValid(), true);
  endpoint.jwks = other.jwks;
  await eventually(() => !accepted.stillValid());
});

for (const [name, keys, rules, refusal] of [
  ['keys', other, {}, NO_KEY],
  ['issuer', issuer, { issuer: 'https://other.example' }, 'Jwt issuer is not configured'],
  ['audiences', issuer, { audiences: ['orders'] }, 'Audiences in Jwt are not allowed'],
]) {
  test(`a cached token does not pass a policy with other ${name}`, async (t) => {
    const { store, verdictOf } = verifying(t, inline(issuer));
    const token = await issuer.sign();
    assert.equal(await verdictOf(token), true);
    assert.equal(await verifierIn(store, inline(keys), rules).verdictOf(token), refusal);
  });
}

test("a cached token's signature does not vouch for another payload", async (t) => {
  const { store, verdictOf } = verifying(t, inline(issuer));
  const [good, wanted] = await Promise.all(['u1', 'u2'].map((sub) => issuer.sign({ sub })));
  assert.equal(await verdictOf(good), true);
  const spliced = good.split('.').with(1, wanted.split('.')[1]).join('.');
  assert.equal(await verdictOf(spliced), 'Jwt verification fails');
  assert.equal(store.tokens.recall(good).token.claims.sub, 'u1');
});

test('the cache holds only the newest good tokens', async (t) => {
  const { store, verdictOf } = verifying(t, inline(issuer), { maxCachedTokens: 2 });
  const good = await Promise.all(['a', 'b', 'c'].map((sub) => issuer.sign({ sub })));
  const tokens = [...good, await other.sign({}, { kid: issuer.jwk.kid })];
  for (const token of tokens) await verdictOf(token);
  assert.deepEqual(
    tokens.map((token) => store.tokens.recall(token) !== undefined),
    [false, true, true, false],
  );
});

test("one handler cannot change the claims that another call's rules see", async (t) => {
  const { verifier } = verifying(t, inline(issuer));
  const { claims } = await verifier.verify(await issuer.sign({ org: { roles: ['reader'] } }));
  assert.throws(() => claims.org.roles.push('admin'), TypeError);
});

test('tokens that the application hands in are checked like any other', async (t) => {
  const jwt = new JwtAuthenticator(istioJwt(jwtProvider(issuer)), verifying(t, inline(issuer)).store);
  const good = await issuer.sign();
  assert.equal((await jwt.authenticate({}, 0, [good])).claims.sub, 'u1');
  assert.equal((await jwt.authenticate(callWith(good), 0, [await other.sign()])).message, NO_KEY);
  assert.equal(jwt.authenticate({}, 0, Array(9).fill(good)), REJECTIONS.tooMany);
});

test('a requirement that does not exist refuses', async (t) => {
  const jwt = new JwtAuthenticator(istioJwt(jwtProvider(issuer)), verifying(t, inline(issuer)).store);
  assert.equal(jwt.authenticate(callWith(await issuer.sign()), 1).ok, false);
});

test("the caller's URI stays text in www-authenticate", () => {
  assert.equal(challenge(REJECTIONS.missing, 'http://a', '/b'), 'Bearer realm="http://a/b"');
  assert.equal(challenge(REJECTIONS.missing, 'http://a', '/'.repeat(999)), `Bearer realm="http://a${'/'.repeat(256)}"`);
  assert.equal(
    challenge(REJECTIONS.expired, '', '/"\\\r\n\xe9'),
    'Bearer realm="/%22%5C%0D%0A%E9", error="invalid_token"',
  );
});

test('a respelt token is the cached one, unless its spelling is bad', async (t) => {
  const { verifier, verdictOf } = verifying(t, inline(issuer));
  const good = await issuer.sign();
  const { claims } = await verifier.verify(`${good}==`);
  for (const text of [good, `.${good.replace('.', '..')}.`, good.replace(/.{9}$/, ' $&\t')]) {
    assert.equal(verifier.verify(text).claims, claims);
  }
  assert.equal(await verdictOf(`${good}=`), 'Jwt signature is an invalid Base64url encoded');
});

test('a token without a kid is tried on 64 keys that could have signed it, with one warning past that', async (t) => {
  const signers = await Promise.all(Array.from({ length: 65 }, () => makeIssuer()));
  const ofOtherType = await makeIssuer({ alg: 'ES384' });
  const jwks = keySet(...Array(100).fill({ ...ofOtherType.jwk, alg: undefined }), ...signers.map(({ jwk }) => jwk));
  const onWarning = t.mock.fn();
  const { verdictOf } = verifying(t, inline({ jwks }), { onWarning });
  assert.equal(await verdictOf(await signers[63].sign({}, { kid: undefined })), true);
  assert.equal(await verdictOf(await signers[64].sign()), true);
  for (const sub of ['a', 'b']) {
    assert.equal(await verdictOf(await signers[64].sign({ sub }, { kid: undefined })), 'Jwt verification fails');
  }
  assert.equal(onWarning.mock.callCount(), 1);
});
