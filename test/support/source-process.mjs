// Runs a source in a process of its own, so that what it holds can be counted and its exit seen.
import assert from 'node:assert/strict';
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from './wait.mjs';

export const FLAP_SECONDS = Number(process.env.FLAP_SECONDS ?? 4);

export async function runSource(t, source, options) {
  const child = fork(new URL('source-child.mjs', import.meta.url), [source, JSON.stringify(options)], {
    execArgv: ['--expose-gc'],
  });
  t.after(() => child.kill());
  await once(child, 'message');
  return {
    async measure() {
      child.send('measure');
      return (await once(child, 'message'))[0];
    },
    async closesAndExits() {
      child.send('close');
      await eventually(() => child.exitCode !== null, 'the process to exit', 20_000);
      assert.equal(child.exitCode, 0);
    },
  };
}

/** `tries` is a list that grows each time the source comes to its server. */
export async function assertCalmWhileFlapping(t, source, options, tries) {
  const child = await runSource(t, source, options);
  await eventually(() => tries.length >= 2);
  const [before, triesBefore, startedAt] = [await child.measure(), tries.length, Date.now()];
  await sleep(FLAP_SECONDS * 1000);
  const after = await child.measure();
  const count = tries.length - triesBefore;
  t.diagnostic(`${count} tries; the heap grew by ${after.heap - before.heap} bytes`);
  assert.ok(count >= 1 && count <= (Date.now() - startedAt) / 200, `${count} tries`);
  assert.ok(after.resources <= 12, `${after.resources} timers and sockets`);
  assert.ok(after.heap - before.heap < 3e6, 'the heap grew by more than warming up explains');
  await child.closesAndExits();
}
