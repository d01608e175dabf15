import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';

const root = mkdtempSync(join(tmpdir(), 'meshward-'));
process.on('exit', () => rmSync(root, { recursive: true, force: true }));

/** A new folder that holds these files, and goes when the process ends. */
export function scratchFolder(files = {}) {
  const folder = mkdtempSync(join(root, 't'));
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), content);
  }
  return folder;
}
