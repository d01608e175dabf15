import { MeshwardError, messageOf, printable } from '../errors.js';
import { Backoff } from '../network/backoff.js';
import { type FetchOptions, fetchBytes, fetchJson } from '../network/http.js';
import { type KeySet, readKeySet, type VerificationKey } from './key-set.js';
import { REJECTIONS, type Rejected } from './outcome.js';
import { findSigner } from './signature.js';
import { isJsonObject, type Token } from './token.js';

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
  async signerOf(token: Token): Promise<string | Rejected> {
    if (!this.keys) return REJECTIONS.fetchFailed;
    return this.keys.length === 0 ? REJECTIONS.noUsableKey : findSigner(token, this.keys);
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

export interface KeyEndpoint {
  readonly issuer: string;
  /** Without one, OpenID Connect discovery finds it. */
  readonly uri: string | undefined;
  readonly timeoutMs: number;
}

const FETCHING: FetchOptions = {
  redirects: 5,
  refuseLinkLocal: true,
  headers: { accept: 'application/json, application/jwk-set+json', 'user-agent': 'meshward' },
};

/** Keys from a server, kept fresh with one fetch at a time. */
export class RemoteKeys extends KeySource {
  readonly #closing = new AbortController();
  readonly #backoff: Backoff;
  #fetching: Promise<void> | undefined;
  #timer: NodeJS.Timeout | undefined;
  #fetchedAt = 0;
  #refetchedAt = Number.NEGATIVE_INFINITY;
  #lastFault: string | undefined;

  constructor(
    public endpoint: KeyEndpoint,
    private readonly times: RefreshTimes,
    private readonly report: (error: Error) => void,
  ) {
    super();
    this.#backoff = new Backoff(times.firstRetryMs, times.longestRetryMs);
    void this.#refresh();
  }

  override async signerOf(token: Token): Promise<string | Rejected> {
    const tried = this.keys;
    const signer = await super.signerOf(token);
    if (typeof signer === 'string') return signer;
    // Unless the token names a key that we have, the issuer may have a new one.
    if (token.keyId && tried?.some(({ keyId }) => keyId === token.keyId)) return signer;
    if (this.keys === tried) await (this.#fetching ?? this.#refetch());
    return this.keys === tried ? signer : super.signerOf(token);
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
    this.#fetching = this.#download()
      .then((set) => this.#accept(set))
      .catch((fault) => this.#fail(fault))
      .then((delayMs) => {
        this.#fetching = undefined;
        if (!this.#closing.signal.aborted) this.#timer = setTimeout(() => this.#refresh(), delayMs).unref();
      });
    return this.#fetching;
  }

  async #download(): Promise<KeySet> {
    const { issuer, uri, timeoutMs } = this.endpoint;
    const limits = { timeoutMs, signal: this.#closing.signal };
    const address = uri ?? (await discoverKeySetUri(issuer, limits));
    return readKeySet((await fetchBytes(address, { ...FETCHING, ...limits })).toString());
  }

  /** Gives the time until the next fetch, as does `#fail`. */
  #accept({ keys, complaint }: KeySet): number {
    // An empty set is no outage: it is how an issuer withdraws its last key.
    this.replace(keys);
    if (keys.length === 0) throw new Error(complaint);
    this.#fetchedAt = performance.now();
    if (complaint) this.#complain(`issuer "${this.endpoint.issuer}": ${complaint}`);
    else this.#lastFault = undefined;
    this.#backoff.reset();
    return this.times.refreshMs;
  }

  #fail(cause: unknown): number {
    if (this.keys?.length && performance.now() - this.#fetchedAt > this.times.staleMs) this.replace(undefined);
    this.#complain(`cannot get the keys of issuer "${this.endpoint.issuer}": ${messageOf(cause)}`, cause);
    return this.#backoff.next();
  }

  /** Once for as long as the fault stays the same. */
  #complain(fault: string, cause?: unknown): void {
    if (fault !== this.#lastFault && !this.#closing.signal.aborted) {
      this.report(new MeshwardError('ERR_SOURCE_UNAVAILABLE', printable(fault), { cause }));
    }
    this.#lastFault = fault;
  }
}

/** OpenID Connect discovery. */
export async function discoverKeySetUri(
  issuer: string,
  limits: Pick<FetchOptions, 'timeoutMs' | 'signal'>,
): Promise<string> {
  const address = `${issuer.replace(/\/$/, '')}/.well-known/openid-configuration`;
  const document = await fetchJson(address, { ...FETCHING, ...limits });
  if (isJsonObject(document) && typeof document.jwks_uri === 'string') return document.jwks_uri;
  throw new Error('its discovery document has no jwks_uri');
}
