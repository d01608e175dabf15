import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';

test('examples/credentials prints its verdicts and exits', () => {
  const main = fileURLToPath(new URL('../../examples/credentials/main.mts', import.meta.url));
  assert.deepEqual(execFileSync(process.execPath, ['--import', 'tsx', main], { encoding: 'utf8' }).split('\n'), [
    'own shop: 200 clerk-7 sold tea',
    'another shop: 403 RBAC: access denied',
    'two shops: 403 RBAC: access denied',
    'no token: 403 RBAC: access denied',
    'forged token: 401 Jwt verification fails',
    '',
  ]);
});
