import { Backoff } from '../network/backoff.js';

/** Between two requests, however short the certificates that the CA gives. */
const LEAST_PAUSE_MS = 250;
/** Without a certificate the workload is down, and stays so for this long after its CA is back. */
const LONGEST_PAUSE_WHILE_DOWN_MS = 5000;

/** How long to wait before asking a CA again, given how long our certificate has left: 0 or less if none serves. */
export class RenewalSchedule {
  readonly #whileServing = new Backoff(LEAST_PAUSE_MS);
  readonly #whileDown = new Backoff(LEAST_PAUSE_MS, LONGEST_PAUSE_WHILE_DOWN_MS);

  afterSuccess(leftMs: number): number {
    this.#whileServing.reset();
    this.#whileDown.reset();
    return Math.max(leftMs * (0.45 + 0.05 * Math.random()), LEAST_PAUSE_MS);
  }

  afterFailure(leftMs: number): number {
    if (leftMs <= 0) return this.#whileDown.next();
    // Tries come closer as the end nears, so that a CA that is back in time is found in time.
    return Math.min(this.#whileServing.next(), Math.max(leftMs / 4, LEAST_PAUSE_MS));
  }
}
