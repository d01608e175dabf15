import assert from 'node:assert/strict';
import { test } from 'node:test';
import { RenewalSchedule } from '#dist/identity/renewal-schedule';

const DAY_MS = 24 * 3600 * 1000;

/** The waits of a workload whose CA fails from the first renewal on: those before expiry, and 20 after it. */
function outage(schedule, lifetimeMs) {
  let left = lifetimeMs - schedule.afterSuccess(lifetimeMs);
  const [serving, down] = [[], []];
  while (down.length < 20) {
    const wait = schedule.afterFailure(left);
    (left > 0 ? serving : down).push({ left, wait });
    left -= wait;
  }
  return { serving, down };
}

const isAbout = (wait, ms) => wait >= 0.8 * ms && wait <= 1.2 * ms;

for (const lifetimeMs of [4000, 60_000, DAY_MS]) {
  test(`after a certificate of ${lifetimeMs} ms expires, the waits start afresh and stop growing at 5 s`, () => {
    const schedule = new RenewalSchedule();
    for (const { serving, down } of [outage(schedule, lifetimeMs), outage(schedule, lifetimeMs)]) {
      assert.ok(isAbout(serving[0].wait, 250));
      for (const { left, wait } of serving) assert.ok(wait >= 200 && wait <= Math.max(left / 4, 250), `${wait} ms`);
      for (const [tries, { wait }] of down.entries()) {
        assert.ok(isAbout(wait, Math.min(250 * 2 ** tries, 5000)), `${wait} ms after ${tries} tries`);
      }
    }
  });
}

test('while a certificate has long to live, a failing CA is asked about twice a minute', () => {
  const { serving } = outage(new RenewalSchedule(), DAY_MS);
  for (const { wait } of serving.slice(7, 100)) assert.ok(isAbout(wait, 30_000), `${wait} ms`);
});
