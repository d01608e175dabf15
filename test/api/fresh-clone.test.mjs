import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { test } from 'node:test';

test("outside data and programs are demanded by .ci/run alone, and not by any CI's environment", () => {
  const support = new URL('../support/', import.meta.url);
  const script = `
    const { sharedFolder } = await import('${support}shared.mjs');
    console.log(sharedFolder('none').skip, '|', (await import('${support}pki.mjs')).withoutOpenssl);`;
  const run = (env) => spawnSync(process.execPath, ['--input-type=module', '-e', script], { env, encoding: 'utf8' });
  assert.equal(run({ CI: 'true', PATH: '/none' }).stdout, '../shared/none is absent | the openssl command is absent\n');
  const demanded = run({ MESHWARD_REQUIRE_ALL: '1' });
  assert.deepEqual([demanded.status, demanded.stdout], [1, '']);
});
