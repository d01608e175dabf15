import { MeshwardError, messageOf, printable } from '../errors.js';
import { Backoff } from '../network/backoff.js';
import { downloadKeySet, type KeyEndpoint } from './key-download.js';
import type { KeySet } from './key-set.js';
import { REJECTIONS, type Rejected } from './outcome.js';
import { type CheckBudget, findSigner } from './signature.js';
import type { Token } from './token.js';
import type { VerificationKey } from './verification-key.js';

/** The keys that one issuer signs with now. As it stands they are fixed; {@link RemoteKeys} fetches them. */
export class KeySource {
  /** Undefined until there has been a set. */
  protected keys: readonly VerificationKey[] | undefined;
  #fingerprints = new Set<string>();

  constructor(keys?: readonly VerificationKey[]) {
    this.replace(keys);
  }

  holds(fingerprint: string): boolean {
    return this.#fingerprints.has(fingerprint);
  }

  /** The fingerprint of the key that signed this token. */
  async signerOf(token: Token, budget: CheckBudget): Promise<string | Rejected> {
    if (!this.keys) return REJECTIONS.fetchFailed;
    return this.keys.length === 0 ? REJECTIONS.noUsableKey : findSigner(token, this.keys, budget);
  }

  close(): void {}

  protected replace(keys: readonly VerificationKey[] | undefined): void {
    this.keys = keys;
    this.#fingerprints = new Set(keys?.map(({ fingerprint }) => fingerprint));
  }
}

export interface RefreshTimes {
  readonly refreshMs: number;
  /** The least time between two fetches that tokens cause, as any caller can make up a `kid`. */
  readonly refetchMs: number;
  readonly firstRetryMs: number;
  readonly longestRetryMs: number;
  /** How long the last keys serve through an outage. */
  readonly staleMs: number;
}

export const REFRESH_TIMES: RefreshTimes = {
  refreshMs: 5 * 60_000,
  refetchMs: 10_000,
  firstRetryMs: 500,
  longestRetryMs: 8_000,
  staleMs: 7 * 24 * 3_600_000,
};

export interface KeyReports {
  report(error: Error): void;
  warn(issuer: string, warning: string): void;
}

/** Keys from a server, kept fresh with one fetch at a time. */
export class RemoteKeys extends KeySource {
  readonly #closing = new AbortController();
  readonly #backoff: Backoff;
  #fetching: Promise<void> | undefined;
  #timer: NodeJS.Timeout | undefined;
  #fetchedAt = 0;
  #refetchedAt = Number.NEGATIVE_INFINITY;
  #lastFault: string | undefined;
  #lastWarnings: readonly string[] = [];

  constructor(
    public endpoint: KeyEndpoint,
    private readonly times: RefreshTimes,
    private readonly reports: KeyReports,
  ) {
    super();
    this.#backoff = new Backoff(times.firstRetryMs, times.longestRetryMs);
    void this.#refresh();
  }

  override async signerOf(token: Token, budget: CheckBudget): Promise<string | Rejected> {
    const tried = this.keys;
    const signer = await super.signerOf(token, budget);
    if (typeof signer === 'string') return signer;
    // Unless the token names a key that we have, the issuer may have a new one.
    if (token.keyId && tried?.some(({ keyId }) => keyId === token.keyId)) return signer;
    if (this.keys === tried) await (this.#fetching ?? this.#refetch());
    const { keys } = this;
    if (keys === tried) return signer;
    if (!keys?.length || !tried?.length) return super.signerOf(token, budget);
    // The budget is not spent twice on a key.
    const known = new Set(tried.map(({ fingerprint }) => fingerprint));
    const added = keys.filter(({ fingerprint }) => !known.has(fingerprint));
    const second = await findSigner(token, added, budget);
    return second === REJECTIONS.noMatchingKey ? signer : second;
  }

  override close(): void {
    this.#closing.abort();
    clearTimeout(this.#timer);
  }

  #refetch(): Promise<void> | undefined {
    if (performance.now() - this.#refetchedAt < this.times.refetchMs) return undefined;
    this.#refetchedAt = performance.now();
    return this.#refresh();
  }

  #refresh(): Promise<void> {
    clearTimeout(this.#timer);
    this.#fetching = downloadKeySet(this.endpoint, this.#closing.signal)
      .then((set) => this.#accept(set))
      .catch((fault) => this.#fail(fault))
      .then((delayMs) => {
        this.#fetching = undefined;
        if (!this.#closing.signal.aborted) this.#timer = setTimeout(() => this.#refresh(), delayMs).unref();
      });
    return this.#fetching;
  }

  /** Gives the time until the next fetch, as does `#fail`. */
  #accept({ keys, withdrawsAll, complaint, warnings }: KeySet): number {
    for (const warning of warnings) {
      if (!this.#lastWarnings.includes(warning)) this.reports.warn(this.endpoint.issuer, warning);
    }
    this.#lastWarnings = warnings;
    const isUsable = canVerify(keys);
    // A set whose signing keys are all unusable is a fault like an outage, and the last good keys stay.
    if (isUsable || withdrawsAll || !canVerify(this.keys)) this.replace(keys);
    if (!isUsable) throw new Error(complaint ?? 'the JWKS has no key that can verify a token');
    this.#fetchedAt = performance.now();
    if (complaint) this.#complain(`issuer "${this.endpoint.issuer}": ${complaint}`);
    else this.#lastFault = undefined;
    this.#backoff.reset();
    return this.times.refreshMs;
  }

  #fail(cause: unknown): number {
    if (canVerify(this.keys) && performance.now() - this.#fetchedAt > this.times.staleMs) this.replace(undefined);
    this.#complain(`cannot get the keys of issuer "${this.endpoint.issuer}": ${messageOf(cause)}`, cause);
    return this.#backoff.next();
  }

  /** Once for as long as the fault stays the same. */
  #complain(fault: string, cause?: unknown): void {
    if (fault !== this.#lastFault && !this.#closing.signal.aborted) {
      this.reports.report(new MeshwardError('ERR_SOURCE_UNAVAILABLE', printable(fault), { cause }));
    }
    this.#lastFault = fault;
  }
}

function canVerify(keys: readonly VerificationKey[] = []): boolean {
  return keys.some(({ distrust }) => !distrust);
}
