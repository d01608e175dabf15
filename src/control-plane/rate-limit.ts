/** A token bucket: `count` events at once, and as many again in each period. */
export class RateLimit {
  #used = 0;
  #at = performance.now();

  /** Counts one event, unless it is over the limit. */
  admit(count: number, periodMs: number): boolean {
    const now = performance.now();
    this.#used = Math.max(0, this.#used - ((now - this.#at) * count) / periodMs);
    this.#at = now;
    if (this.#used + 1 > count) return false;
    this.#used++;
    return true;
  }
}
