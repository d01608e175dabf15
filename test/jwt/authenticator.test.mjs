import assert from 'node:assert/strict';
import { test } from 'node:test';
import { JwtAuthenticator } from '#dist/jwt/authenticator';
import { KeyStore } from '#dist/jwt/key-store';
import { CASES } from './cases.mjs';

/** What the caller or the application sees, when the authenticator is given only the headers that it asks for. */
async function outcomeOf(jwt, call) {
  const read = Object.fromEntries(jwt.reads.map((name) => [name, call.headers[name]]));
  const result = await jwt.authenticate({ ...call, headers: read }, 0);
  if (!result.ok) {
    assert.equal(result.grpcStatus, { 401: 16, 403: 7 }[result.httpStatus]);
    return { status: result.httpStatus, message: result.message };
  }
  const headers = { ...call.headers };
  for (const name of result.removeHeaders) delete headers[name];
  for (const [name, value] of result.setHeaders) headers[name] = name in headers ? `${headers[name]},${value}` : value;
  return { sub: result.claims?.sub, headers, path: result.path ?? call.path };
}

// One store for all, so that a token cached under one config meets all the others.
const store = new KeyStore({ onError() {} });

for (const { name, config, call, expected } of CASES) {
  test(name, async () => {
    const jwt = new JwtAuthenticator(config, store);
    assert.deepEqual(await outcomeOf(jwt, call), expected);
    assert.deepEqual(await outcomeOf(jwt, call), expected, 'from the cache');
    jwt.close();
  });
}
