import { type FSWatcher, watch } from 'node:fs';
import { resolve } from 'node:path';
import { messageOf } from '../errors.js';
import { type FileState, scanFiles } from './file-state.js';
import type { Subscriber, Subscription } from './subscription.js';
import { startTask } from './subscription-task.js';

/** A failed read is tried again after this many polls, in case the cause was not in the files. */
const POLLS_BEFORE_RETRY = 10;
export const DEFAULT_SETTLE_MS = 100;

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
  const { settleMs = DEFAULT_SETTLE_MS, pollMs = 1000, includes = () => true } = options;
  const paths = options.paths.map((path) => resolve(path));

  return startTask(subscriber, async (task) => {
    const events = new FolderEvents(task.signal);
    const look = async (): Promise<string> => {
      const state = await scanFiles(paths, includes);
      events.follow(state);
      return state.fingerprint;
    };
    let last: { fingerprint: string; retryAt: number; problem?: string } | undefined;

    while (!task.signal.aborted) {
      const fingerprint = await look();
      if (fingerprint === last?.fingerprint && performance.now() < last.retryAt) {
        await events.next(pollMs);
        // Keeps a busy neighbour, such as a log file, from making us scan without rest.
        await task.pause(settleMs / 4);
        continue;
      }
      await task.pause(settleMs);
      if ((await look()) !== fingerprint || task.signal.aborted) continue;
      const [outcome] = await Promise.allSettled([(async () => options.read())()]);
      if ((await look()) !== fingerprint) continue;
      try {
        if (outcome.status === 'rejected') throw outcome.reason;
        task.update(outcome.value);
        last = { fingerprint, retryAt: Infinity };
      } catch (error) {
        const problem = messageOf(error);
        if (fingerprint !== last?.fingerprint || problem !== last.problem) task.report(error);
        last = { fingerprint, retryAt: performance.now() + POLLS_BEFORE_RETRY * pollMs, problem };
      }
    }
  });
}

/** The system's notices of change in a set of folders. Any of them may fail or go missing. */
class FolderEvents {
  readonly #watchers = new Map<string, FSWatcher>();
  #pending = false;
  #wake: (() => void) | undefined;

  constructor(private readonly signal: AbortSignal) {
    signal.addEventListener('abort', () => {
      this.follow({ folders: new Map() });
      this.#notice();
    });
  }

  follow({ folders }: Pick<FileState, 'folders'>): void {
    for (const [key, watcher] of this.#watchers) {
      if (folders.has(key)) continue;
      watcher.close();
      this.#watchers.delete(key);
    }
    for (const [key, folder] of folders) {
      if (this.#watchers.has(key) || this.signal.aborted) continue;
      try {
        const watcher = watch(folder, () => this.#notice()).on('error', () => watcher.close());
        this.#watchers.set(key, watcher);
      } catch {
        // The folder has just gone, or the system is out of watches. Polling covers both.
      }
    }
  }

  /** Resolves once there has been a notice since the last call, or after this long. */
  async next(limitMs: number): Promise<void> {
    if (!this.#pending && !this.signal.aborted) {
      const timer = setTimeout(() => this.#notice(), limitMs);
      await new Promise<void>((wake) => {
        this.#wake = wake;
      });
      clearTimeout(timer);
    }
    this.#pending = false;
  }

  #notice(): void {
    this.#pending = true;
    this.#wake?.();
  }
}
