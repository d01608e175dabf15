// The comparison can fail: the random test passes as it is, and fails when one verdict in 500 is wrong.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';

function runRandomTest(...flags) {
  const file = fileURLToPath(new URL('random-rbac.test.mjs', import.meta.url));
  // With this variable, the child would report to the runner above us.
  const env = { ...process.env, NODE_TEST_CONTEXT: undefined };
  return spawnSync(process.execPath, [...flags, file, '--verdicts', '500'], { env, encoding: 'utf8' });
}

test('one wrong verdict fails the suite', () => {
  const honest = runRandomTest();
  assert.equal(honest.status, 0, honest.stdout);

  const wrong = runRandomTest('--import', new URL('flip-one-verdict.mjs', import.meta.url).href);
  assert.equal(wrong.status, 1);
  assert.match(wrong.stdout, /meshward and Envoy disagree on 1 from/);
});
