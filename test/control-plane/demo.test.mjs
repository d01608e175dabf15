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
  const verdicts = stdout.match(/(?<= )(allowed|denied)(?= )/g).join(' ');
  assert.equal(verdicts, 'allowed denied denied denied denied denied allowed allowed');
  assert.match(stdout, /order 42, for spiffe:\/\/cluster\.local\/ns\/web\/sa\/front/);
  assert.match(stdout, /refunded by agent-3/);
});
