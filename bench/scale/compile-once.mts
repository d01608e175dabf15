// Compiles one file in a fresh process, and prints the time and the growth of the process's peak memory.
import { readFileSync } from 'node:fs';
import { compileText } from '../peers/meshward.mjs';

export interface CompileFigures {
  readonly milliseconds: number;
  readonly megabytes: number;
}

const before = process.memoryUsage.rss();
const text = readFileSync(process.argv[2] as string, 'utf8');
const start = performance.now();
compileText(text);
const milliseconds = performance.now() - start;
// Not `maxRSS`, which on Linux starts at the parent's size.
const peak = /VmHWM:\s*(\d+)/.exec(process.platform === 'linux' ? readFileSync('/proc/self/status', 'utf8') : '');
const kilobytes = peak ? Number(peak[1]) : process.resourceUsage().maxRSS;
console.log(JSON.stringify({ milliseconds, megabytes: (1024 * kilobytes - before) / 2 ** 20 }));
