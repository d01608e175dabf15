import assert from 'node:assert/strict';
import { test } from 'node:test';
import { readKeySet } from '#dist/jwt/key-set';
import { makeIssuer } from '../support/tokens.mjs';
import { keySet } from './verifying.mjs';

const { jwk, jwks } = await makeIssuer({ alg: 'RS256', kid: 'a' });
const BROKEN = 'key 2 of the JWKS is malformed or of an unsupported type, and verifies nothing';

for (const [name, text, complaint] of [
  ['a byte-order mark and CRLF', `\uFEFF${JSON.stringify({ keys: [jwk] }, null, 2).replaceAll('\n', '\r\n')}\r\n`],
  ['a key for encryption', keySet(jwk, { ...jwk, kid: 'b', alg: 'RSA-OAEP' })],
  ['a key without its exponent', keySet(jwk, { ...jwk, e: undefined }), BROKEN],
  ['a key whose exponent is 1', keySet(jwk, { ...jwk, e: 'AQ' }), BROKEN],
  ['a key whose modulus is even', keySet(jwk, { ...jwk, n: `${jwk.n.slice(0, -1)}A` }), BROKEN],
  ['an RSA key marked for HMAC', keySet(jwk, { ...jwk, alg: 'HS256' }), BROKEN],
  ['an empty secret', keySet(jwk, { kty: 'oct', k: '' }), BROKEN],
]) {
  test(`a set with ${name} gives its one good key`, () => {
    assert.deepEqual(readKeySet(text), { ...readKeySet(jwks), complaint });
  });
}

for (const [name, text, message] of [
  ['nothing', '\n', /is empty/],
  ['UTF-16', Buffer.from(jwks, 'utf16le').toString(), /is not UTF-8/],
  ['a comment', '{"keys":[{"kty":"oct","k":"secret"}]} // old', /^(?!.*secret).*comment/],
  ['a string with no end', `{"keys":[],"a":"${'\\"'.repeat(400_000)}`, /is not JSON/],
  ['a bare key', JSON.stringify(jwk), /has no "keys" list/],
  ['a list', '[]', /has no "keys" list/],
  ['too many keys', keySet(...Array(1001).fill({})), /over 1000 keys/],
]) {
  test(`${name} is refused, with the cause`, () => assert.throws(() => readKeySet(text), { message }));
}
