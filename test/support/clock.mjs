// A clock for the global timers, so that hours pass in moments. Unlike node:test's, it lets I/O run as time goes by.
import { setImmediate as nextTurn } from 'node:timers/promises';

const STEP_MS = 1000;

export function installClock() {
  const real = { setTimeout, setInterval, clearTimeout, clearInterval };
  const timers = new Set();
  let now = 0;
  const start = (repeats) =>
    function startTimer(run, ms, ...args) {
      const timer = {
        at: now + ms,
        every: repeats && ms,
        run: () => run(...args),
        ref: () => timer,
        unref: () => timer,
      };
      timers.add(timer);
      return timer;
    };
  const clear = (timer) => timers.delete(timer) || real.clearTimeout(timer);
  Object.assign(globalThis, {
    setTimeout: start(false),
    setInterval: start(true),
    clearTimeout: clear,
    clearInterval: clear,
  });
  return {
    now: () => now,
    /** Stops early once `done` holds. */
    async advance(ms, done = () => false) {
      for (const end = now + ms; now < end && !done(); ) {
        now += STEP_MS;
        for (const timer of [...timers]) {
          if (timer.at > now || !timers.has(timer)) continue;
          if (timer.every) timer.at = now + timer.every;
          else timers.delete(timer);
          timer.run();
        }
        for (let turn = 0; turn < 4; turn++) await nextTurn();
      }
    },
    restore: () => Object.assign(globalThis, real),
  };
}
