import { setTimeout as sleep } from 'node:timers/promises';

/** Polls until `probe` gives something truthy, and returns that. The limit only turns a hang into a failure. */
export async function eventually(probe, what = String(probe), limitMs = 30_000) {
  const deadline = Date.now() + limitMs;
  for (;;) {
    const result = await probe();
    if (result) return result;
    if (Date.now() > deadline) throw new Error(`still waiting for ${what}`);
    await sleep(10);
  }
}

/** A subscriber that keeps all that a source gives it. */
export function recorder() {
  const updates = [];
  const errors = [];
  return { updates, errors, update: (value) => updates.push(value), error: (error) => errors.push(error) };
}
