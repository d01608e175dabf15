import { readdirSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import { checkInputSize } from '../compile/input-size.js';
import { POLICY_FILE_NAME, type PolicyBytes, readPolicyBytes } from '../policy/files.js';
import { stampOf } from '../watch/file-state.js';
import type { Job } from './job.js';

/** A file, and where it was when it was read. */
export interface ReadFile extends PolicyBytes {
  /** Absent for a pipe, or a file that has just gone. */
  readonly place: { readonly realPath: string; readonly stamp: string } | undefined;
}

export interface Reading {
  readonly files: readonly ReadFile[];
  /** The links of a Kubernetes volume do not yet show all its files: the kubelet adds them after its swap. */
  readonly lacksLinks: boolean;
}

/** Reads policy files in one go, which on a busy server's thread would take turns of its event loop for each. */
export const job: Job<readonly string[], Reading> = {
  file: __filename,
  run(paths) {
    const files = readPolicyBytes(paths, checkInputSize).map((file) => ({ ...file, place: placeOf(file.file) }));
    const realPaths = files.flatMap(({ file, place }) => (place && !paths.includes(file) ? [place.realPath] : []));
    const volumes = new Set(realPaths.map(dirname).filter((folder) => basename(folder).startsWith('..')));
    const names = new Set(realPaths.map((path) => basename(path)));
    const isUnlinked = (name: string): boolean => POLICY_FILE_NAME.test(name) && name[0] !== '.' && !names.has(name);
    return { files, lacksLinks: [...volumes].some((folder) => namesIn(folder).some(isUnlinked)) };
  },
};

function placeOf(file: string): ReadFile['place'] {
  try {
    const stats = statSync(file, { bigint: true });
    return stats.isFile() ? { realPath: realpathSync.native(file), stamp: stampOf(stats) } : undefined;
  } catch {
    return undefined;
  }
}

function namesIn(folder: string): string[] {
  try {
    return readdirSync(folder);
  } catch {
    return [];
  }
}
