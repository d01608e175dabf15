/** Delays that double after each failure, with jitter so that a fleet does not retry in step. */
export class Backoff {
  #failures = 0;

  constructor(
    private readonly firstMs = 250,
    private readonly longestMs = 30_000,
  ) {}

  /** How long to wait before the next try. */
  next(): number {
    const delay = Math.min(this.firstMs * 2 ** this.#failures++, this.longestMs);
    return delay * (0.8 + 0.4 * Math.random());
  }

  reset(): void {
    this.#failures = 0;
  }
}
