import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../errors.js';
import type { Subscriber, Subscription } from './subscription.js';

/** Node fires a timer at once if it is set for longer. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** What a source's loop works with. After `close()` its subscriber hears nothing and its pauses end at once. */
export interface Task<Value> {
  readonly signal: AbortSignal;
  /** Throws if the subscriber refuses the value. */
  update(value: Value): void;
  report(thrown: unknown): void;
  recovered(): void;
  pause(ms: number): Promise<void>;
}

/** Runs a source's loop, which must end soon after its signal aborts. */
export function startTask<Value>(
  subscriber: Subscriber<Value>,
  run: (task: Task<Value>) => Promise<void>,
): Subscription {
  const closing = new AbortController();
  const { signal } = closing;
  const task: Task<Value> = {
    signal,
    update(value) {
      if (!signal.aborted) subscriber.update(value);
    },
    report(thrown) {
      if (!signal.aborted) subscriber.error(thrown instanceof Error ? thrown : new Error(messageOf(thrown)));
    },
    recovered() {
      if (!signal.aborted) subscriber.recovered?.();
    },
    pause: (ms) => sleep(Math.min(ms, LONGEST_TIMER_MS), undefined, { signal }).catch(() => {}),
  };
  const finished = run(task).catch(task.report);
  return {
    close() {
      closing.abort();
      return finished;
    },
  };
}
