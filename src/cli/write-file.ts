import { randomUUID } from 'node:crypto';
import { chmodSync, realpathSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { withFile } from '../policy/files.js';

export const STANDARD_OUTPUT = '-';

/** Replaces the file in one step: a reader sees the old content or the new, and a failure leaves the old. */
export function replaceFile(path: string, content: Uint8Array | string): void {
  withFile(path, () => replace(path, content), 'write');
}

function replace(path: string, content: Uint8Array | string): void {
  const old = statSync(path, { throwIfNoEntry: false });
  // A pipe or a device, such as /dev/null, must stay what it is.
  if (old && !old.isFile()) {
    writeFileSync(path, content);
    return;
  }
  const target = old ? realpathSync(path) : path;
  // With a dot, so that a server that watches the folder passes over it.
  const draft = join(dirname(target), `.meshward-${randomUUID()}`);
  try {
    writeFileSync(draft, content, { flag: 'wx', flush: true, mode: old?.mode });
    if (old) chmodSync(draft, old.mode);
    renameSync(draft, target);
  } finally {
    rmSync(draft, { force: true });
  }
}
