import { createHash } from 'node:crypto';

/** The choices of one case. They depend only on its name, so any case can be run alone. */
export class Random {
  #pool = Buffer.of();
  #at = 0;

  constructor(name) {
    this.name = name;
    /** The worst inputs are large in several ways at once, so size is chosen for a whole case. */
    this.isLarge = this.oneIn(25);
  }

  /** From 0 to `limit - 1`. */
  int(limit) {
    if (this.#at >= this.#pool.length) {
      this.#pool = createHash('sha512').update(this.name).update(this.#pool).digest();
      this.#at = 0;
    }
    this.#at += 4;
    return Math.floor((this.#pool.readUInt32LE(this.#at - 4) / 2 ** 32) * limit);
  }

  oneIn(count) {
    return this.int(count) === 0;
  }

  pick(choices) {
    return choices[this.int(choices.length)];
  }

  bytes(length) {
    return Buffer.from(Array.from({ length }, () => this.int(256)));
  }

  /** How often to repeat something: any order of magnitude, and in a large case often all that fits. */
  count(most) {
    if (this.isLarge && !this.oneIn(3)) return Math.max(1, Math.floor(most));
    const limit = this.isLarge ? most : Math.min(most, 150);
    return Math.max(1, Math.floor(limit ** (this.int(1000) / 1000)));
  }

  /** Applies `change` once, or a few times. */
  repeatedly(value, change) {
    let result = change(value);
    while (this.oneIn(3)) result = change(result);
    return result;
  }
}
