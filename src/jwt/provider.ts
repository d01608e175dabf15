import type { JwtProvider } from '../rules/authentication.js';
import type { KeyStore } from './key-store.js';
import { type Location, locationsOf } from './locations.js';
import type { Header } from './outcome.js';
import { outputHeadersOf, outputNamesOf } from './output-headers.js';
import type { Token } from './token.js';
import { TokenVerifier } from './token-verifier.js';

/** One JWT rule, ready for use. */
export class Provider {
  readonly verifier: TokenVerifier;
  readonly locations: readonly Location[];
  readonly outputNames: readonly string[];
  readonly #outputs = new WeakMap<Token, readonly Header[]>();

  constructor(
    readonly config: JwtProvider,
    store: KeyStore,
  ) {
    this.locations = locationsOf([config]);
    this.outputNames = outputNamesOf(config);
    this.verifier = new TokenVerifier(config, store);
  }

  /** Worked out once for as long as the token is cached. */
  outputsOf(token: Token): readonly Header[] {
    const headers = this.#outputs.get(token) ?? outputHeadersOf(this.config, token);
    this.#outputs.set(token, headers);
    return headers;
  }
}
