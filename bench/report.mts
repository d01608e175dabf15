import { mkdirSync, writeFileSync } from 'node:fs';
import { cpus } from 'node:os';

export const SAVED = new URL('../build/bench/', import.meta.url);

/** A ratio of two figures from this run, and its bound. */
export interface Target {
  readonly figure: string;
  readonly measured: number;
  readonly atMost?: number;
  readonly atLeast?: number;
}

export function rounded(value: number): string {
  return value.toLocaleString('en-US', { maximumSignificantDigits: 3 });
}

export function duration(nanoseconds: number | undefined): string {
  if (nanoseconds === undefined) return '-';
  if (nanoseconds < 1e3) return `${rounded(nanoseconds)} ns`;
  if (nanoseconds < 1e6) return `${rounded(nanoseconds / 1e3)} µs`;
  return nanoseconds < 1e9 ? `${rounded(nanoseconds / 1e6)} ms` : `${rounded(nanoseconds / 1e9)} s`;
}

export function table(head: readonly string[], rows: readonly (readonly string[])[]): string {
  const widths = head.map((title, column) => Math.max(title.length, ...rows.map((row) => row[column]?.length ?? 0)));
  const line = (cells: readonly string[]): string =>
    `| ${widths.map((width, column) => (cells[column] ?? '').padEnd(width)).join(' | ')} |`;
  return [head, widths.map((width) => '-'.repeat(width)), ...rows].map(line).join('\n');
}

export function targetTable(targets: readonly Target[]): string {
  const rows = targets.map(({ figure, measured, atMost, atLeast = 0 }) => [
    figure,
    rounded(measured),
    atMost === undefined ? `at least ${atLeast.toLocaleString('en-US')}` : `at most ${atMost.toLocaleString('en-US')}`,
    measured >= atLeast && measured <= (atMost ?? Infinity) ? 'met' : '**missed**',
  ]);
  return table(['figure', 'measured', 'target', ''], rows);
}

export function machine(): string {
  return `Node ${process.versions.node}, ${cpus().length} cores of ${cpus()[0]?.model.trim()}`;
}

/** Prints the tables. With `--save`, also keeps them, and any figures, for `npm run bench:docs`. */
export function report(name: string, tables: readonly string[], figures?: object): void {
  console.log([...tables, machine()].join('\n\n'));
  if (!process.argv.includes('--save')) return;
  mkdirSync(SAVED, { recursive: true });
  writeFileSync(new URL(`${name}.json`, SAVED), JSON.stringify({ tables, figures }));
}
