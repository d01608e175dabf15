import { resolve } from 'node:path';
import { MeshwardError, messageOf, printable } from '../errors.js';
import { scanFiles } from './file-state.js';
import { FolderEvents } from './folder-events.js';
import type { Subscriber, Subscription } from './subscription.js';
import { startTask } from './subscription-task.js';

/** A failed read is tried again after this many polls, in case the cause was not in the files. */
export const POLLS_BEFORE_RETRY = 10;
export const DEFAULT_SETTLE_MS = 100;
export const DEFAULT_POLL_MS = 1000;
/** The longest pause of a writer that is still taken for a pause, and not for the end of its edit. */
export const DEFAULT_HOLD_MS = 4000;

export interface WatchTiming {
  /** How long files must stay unchanged before they are read. Default 100. */
  readonly settleMs?: number | undefined;
  /** How often to look for changes that the system did not announce. Default 1000. */
  readonly pollMs?: number | undefined;
}

export interface FileWatch<Value> extends WatchTiming {
  /** Files, and folders to watch at any depth. They need not exist yet. */
  readonly paths: readonly string[];
  /** Which files inside the folders count. By default, all that are not hidden. */
  readonly includes?: ((name: string) => boolean) | undefined;
  /** Never runs twice at once. Its result or error is dropped if the files changed meanwhile. */
  read(): Value | Promise<Value>;
}

/** Reads files once they have settled, and again after each change. Events only prompt a look; `stat` decides. */
export function watchFiles<Value>(options: FileWatch<Value>, subscriber: Subscriber<Value>): Subscription {
  const { settleMs = DEFAULT_SETTLE_MS, pollMs = DEFAULT_POLL_MS, includes = () => true } = options;
  const paths = options.paths.map((path) => resolve(path));

  return startTask(subscriber, async (task) => {
    const events = new FolderEvents(task.signal);
    const look = async (): Promise<string> => {
      const state = await scanFiles(paths, includes);
      events.follow(state);
      return state.fingerprint;
    };
    let last: { fingerprint: string; retryAt: number; problem?: string } | undefined;
    let changingSince: number | undefined;
    let isOverdue = false;

    while (!task.signal.aborted) {
      const fingerprint = await look();
      if (fingerprint === last?.fingerprint && performance.now() < last.retryAt) {
        await events.next(pollMs);
        // Keeps a busy neighbour, such as a log file, from making us scan without rest.
        await task.pause(settleMs / 4);
        continue;
      }
      changingSince ??= performance.now();
      if (!isOverdue && performance.now() - changingSince > 2 * Math.max(DEFAULT_HOLD_MS, settleMs)) {
        isOverdue = true;
        task.report(stillChanging(paths, changingSince));
      }
      await task.pause(settleMs);
      if ((await look()) !== fingerprint || task.signal.aborted) continue;
      const [outcome] = await Promise.allSettled([(async () => options.read())()]);
      if ((await look()) !== fingerprint) continue;
      try {
        if (outcome.status === 'rejected') throw outcome.reason;
        task.update(outcome.value);
        if (isOverdue) task.recovered();
        last = { fingerprint, retryAt: Infinity };
      } catch (error) {
        const problem = messageOf(error);
        if (fingerprint !== last?.fingerprint || problem !== last.problem) task.report(error);
        last = { fingerprint, retryAt: performance.now() + POLLS_BEFORE_RETRY * pollMs, problem };
      }
      [changingSince, isOverdue] = [undefined, false];
    }
  });
}

/** The fault for a change that cannot be applied because the files never come to rest. `since` is by the steady clock. */
export function stillChanging(paths: readonly string[], since: number): MeshwardError {
  const seconds = Math.round((performance.now() - since) / 1000);
  const problem = `${paths.join(', ')}: the files have kept changing for ${seconds} s, so their changes are not in force`;
  return new MeshwardError('ERR_LIMIT_EXCEEDED', printable(`${problem}; find what rewrites them, and let it pause`));
}
