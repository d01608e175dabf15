// The limits that keep the worst shapes cheap, and the refusals that once said too little or too much.
import assert from 'node:assert/strict';
import { generateKeyPairSync } from 'node:crypto';
import { test } from 'node:test';
import { verifyJwtSvid } from 'meshward';
import { parseRegex } from '#dist/rules/regex/parse';
import { parseSpiffeBundle } from '#dist/spiffe/bundle-format';
import { problemWith } from './judge.mjs';
import { TARGETS } from './targets.mjs';
import { chainWith, derOf, EXCLUDED, ID, NAMES, PERMITTED } from './x509.mjs';

const newKey = () => generateKeyPairSync('ec', { namedCurve: 'P-256' });
const encoded = (json) => Buffer.from(JSON.stringify(json)).toString('base64url');

test('a chain may need 250,000 comparisons of names with constraints', () => {
  const verify = (count) => {
    const names = [...NAMES, ...Array(count).fill(NAMES[1])];
    const chain = chainWith({ names, permitted: PERMITTED, excluded: Array(count).fill(EXCLUDED[1]) });
    TARGETS.certificates.read(chain.map(derOf));
  };
  verify(300);
  assert.throws(() => verify(400), { code: 'ERR_SVID_INVALID', message: /more than 250000 comparisons/ });
});

test('a JWT-SVID that names no key is tried on at most 64', async () => {
  const token = `${encoded({ alg: 'ES256' })}.${encoded({ sub: ID, aud: 'a', exp: 4e9 })}.${'A'.repeat(86)}`;
  const key = newKey().publicKey.export({ format: 'jwk' });
  const verify = (count) => {
    const jwtKeys = Array.from({ length: count }, (_, kid) => ({ ...key, kid: String(kid) }));
    return verifyJwtSvid(token, { audience: 'a', bundles: [{ trustDomain: 'home.example', x509Roots: [], jwtKeys }] });
  };
  await assert.rejects(verify(64), /signature verification failed/);
  await assert.rejects(verify(65), /over 64 keys/);
});

test('a served bundle that publishes a private key is refused', () => {
  const keys = [{ ...newKey().privateKey.export({ format: 'jwk' }), use: 'jwt-svid', kid: 'a' }];
  assert.throws(() => parseSpiffeBundle(JSON.stringify({ keys }), 'it', 'home.example'), /publishes a private key/);
});

test('a refusal repeats little of a long input', async () => {
  const long = 'a'.repeat(100_000);
  for (const regex of [
    `\\p{${long}}`,
    `\\x{${long}}`,
    `(?P<${long}>)(?P<${long}>)`,
    `[\\x{${'0'.repeat(9000)}62}-a]`,
  ]) {
    assert.throws(
      () => parseRegex(regex),
      ({ message }) => message.length < 200,
    );
  }
  const kubeconfig = JSON.stringify({ 'current-context': 'a', contexts: Array(5000).fill({ name: 'b' }) });
  await assert.rejects(TARGETS.kubeconfigs.read(kubeconfig), (error) => !problemWith(error) && /4980 more/.test(error));
});
