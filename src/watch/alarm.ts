/** Timers stand still while a machine is suspended, and certificates do not. */
const CLOCK_CHECK_MS = 10_000;

/** A wait that can be brought forward. It ends by the wall clock or the steady one, whichever gets there first. */
export class Alarm {
  #wallTime = Infinity;
  #steadyTime = Infinity;
  #wake: (() => void) | undefined;

  constructor(private readonly signal: AbortSignal) {
    signal.addEventListener('abort', () => this.#wake?.());
  }

  /** An earlier time that is already set stays. */
  ringWithin(ms: number): void {
    this.#wallTime = Math.min(this.#wallTime, Date.now() + ms);
    this.#steadyTime = Math.min(this.#steadyTime, performance.now() + ms);
    this.#wake?.();
  }

  /** Resolves at the time set, which it clears, or when the signal aborts. */
  async rung(): Promise<void> {
    while (!this.signal.aborted) {
      const left = Math.min(this.#wallTime - Date.now(), this.#steadyTime - performance.now());
      if (left <= 0) break;
      const timer = setTimeout(() => this.#wake?.(), Math.min(left, CLOCK_CHECK_MS));
      await new Promise<void>((wake) => {
        this.#wake = wake;
      });
      clearTimeout(timer);
    }
    this.#wallTime = this.#steadyTime = Infinity;
  }
}
