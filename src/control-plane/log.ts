import { type Diagnostic, formatDiagnostic, messageOf, printable } from '../errors.js';
import { RateLimit } from './rate-limit.js';

export type Level = 'info' | 'warning' | 'error';

const LINES_A_MINUTE_FROM_CALLERS = 120;

/** One line for each event. Whatever the text holds, it stays on that line. */
export class Log {
  readonly #fromCallers = new RateLimit();
  #leftOut = 0;

  constructor(private readonly write: (level: Level, line: string) => void) {}

  info(text: string): void {
    this.write('info', printable(text));
  }

  warn(warning: Diagnostic): void {
    this.write('warning', formatDiagnostic(warning));
  }

  error(what: string, thrown: unknown): void {
    for (const line of messageOf(thrown).split('\n')) this.write('error', printable(`${what}: ${line}`));
  }

  /** For what a caller can cause at will, which must not fill the disk. */
  warnOfCaller(text: string): void {
    if (this.#fromCallers.admit(LINES_A_MINUTE_FROM_CALLERS, 60_000)) {
      this.warn({ message: this.#leftOut > 0 ? `${text} (and ${this.#leftOut} more lines like this)` : text });
      this.#leftOut = 0;
    } else {
      this.#leftOut++;
    }
  }
}
