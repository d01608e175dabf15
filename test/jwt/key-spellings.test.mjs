import assert from 'node:assert/strict';
import { test } from 'node:test';
import { http1 } from '../support/callers.mjs';
import { envoyFilter } from '../support/policies.mjs';
import { serveKeys } from '../support/tokens.mjs';
import { allow, jwtRule, serveHttp, startWard, WITH_TOKEN } from '../support/ward.mjs';
import { KEY_SPELLINGS } from './key-spellings.mjs';

const demanding = (jwks) =>
  envoyFilter('http.jwt_authn.v3.JwtAuthentication', {
    providers: { a: { local_jwks: { inline_string: jwks } } },
    rules: [{ match: { prefix: '/' }, requires: { provider_name: 'a' } }],
  });

async function statusesUnder(t, policies, ...tokens) {
  const { port } = await serveHttp((await startWard(t, policies)).ward);
  const answers = tokens.map((token) => http1(port, { headers: { authorization: `Bearer ${token}` } }));
  return (await Promise.all(answers)).map(({ status }) => status);
}

for (const [name, jwks, token] of KEY_SPELLINGS) {
  test(`a key set may have ${name}, inline or fetched`, async (t) => {
    const forged = token.replace(/\.[^.]+\./, '.e30.');
    for (const policy of [demanding(jwks), jwtRule(await serveKeys(t, { jwks }))]) {
      assert.deepEqual(await statusesUnder(t, [policy], token, forged), [200, 401]);
    }
  });
}

test('a RequestAuthentication may hold a map of certificates', async (t) => {
  const [[, jwks, token]] = KEY_SPELLINGS;
  assert.deepEqual(
    await statusesUnder(t, [jwtRule({ issuer: 'https://id.example', jwks }), allow(WITH_TOKEN)], token),
    [200],
  );
});

test('an empty inline key set loads, and verifies nothing', async (t) => {
  assert.deepEqual(await statusesUnder(t, [demanding('')], KEY_SPELLINGS[0][2]), [401]);
});
