import { messageOf } from '../../errors.js';
import { discoverKeySetUri } from '../../jwt/key-download.js';
import { parseHttpUrl } from '../../network/http.js';
import { quote } from '../../policy/nearest.js';
import { DEFAULT_JWKS_TIMEOUT_MS } from '../../policy/tokens.js';
import type { Log } from '../log.js';
import type { KeyUris } from './jwt.js';

const REFRESH_MS = 5 * 60_000;
const RETRY_MS = 3000;

interface Lookup {
  uri?: string | undefined;
  problem?: string | undefined;
  dueAt: number;
}

/** OpenID Connect discovery, for JWT rules that name only their issuer. */
export class KeyDiscovery {
  readonly #lookups = new Map<string, Lookup>();

  constructor(
    private readonly log: Log,
    private readonly signal: AbortSignal,
  ) {}

  uris(): KeyUris {
    return new Map([...this.#lookups].map(([issuer, { uri }]) => [issuer, uri]));
  }

  /** Asks those of these issuers that are new or due, and tells whether any address changed. */
  async refresh(issuers: Iterable<string> = this.#lookups.keys()): Promise<boolean> {
    return (await Promise.all([...issuers].map((issuer) => this.#ask(issuer)))).includes(true);
  }

  keepOnly(issuers: ReadonlySet<string>): void {
    for (const issuer of this.#lookups.keys()) if (!issuers.has(issuer)) this.#lookups.delete(issuer);
  }

  async #ask(issuer: string): Promise<boolean> {
    const lookup = this.#lookups.get(issuer) ?? { dueAt: 0 };
    this.#lookups.set(issuer, lookup);
    if (performance.now() < lookup.dueAt) return false;
    const before = lookup.uri;
    lookup.dueAt = Infinity;
    try {
      const found = await discoverKeySetUri(issuer, { timeoutMs: DEFAULT_JWKS_TIMEOUT_MS, signal: this.signal });
      Object.assign(lookup, {
        uri: parseHttpUrl(found).href,
        problem: undefined,
        dueAt: performance.now() + REFRESH_MS,
      });
    } catch (thrown) {
      const problem = messageOf(thrown);
      const what = `cannot discover the keys of ${quote(issuer)}${before ? '' : ', so its tokens are refused'}`;
      if (problem !== lookup.problem && !this.signal.aborted) this.log.error(what, thrown);
      Object.assign(lookup, { problem, dueAt: performance.now() + RETRY_MS });
    }
    return lookup.uri !== before;
  }
}
