import { setTimeout as sleep } from 'node:timers/promises';
import { POLICY_FILE_NAME, type PolicyBytes } from '../policy/files.js';
import { DEFAULT_SETTLE_MS, type WatchTiming, watchFiles } from '../watch/files.js';
import type { Subscriber, Subscription } from '../watch/subscription.js';
import type { FileSet } from './file-set.js';

/** A file that has only lost its end must stay so for this many times as long as any other change. */
const SHORTENED_SETTLES = 10;

export interface FileSetWatch<Value> extends WatchTiming {
  readonly paths: readonly string[];
  /** Passes the last files that the subscriber accepted on to `readFileSet`. */
  read(accepted: readonly PolicyBytes[] | undefined): Promise<Value>;
}

/** Follows policy files. A repeat is passed on only after a fault, to say that the fault is over. */
export function watchFileSet<Value extends FileSet>(
  { read, ...watch }: FileSetWatch<Value>,
  subscriber: Subscriber<Value>,
): Subscription {
  const closing = new AbortController();
  const longSettleMs = SHORTENED_SETTLES * (watch.settleMs ?? DEFAULT_SETTLE_MS);
  let accepted: readonly PolicyBytes[] | undefined;
  let isFaulty = false;
  const subscription = watchFiles(
    {
      ...watch,
      includes: (name) => POLICY_FILE_NAME.test(name),
      async read() {
        const value = await read(accepted);
        if (value.isShortened) await sleep(longSettleMs, undefined, { signal: closing.signal });
        return value;
      },
    },
    {
      update(value) {
        if (isFaulty || !value.isUnchanged) subscriber.update(value);
        [accepted, isFaulty] = [value.files, false];
      },
      error(error) {
        isFaulty = true;
        subscriber.error(error);
      },
    },
  );
  return {
    close() {
      const closed = subscription.close();
      closing.abort();
      return closed;
    },
  };
}
