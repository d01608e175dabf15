/** How long a listener waits for the cluster of a key set, before it applies without those keys. */
const PATIENCE_MS = 2000;

/** Holds a snapshot back, briefly and once for each name, so that a cluster on its way costs no valid token a 401. */
export class KeyClusterWait {
  #missing: readonly string[] = [];
  #timer: NodeJS.Timeout | undefined;

  constructor(private readonly onTimeout: () => void) {}

  get isRunning(): boolean {
    return this.#timer !== undefined;
  }

  /** Starts when a cluster is newly missing, and stops when none is. */
  expect(missing: readonly string[]): void {
    const isNew = missing.some((name) => !this.#missing.includes(name));
    this.#missing = missing;
    if (missing.length === 0) this.stop();
    if (!isNew) return;
    this.#timer ??= setTimeout(() => {
      this.stop();
      this.onTimeout();
    }, PATIENCE_MS);
  }

  stop(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }
}
