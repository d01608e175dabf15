import { type FSWatcher, type WatchEventType, watch } from 'node:fs';
import { join } from 'node:path';
import type { FileState } from './file-state.js';

/** The system's notices of change in a set of folders. Any of them may fail or go missing. */
export class FolderEvents {
  readonly #watchers = new Map<string, FSWatcher>();
  #pending = false;
  #wake: (() => void) | undefined;

  constructor(
    private readonly signal: AbortSignal,
    private readonly listener?: (type: WatchEventType, path: string) => void,
  ) {
    signal.addEventListener('abort', () => {
      this.follow({ folders: new Map() });
      this.wake();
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
        const watcher = watch(folder, (type, name) => {
          if (name) this.listener?.(type, join(folder, name));
          this.wake();
        }).on('error', () => watcher.close());
        this.#watchers.set(key, watcher);
      } catch {
        // The folder has just gone, or the system is out of watches. Polling covers both.
      }
    }
  }

  /** Resolves once there has been a notice since the last call, or after this long. */
  async next(limitMs: number): Promise<void> {
    if (!this.#pending && !this.signal.aborted) {
      const timer = setTimeout(() => this.wake(), limitMs);
      await new Promise<void>((wake) => {
        this.#wake = wake;
      });
      clearTimeout(timer);
    }
    this.#pending = false;
  }

  /** Counts as a notice. */
  wake(): void {
    this.#pending = true;
    this.#wake?.();
  }
}
