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

/** Follows links. Inside folders it skips hidden names: editors' swap files and Kubernetes's `..data`. */
export async function scanFiles(paths: readonly string[], includes: (name: string) => boolean): Promise<FileState> {
  const lines: string[] = [];
  const holders = new Set(paths.map((path) => dirname(path)));
  const entered = new Set<string>();

  const visit = async (path: string, counts: boolean): Promise<void> => {
    try {
      const stats = await stat(path, { bigint: true });
      if (!stats.isDirectory()) {
        if (counts) lines.push(`${path} ${identityOf(stats)} ${stats.size} ${stats.mtimeNs} ${stats.ctimeNs}`);
        return;
      }
      const realPath = await realpath(path);
      if (entered.has(realPath)) return;
      entered.add(realPath);
      const names = (await readdir(path)).filter((name) => !name.startsWith('.')).sort();
      for (const name of names) await visit(join(path, name), includes(name));
    } catch (error) {
      if (counts) lines.push(`${path} ${(error as NodeJS.ErrnoException).code}`);
    }
  };
  for (const path of paths) {
    await visit(path, true);
    holders.add(dirname(await realpath(path).catch(() => path)));
  }

  const folders = new Map<string, string>();
  for (const folder of [...holders, ...entered]) {
    const stats = await stat(folder, { bigint: true }).catch(() => undefined);
    if (stats) folders.set(`${identityOf(stats)} ${stats.birthtimeNs}`, folder);
  }
  return { fingerprint: lines.join('\n'), folders };
}

function identityOf(stats: BigIntStats): string {
  return `${stats.dev}:${stats.ino}`;
}
