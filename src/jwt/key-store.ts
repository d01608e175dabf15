import { type Diagnostic, MeshwardError, messageOf, PolicyError, printable } from '../errors.js';
import type { JwtKeys } from '../rules/authentication.js';
import type { MeshCredentials } from './key-cluster.js';
import { readKeySet } from './key-set.js';
import { KeySource, REFRESH_TIMES, type RefreshTimes, RemoteKeys } from './key-source.js';
import { TokenCache } from './token-cache.js';

export interface KeyStoreOptions extends Partial<RefreshTimes> {
  onError(error: Error): void;
  /** Without it, warnings go to `onError`. */
  onWarning?(warning: Diagnostic): void;
  /** The workload's certificate and roots, for keys that are fetched over mesh mTLS. */
  meshIdentity?(): MeshCredentials | undefined;
  readonly maxCachedTokens?: number | undefined;
}

export interface KeyLease {
  readonly source: KeySource;
  release(): void;
}

/** What outlives a policy: fetched keys, and the tokens that they have verified. */
export class KeyStore {
  readonly tokens: TokenCache;
  readonly #remote = new Map<string, { readonly source: RemoteKeys; users: number }>();
  readonly #inline = new Map<string, { readonly source: KeySource; users: number }>();

  constructor(private readonly options: KeyStoreOptions) {
    this.tokens = new TokenCache(options.maxCachedTokens);
  }

  /** Throws for inline text that is no key set. */
  lease(issuer: string, keys: JwtKeys): KeyLease {
    if (keys.kind === 'inline') return share(this.#inline, keys.jwks, () => this.#readInline(issuer, keys.jwks));
    const { uri, cluster } = keys.kind === 'uri' ? keys : { uri: undefined, cluster: undefined };
    const meshIdentity = (): MeshCredentials | undefined => this.options.meshIdentity?.();
    const endpoint = { issuer, uri, cluster, timeoutMs: keys.timeoutMs, meshIdentity };
    const lease = share(
      this.#remote,
      // Keys that came by one transport prove nothing for another.
      JSON.stringify([keys.kind, uri ?? issuer, cluster?.address, cluster?.tls]),
      () => new RemoteKeys(endpoint, { ...REFRESH_TIMES, ...this.options }, this),
    );
    // A new timeout must not cost us the keys.
    lease.source.endpoint = endpoint;
    return lease;
  }

  report(error: Error): void {
    quietly(() => this.options.onError(error));
  }

  warn(issuer: string, warning: string): void {
    const message = aboutIssuer(issuer, warning);
    if (this.options.onWarning) quietly(() => this.options.onWarning?.({ message }));
    else this.report(new MeshwardError('ERR_POLICY_INVALID', message));
  }

  close(): void {
    for (const { source } of this.#remote.values()) source.close();
    this.#remote.clear();
    this.#inline.clear();
    this.tokens.clear();
  }

  #readInline(issuer: string, jwks: string): KeySource {
    try {
      const { keys, complaint, warnings } = readKeySet(jwks);
      // Refusing this policy would leave the keys that it withdraws in force.
      if (complaint) this.report(new MeshwardError('ERR_POLICY_INVALID', aboutIssuer(issuer, complaint)));
      for (const warning of warnings) this.warn(issuer, warning);
      return new KeySource(keys);
    } catch (fault) {
      throw new PolicyError([{ message: aboutIssuer(issuer, messageOf(fault)) }]);
    }
  }
}

function aboutIssuer(issuer: string, remark: string): string {
  return printable(`issuer "${issuer}": ${remark}`);
}

function quietly(tell: () => void): void {
  try {
    tell();
  } catch {
    // A listener's fault must not stop keys from being refreshed, and there is nobody else to tell.
  }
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
