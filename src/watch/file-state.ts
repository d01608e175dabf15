import type { BigIntStats } from 'node:fs';
import { readdir, realpath, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';

/** What some paths held at one moment. */
export interface FileState {
  /** Differs whenever a file was written, replaced, added or removed. */
  readonly fingerprint: string;
  /** The folders in which such a change would show, each under a key that changes when the folder is made anew. */
  readonly folders: ReadonlyMap<string, string>;
}

interface Entry {
  readonly path: string;
  /** Whether it belongs in the fingerprint, if it is a file. */
  readonly counts: boolean;
  readonly isLink: boolean;
}

/**
 * Follows links. Inside folders it skips hidden names: editors' swap files and Kubernetes's `..data`.
 * Each level of the tree is examined at once, because on a busy server every `await` costs a turn of the event loop.
 */
export async function scanFiles(paths: readonly string[], includes: (name: string) => boolean): Promise<FileState> {
  const lines: string[] = [];
  const entered = new Map<string, BigIntStats>();

  const examine = async ({ path, counts, isLink }: Entry) => {
    try {
      const stats = await stat(path, { bigint: true });
      if (stats.isDirectory()) return [{ path, stats, realPath: await realpath(path) }];
      if (counts) lines.push(`${path} ${stampOf(stats)}`);
    } catch (error) {
      // A broken link may have been a folder, whatever its name.
      if (counts || isLink) lines.push(`${path} ${(error as NodeJS.ErrnoException).code}`);
    }
    return [];
  };
  const list = async (folder: string): Promise<Entry[]> => {
    try {
      const children = (await readdir(folder, { withFileTypes: true })).filter(({ name }) => !name.startsWith('.'));
      return children
        .map((child) => ({ path: join(folder, child.name), counts: includes(child.name), child }))
        .filter(({ counts, child }) => counts || !child.isFile())
        .map(({ path, counts, child }) => ({ path, counts, isLink: child.isSymbolicLink() }));
    } catch (error) {
      lines.push(`${folder} ${(error as NodeJS.ErrnoException).code}`);
      return [];
    }
  };

  const holders = Promise.all(paths.map(holdersOf));
  let level: Entry[] = paths.map((path) => ({ path, counts: true, isLink: false }));
  while (level.length > 0) {
    const found = (await Promise.all(level.map(examine))).flat();
    const fresh = found.filter(({ realPath, stats }) => !entered.has(realPath) && entered.set(realPath, stats));
    level = (await Promise.all(fresh.map(({ path }) => list(path)))).flat();
  }
  const folders = [...(await holders).flat(), ...entered];
  return {
    fingerprint: lines.sort().join('\n'),
    folders: new Map(folders.map(([folder, stats]) => [`${stats.dev}:${stats.ino} ${stats.birthtimeNs}`, folder])),
  };
}

/** Differs whenever the file was written or replaced. */
export function stampOf({ dev, ino, size, mtimeNs, ctimeNs }: BigIntStats): string {
  return `${dev}:${ino} ${size} ${mtimeNs} ${ctimeNs}`;
}

/** The folder that holds a path, and the one that holds what it links to. */
async function holdersOf(path: string): Promise<[string, BigIntStats][]> {
  const folders = new Set([dirname(path), dirname(await realpath(path).catch(() => path))]);
  const found = await Promise.allSettled(
    [...folders].map(async (folder): Promise<[string, BigIntStats]> => [folder, await stat(folder, { bigint: true })]),
  );
  return found.flatMap((result) => (result.status === 'fulfilled' ? [result.value] : []));
}
