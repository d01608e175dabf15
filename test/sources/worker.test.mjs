import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { PolicyError } from 'meshward';
import { JobWorker } from '#dist/sources/worker';
import { eventually } from '../support/wait.mjs';
import { job } from './fixtures/job.cjs';

const FOREVER = 600_000;
const diagnostic = { message: 'no', field: 'spec', position: { file: 'a.yaml', line: 2, column: 3 } };

function start(t, idleMs) {
  const worker = new JobWorker(job, idleMs);
  t.after(() => worker.close());
  return { worker, run: (...input) => worker.run(input, assert.fail) };
}

test('work runs on another thread and settles in order', async (t) => {
  const { run } = start(t);
  const order = [];
  await Promise.all([run('sleep', 50), run('echo'), run('sleep', 1)].map((one, i) => one.then(() => order.push(i))));
  assert.deepEqual(order, [0, 1, 2]);
  assert.notEqual(await run('thread'), 0);
  assert.deepEqual(await run('echo', Uint8Array.of(1, 2)), Uint8Array.of(1, 2));
});

test('warnings and errors keep their class, code and position', async (t) => {
  const { worker, run } = start(t);
  const warnings = [];
  await worker.run(['warn', diagnostic], (warning) => warnings.push(warning));
  assert.deepEqual(warnings, [diagnostic]);
  await assert.rejects(run('refuse', [diagnostic]), new PolicyError([diagnostic]));
  await assert.rejects(run('refuse', [diagnostic]), PolicyError);
  await assert.rejects(run('limit', 'too big'), { code: 'ERR_LIMIT_EXCEEDED', message: 'too big' });
  await assert.rejects(run('overflow'), { code: 'ERR_POLICY_INVALID', message: /call stack/ });
});

for (const crash of ['exit', 'uncloneable']) {
  test(`a crash (${crash}) fails its own run and no other`, async (t) => {
    const { run } = start(t);
    const [crashed, next] = await Promise.allSettled([run(crash), run('echo', 7)]);
    assert.equal(crashed.reason.code, 'ERR_SOURCE_UNAVAILABLE');
    assert.equal(next.value, 7);
  });
}

test('an idle thread ends, and later work gets a new one', async (t) => {
  const { run } = start(t, 1);
  const first = await run('thread');
  await eventually(async () => (await sleep(20).then(() => run('thread'))) !== first);
});

test('close ends running and waiting work', async (t) => {
  const { worker, run } = start(t);
  await run('echo');
  const runs = Promise.allSettled([run('sleep', FOREVER), run('echo')]);
  await sleep(1);
  await worker.close();
  assert.deepEqual(
    (await runs).map(({ reason }) => reason.code),
    ['ERR_CLOSED', 'ERR_CLOSED'],
  );
  await assert.rejects(run('echo'), { code: 'ERR_CLOSED' });
});

test('the process waits for work, but not for an idle thread', async () => {
  const script = `
    const { JobWorker } = require('#dist/sources/worker');
    const { job } = require('./test/sources/fixtures/job.cjs');
    new JobWorker(job, ${FOREVER}).run(['echo', 'done']).then(console.log);`;
  const options = { cwd: new URL('../..', import.meta.url), timeout: 60_000 };
  const { stdout } = await promisify(execFile)(process.execPath, ['-e', script], options);
  assert.equal(stdout, 'done\n');
});

describe('out of memory', { concurrency: 2 }, () => {
  /** Runs the same input twice and then a harmless one, in a process with a small heap. */
  async function exhaust(action, inputBytes, { flags = ['--max-old-space-size=64'], prelude = '' } = {}) {
    const script = `${prelude}
      const { JobWorker } = require('#dist/sources/worker');
      const { job } = require('./test/sources/fixtures/job.cjs');
      const worker = new JobWorker(job);
      let started = 0;
      process.on('worker', () => started++);
      require('node:diagnostics_channel').subscribe('child_process', () => started++);
      const run = () => worker.run(['${action}', new Uint8Array(${inputBytes})]).catch((error) => error.code);
      (async () => console.log(await run(), await run(), started, await worker.run(['echo', 'fine'])))();`;
    const options = { cwd: new URL('../..', import.meta.url), timeout: 120_000 };
    const { stdout } = await promisify(execFile)(process.execPath, [...flags, '-e', script], options);
    assert.equal(stdout, 'ERR_LIMIT_EXCEEDED ERR_LIMIT_EXCEEDED 1 fine\n');
  }

  test('is a limit, and the same input is not run again', () => exhaust('fill', 0));

  test('in one large allocation does not end the process', () => exhaust('allocate', 2 ** 20));

  test("comes before the container's limit", () =>
    exhaust('fill', 0, { flags: [], prelude: 'process.constrainedMemory = () => 128 * 2 ** 20;' }));
});

test('close resolves when it overtakes an answer that is already on its way', async () => {
  // In a process of its own, where nothing else keeps the event loop alive.
  const script = `
    const { JobWorker } = require('#dist/sources/worker');
    const { job } = require('./test/sources/fixtures/job.cjs');
    (async () => {
      for (let round = 0; round < 5; round++) {
        const worker = new JobWorker(job);
        await worker.run(['echo'], () => {});
        worker.run(['echo'], () => {}).catch(() => {});
        await null;
        job.run(['sleep', 50]);
        await worker.close();
      }
      console.log('closed');
    })();`;
  const cwd = new URL('../..', import.meta.url);
  assert.equal((await promisify(execFile)(process.execPath, ['-e', script], { cwd })).stdout, 'closed\n');
});
