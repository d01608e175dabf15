import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { median } from '../timing.mjs';
import type { CompileFigures } from './compile-once.mjs';

const RUNS = 3;

/** Medians over fresh processes, which is how a server or the command line compiles. */
export function compileFigures(text: string): CompileFigures {
  const folder = mkdtempSync(join(tmpdir(), 'meshward-bench-'));
  try {
    const file = join(folder, 'policy.yaml');
    writeFileSync(file, text);
    const program = [...process.execArgv, fileURLToPath(new URL('compile-once.mts', import.meta.url)), file];
    const runs = Array.from(
      { length: RUNS },
      (): CompileFigures => JSON.parse(execFileSync(process.execPath, program, { encoding: 'utf8' })),
    );
    return {
      milliseconds: median(runs.map((run) => run.milliseconds)),
      megabytes: median(runs.map((run) => run.megabytes)),
    };
  } finally {
    rmSync(folder, { recursive: true });
  }
}

/** For work that is warm in this process. */
export function medianMilliseconds(runs: number, work: () => unknown): number {
  const times = Array.from({ length: runs }, () => {
    const start = performance.now();
    work();
    return performance.now() - start;
  });
  return median(times);
}
