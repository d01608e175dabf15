import { statSync, type WatchEventType } from 'node:fs';
import { stampOf } from './file-state.js';

interface Write {
  /** By the steady clock. */
  readonly at: number;
  /** The file's stamp, if the last event was that it got its name. */
  readonly namedAs: string | undefined;
}

/** How files were last written, as far as the system's events tell. */
export class RecentWrites {
  readonly #writes = new Map<string, Write>();

  /** `needsArrival` says for which files {@link arrivedWhole} may be asked. */
  constructor(private readonly needsArrival: (realPath: string) => boolean) {}

  note(type: WatchEventType, realPath: string): void {
    // Only inotify keeps a rename apart from a creation followed by writes.
    const isNamed = type === 'rename' && process.platform === 'linux' && this.needsArrival(realPath);
    this.#writes.set(realPath, { at: performance.now(), namedAs: isNamed ? stampAt(realPath) : undefined });
  }

  /** Whether the file was renamed into place, and not written to since. Ask once its events have had time to come. */
  arrivedWhole(realPath: string, stamp: string): boolean {
    return this.#writes.get(realPath)?.namedAs === stamp;
  }

  lastWrittenAt(realPath: string): number {
    return this.#writes.get(realPath)?.at ?? 0;
  }

  forgetBefore(time: number): void {
    for (const [path, { at }] of this.#writes) if (at < time) this.#writes.delete(path);
  }
}

function stampAt(path: string): string | undefined {
  try {
    return stampOf(statSync(path, { bigint: true }));
  } catch {
    return undefined;
  }
}
