import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { http1 } from '../support/callers.mjs';
import { startMeshward } from '../support/cli.mjs';
import { site } from '../support/control-plane.mjs';
import { freePort } from '../support/serve.mjs';
import { eventually } from '../support/wait.mjs';

test('the control plane serves on when its output cannot be written', async (t) => {
  const port = await freePort();
  const flags = Object.entries({ ...site().paths, listen: '127.0.0.1:0', status: `127.0.0.1:${port}` });
  const child = startMeshward(['control-plane', ...flags.flatMap(([name, value]) => [`--${name}`, value])]);
  const ended = once(child, 'exit');
  t.after(() => child.kill() && ended);
  child.stdout.destroy();
  child.stderr.resume();
  const isServing = async () => (await http1(port, { path: '/status' })).status === 200;
  // The status port opens before the addresses are printed, so one answer proves nothing.
  let answers = 0;
  await eventually(async () => child.exitCode !== null || ((await isServing()) && ++answers === 10));
  assert.equal(child.exitCode, null);
});
