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
  /** Stands for this provider in cached tokens, which must not keep an old policy alive. */
  readonly #id = Symbol();

  constructor(
    readonly config: JwtProvider,
    private readonly store: KeyStore,
  ) {
    this.locations = locationsOf([config]);
    this.outputNames = outputNamesOf(config);
    this.verifier = new TokenVerifier(config, store);
  }

  /** Worked out once for as long as the token is cached. */
  outputsOf(token: Token): readonly Header[] {
    if (token.outputs?.provider === this.#id) return token.outputs.headers;
    const headers = outputHeadersOf(this.config, token);
    token.outputs = { provider: this.#id, headers };
    this.store.tokens.resize(token);
    return headers;
  }
}
