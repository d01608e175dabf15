import type { Call, Claims } from '../rules/request.js';
import type { KeyStore } from './key-store.js';
import { findToken, type Location, withoutParameter } from './locations.js';
import type { Accepted, Header } from './outcome.js';
import type { Provider } from './provider.js';
import { type Evidence, examine, type VerifiedToken } from './token-verifier.js';

/** A token, and where it was. One that the application handed in has no location. */
export interface Found {
  readonly evidence: Evidence;
  readonly location: Location | undefined;
}

/** Not frozen, as V8 walks a frozen list slowly. */
const NONE: readonly never[] = [];

/** One pass of a requirement over a call. As in Envoy, each provider sees the call as those before it left it. */
export class Attempt implements Accepted {
  readonly ok = true;
  claims: Claims | undefined;
  setHeaders: readonly Header[] = NONE;
  path: string | undefined;
  expiresAt = Number.POSITIVE_INFINITY;
  #verified: readonly VerifiedToken[] = NONE;
  readonly #call: Call;
  readonly #store: KeyStore;
  readonly #handedIn: readonly string[];
  readonly #evidence: Evidence[];

  /** `evidence` carries over from one pass to the next. */
  constructor(
    public removeHeaders: readonly string[],
    call: Call,
    handedIn: readonly string[],
    store: KeyStore,
    evidence: Evidence[],
  ) {
    this.#call = call;
    this.#handedIn = handedIn;
    this.#store = store;
    this.#evidence = evidence;
  }

  tokensAt(locations: readonly Location[]): Found[] {
    const { headers = {}, path = '' } = this.#call;
    const found: Found[] = [];
    for (const location of locations) {
      if (location.kind === 'header' && this.removeHeaders.includes(location.name)) continue;
      const text = findToken(location, headers, this.path ?? path);
      if (text !== undefined) found.push({ evidence: this.#evidenceOf(text), location });
    }
    for (const text of this.#handedIn) found.push({ evidence: this.#evidenceOf(text), location: undefined });
    return found;
  }

  clearOutputs({ outputNames }: Provider): void {
    if (this.setHeaders.length > 0) this.setHeaders = this.setHeaders.filter(([name]) => !outputNames.includes(name));
  }

  accept(provider: Provider, verified: VerifiedToken, location: Location | undefined): void {
    this.#verified = [...this.#verified, verified];
    this.expiresAt = Math.min(this.expiresAt, verified.expiresAt);
    if (provider.config.suppliesClaims) this.claims = verified.claims;
    if (provider.outputNames.length > 0) this.setHeaders = [...this.setHeaders, ...provider.outputsOf(verified.token)];
    if (provider.config.forwardToken) return;
    if (location?.kind === 'header') this.removeHeaders = [...this.removeHeaders, location.name];
    if (location?.kind === 'parameter') this.path = withoutParameter(this.path ?? this.#call.path ?? '', location);
  }

  stillValid(): boolean {
    return Date.now() < this.expiresAt && this.#verified.every(({ keys, signer }) => keys.holds(signer));
  }

  #evidenceOf(text: string): Evidence {
    for (const known of this.#evidence) if (known.text === text) return known;
    const evidence = examine(text, this.#store, this.#evidence[0]?.budget);
    this.#evidence.push(evidence);
    return evidence;
  }
}
