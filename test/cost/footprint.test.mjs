// The cache's limit holds only while its estimates are above what this version of V8 really takes.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { bytesOfToken } from '#dist/jwt/footprint';
import { parseToken } from '#dist/jwt/token';
import { FILLERS, payloadOf } from './fillers.mjs';
import { heapUsed } from './heap.mjs';

/** For the code that V8 compiles meanwhile. */
const NOISE_BYTES = 256 * 1024;
const encoded = (text) => Buffer.from(text).toString('base64url');

/** In a function of its own, so that one batch is gone before the next is measured. */
function measure(filler, count, length) {
  const before = heapUsed();
  const tokens = Array.from({ length: count }, () =>
    parseToken(`${encoded('{"alg":"HS256"}')}.${encoded(payloadOf('i', filler, length))}.${'A'.repeat(43)}`),
  );
  for (const { claims } of tokens) assert.equal(claims.iss, 'i');
  return { taken: heapUsed() - before, charged: tokens.reduce((sum, token) => sum + bytesOfToken(token), 0) };
}

for (const filler of Object.keys(FILLERS)) {
  test(`a token of ${filler} takes no more memory than it is charged`, (t) => {
    for (const [count, length] of [
      [2000, 1],
      [500, 300],
      [40, 20_000],
    ]) {
      const { taken, charged } = measure(filler, count, length);
      t.diagnostic(`${(taken / charged).toFixed(2)} of its charge`);
      assert.ok(
        taken > 0 && taken <= charged + NOISE_BYTES,
        `${count} tokens took ${taken} bytes, and were charged ${charged}`,
      );
    }
  });
}
