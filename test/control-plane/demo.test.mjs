import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { test } from 'node:test';
import { promisify } from 'node:util';

test('the demo tells its whole story, and exits by itself', async () => {
  const options = { cwd: new URL('../..', import.meta.url), timeout: 120_000 };
  const { stdout } = await promisify(execFile)(
    process.execPath,
    ['--import', 'tsx', 'examples/demo/main.mts'],
    options,
  );
  const verdicts = [...stdout.matchAll(/ (allowed|denied) +(.*?): /g)].map(([, verdict, why]) => `${verdict}: ${why}`);
  const expected = [
    /^allowed: shop\/orders rule 0$/,
    /^denied: no ALLOW rule matches$/,
    /^denied: .*plaintext/,
    /^denied: no ALLOW rule matches$/,
    /^denied: no ALLOW rule matches$/,
    /^denied: Jwt verification fails$/,
    /^allowed: shop\/orders rule 1$/,
    /^allowed: shop\/reports-may-read rule 0$/,
  ];
  assert.equal(verdicts.length, expected.length);
  for (const [place, verdict] of verdicts.entries()) assert.match(verdict, expected[place]);
  assert.match(stdout, /order 42, for spiffe:\/\/cluster\.local\/ns\/web\/sa\/front/);
  assert.match(stdout, /refunded by agent-3/);
});
