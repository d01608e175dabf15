import { Backoff } from '../network/backoff.js';

/** One eviction is routine. More mean a rival, and two clients that both hurry back serve neither. */
const AFTER_EVICTIONS_MS = [100, 1000, 2000, 4000, 16_000, 30_000];
/** A stream that lasted this long was sound. It is more than the longest delay, or rivals would reset each other. */
const SOUND_AFTER_MS = 45_000;

export interface EndedStream {
  readonly lifetimeMs: number;
  readonly answered: boolean;
  /** The server ended it without an error, as one that serves a single stream does when another opens. */
  readonly evicted: boolean;
}

/** How long to wait before the next stream, by how the last ones ended. */
export class ReconnectDelays {
  readonly #unreachable = new Backoff();
  /** A server that answers and then fails is there, so it is tried again sooner, though never in a tight loop. */
  readonly #flapping = new Backoff(100, 2000);
  #evictions = 0;

  /** `isRoutine` says that the end was no fault: istiod ends each stream after 30 minutes. */
  after({ lifetimeMs, answered, evicted }: EndedStream): { readonly delayMs: number; readonly isRoutine: boolean } {
    const sound = lifetimeMs >= SOUND_AFTER_MS;
    if (answered || sound) this.#unreachable.reset();
    if (sound) {
      this.#flapping.reset();
      this.#evictions = 0;
    }
    if (!answered) return { delayMs: this.#unreachable.next(), isRoutine: false };
    if (!evicted) return { delayMs: this.#flapping.next(), isRoutine: sound };
    const delayMs = AFTER_EVICTIONS_MS[Math.min(this.#evictions++, AFTER_EVICTIONS_MS.length - 1)];
    return { delayMs: new Backoff(delayMs).next(), isRoutine: sound };
  }
}
