import { once } from 'node:events';
import { type Diagnostic, formatDiagnostic, printable } from '../errors.js';

const STYLES = { bold: 1, dim: 2, red: 31, green: 32, yellow: 33 } as const;
const CLEAR_LINE = '\r\x1b[2K';
const PROGRESS_DELAY_MS = 500;
const PROGRESS_INTERVAL_MS = 100;

let isProgressShown = false;

/** Colours text that is bound for a terminal, unless `NO_COLOR` or the like says not to. */
export function paint(style: keyof typeof STYLES, text: string, stream: NodeJS.WriteStream = process.stdout): string {
  return stream.isTTY && stream.hasColors() ? `\x1b[${STYLES[style]}m${text}\x1b[0m` : text;
}

/** A line of the result. The caller passes users' text through `printable`. */
export function print(line: string): void {
  if (process.stdout.isTTY) clearProgress();
  process.stdout.write(`${line}\n`);
}

/** One line of JSON, which is as safe on a terminal as any other line. */
export function printJson(value: unknown): void {
  print(printable(JSON.stringify(value)));
}

/** Waits for a slow reader, so that results do not pile up in memory. */
export async function drained(): Promise<void> {
  if (process.stdout.writableNeedDrain) await once(process.stdout, 'drain');
}

/** A line for the person, on standard error. */
export function tell(line: string): void {
  clearProgress();
  process.stderr.write(`${line}\n`);
}

export function warn(warning: Diagnostic): void {
  tell(`${paint('yellow', 'warning:', process.stderr)} ${formatDiagnostic(warning)}`);
}

export function tellError(message: string): void {
  tell(`${paint('red', 'error:', process.stderr)} ${message}`);
}

/** Such as `1 rule` and `1,200 rules`. */
export function counted(count: number, noun: string): string {
  return `${count.toLocaleString('en-US')} ${noun}${count === 1 ? '' : 's'}`;
}

/** One line on a terminal's standard error that says how long work is going. Quick work shows nothing. */
export class Progress {
  private dueAt = performance.now() + PROGRESS_DELAY_MS;

  /** Cheap enough to call for every item. */
  update(describe: () => string): void {
    if (process.stderr.isTTY && performance.now() >= this.dueAt) this.show(describe());
  }

  /** Shows the text at once, ahead of a step that cannot report as it goes. */
  show(text: string): void {
    if (!process.stderr.isTTY || process.env.TERM === 'dumb') return;
    process.stderr.write(CLEAR_LINE + printable(text).slice(0, (process.stderr.columns || 80) - 1));
    isProgressShown = true;
    this.dueAt = performance.now() + PROGRESS_INTERVAL_MS;
  }

  done(): void {
    clearProgress();
  }
}

function clearProgress(): void {
  if (isProgressShown) process.stderr.write(CLEAR_LINE);
  isProgressShown = false;
}
