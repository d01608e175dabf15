import { LRUCache } from 'lru-cache';
import { MeshwardError, messageOf, PolicyError, printable } from '../errors.js';
import type { JwtKeys } from '../rules/authentication.js';
import type { TrustStore } from '../spiffe/trust-store.js';
import { readKeySet } from './key-set.js';
import { KeySource, REFRESH_TIMES, type RefreshTimes, RemoteKeys } from './key-source.js';
import type { Token } from './token.js';

export interface MeshCredentials {
  readonly identity: { readonly certificateChain: string; readonly privateKey: string };
  readonly trust: TrustStore;
}

export interface KeyStoreOptions extends Partial<RefreshTimes> {
  onError(error: Error): void;
  /** The workload's certificate and roots, for keys that are fetched over mesh mTLS. */
  meshIdentity?(): MeshCredentials | undefined;
  readonly maxCachedTokens?: number | undefined;
}

/** All that the cache vouches for. Issuer, time, audience and whether the key is still held are checked on each call. */
export interface SignedToken {
  readonly token: Token;
  /** The fingerprint of the key that signed it. */
  readonly signer: string;
}

export interface KeyLease {
  readonly source: KeySource;
  release(): void;
}

const MAX_CACHED_TOKENS = 10_000;
const MAX_CACHED_CHARACTERS = 16 * 1024 * 1024;
const CACHE_KEY_LENGTH = 24;

/** What outlives a policy: fetched keys, and the tokens that they have verified. */
export class KeyStore {
  readonly #remote = new Map<string, { readonly source: RemoteKeys; users: number }>();
  readonly #inline = new Map<string, { readonly source: KeySource; users: number }>();
  #signed: LRUCache<string, SignedToken> | undefined;

  constructor(private readonly options: KeyStoreOptions) {}

  /** Throws for inline text that is no key set. */
  lease(issuer: string, keys: JwtKeys): KeyLease {
    if (keys.kind === 'inline') return share(this.#inline, keys.jwks, () => this.#readInline(issuer, keys.jwks));
    const endpoint = { issuer, uri: keys.kind === 'uri' ? keys.uri : undefined, timeoutMs: keys.timeoutMs };
    const lease = share(
      this.#remote,
      `${keys.kind} ${endpoint.uri ?? issuer}`,
      () => new RemoteKeys(endpoint, { ...REFRESH_TIMES, ...this.options }, (error) => this.report(error)),
    );
    // A new timeout must not cost us the keys.
    lease.source.endpoint = endpoint;
    return lease;
  }

  recall(text: string): SignedToken | undefined {
    const signed = this.#signed?.get(cacheKey(text));
    return signed?.token.text === text ? signed : undefined;
  }

  remember(signed: SignedToken): void {
    this.#signed ??= new LRUCache({
      max: this.options.maxCachedTokens ?? MAX_CACHED_TOKENS,
      maxSize: MAX_CACHED_CHARACTERS,
    });
    this.#signed.set(cacheKey(signed.token.text), signed, { size: signed.token.text.length });
  }

  report(error: Error): void {
    try {
      this.options.onError(error);
    } catch {
      // A listener's fault must not stop keys from being refreshed, and there is nobody else to tell.
    }
  }

  close(): void {
    for (const { source } of this.#remote.values()) source.close();
    this.#remote.clear();
    this.#inline.clear();
    this.#signed = undefined;
  }

  #readInline(issuer: string, jwks: string): KeySource {
    const about = (fault: string): string => printable(`issuer "${issuer}": ${fault}`);
    try {
      const { keys, complaint } = readKeySet(jwks);
      // Refusing this policy would leave the keys that it withdraws in force.
      if (complaint) this.report(new MeshwardError('ERR_POLICY_INVALID', about(complaint)));
      return new KeySource(keys);
    } catch (fault) {
      throw new PolicyError([{ message: about(messageOf(fault)) }]);
    }
  }
}

/** The end of the signature, as hashing a whole token costs more than comparing it. It proves nothing by itself. */
function cacheKey(text: string): string {
  return text.slice(-CACHE_KEY_LENGTH);
}

function share<Source extends KeySource>(
  sources: Map<string, { readonly source: Source; users: number }>,
  name: string,
  create: () => Source,
): KeyLease & { readonly source: Source } {
  const shared = sources.get(name) ?? { source: create(), users: 0 };
  sources.set(name, shared);
  shared.users++;
  let released = false;
  return {
    source: shared.source,
    release() {
      if (released) return;
      released = true;
      if (--shared.users > 0) return;
      shared.source.close();
      if (sources.get(name) === shared) sources.delete(name);
    },
  };
}
