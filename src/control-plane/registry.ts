import { type Metadata, status } from '@grpc/grpc-js';
import { KeyStore } from '../jwt/key-store.js';
import { parseToken } from '../jwt/token.js';
import { type TokenRules, TokenVerifier } from '../jwt/token-verifier.js';
import { quote } from '../policy/nearest.js';
import { claimAt } from '../rules/claims.js';
import type { Claims } from '../rules/request.js';
import type { Config } from './config/config.js';
import type { Entry } from './config/entries.js';
import type { Log } from './log.js';
import { Refusal } from './refusal.js';

/** Decides who a caller is: by its token and the entries, never by what it says of itself. */
export class Registry {
  readonly #keys: KeyStore;
  #verifiers: readonly (TokenRules & { readonly verifier: TokenVerifier })[] = [];
  #issuersKey = '';
  /** Entries that do not select on `sub` are under `undefined`. */
  #bySubject = new Map<unknown, Entry[]>();

  constructor(log: Log) {
    this.#keys = new KeyStore({
      onError: (error) => log.error('issuers', error),
      onWarning: (warning) => log.warn(warning),
    });
  }

  /** Tells whether the issuers changed, so that tokens which passed before may no longer. */
  configure({ issuers, entries }: Config): boolean {
    this.#bySubject = new Map();
    for (const entry of entries) {
      const subject = entry.selectors.find(({ path }) => path.length === 1 && path[0] === 'sub')?.value;
      if (!this.#bySubject.get(subject)?.push(entry)) this.#bySubject.set(subject, [entry]);
    }
    const key = JSON.stringify(issuers);
    if (key === this.#issuersKey) return false;
    const old = this.#verifiers;
    const verifierOf = (rules: TokenRules) => ({ ...rules, verifier: new TokenVerifier(rules, this.#keys) });
    [this.#verifiers, this.#issuersKey] = [issuers.map(verifierOf), key];
    for (const { verifier } of old) verifier.close();
    return true;
  }

  /** The claims of the call's token. Throws a Refusal. */
  async authenticate(metadata: Metadata): Promise<Claims> {
    const text = /^bearer +(\S+)$/i.exec(String(metadata.get('authorization')[0]))?.[1];
    if (!text) throw new Refusal(status.UNAUTHENTICATED, 'the call has no bearer token');
    const token = parseToken(text);
    if (!token.ok) throw new Refusal(status.UNAUTHENTICATED, token.message);
    const verifiers = this.#verifiers;
    let problem = "the token's issuer is not listed";
    for (const { verifier, audiences } of verifiers.filter(({ issuer }) => issuer === token.issuer)) {
      const verdict = await verifier.verify(text);
      if (verifiers !== this.#verifiers) return this.authenticate(metadata);
      if (!verdict.ok) problem = verdict.message;
      else if (!Number.isFinite(verdict.expiresAt)) problem = 'the token has no "exp", so it would be good for ever';
      // The verifier is Envoy's, to which "https://a/" and "a" are one audience.
      else if (![verdict.claims.aud].flat().some((aud) => audiences.includes(aud as string)))
        problem = 'the token\'s "aud" is not spelt as any of the issuer\'s audiences';
      else return verdict.claims;
    }
    throw new Refusal(status.UNAUTHENTICATED, problem);
  }

  /** The one entry that verified claims earn. Throws a Refusal. */
  entryFor(claims: Claims): Entry {
    const [entry, another] = [...new Set([claims.sub, undefined])]
      .flatMap((subject) => this.#bySubject.get(subject) ?? [])
      .filter(({ selectors }) => selectors.every(({ path, value }) => claimAt(claims, path) === value));
    if (entry && !another) return entry;
    const token = `the token with iss ${quote(String(claims.iss))} and sub ${quote(String(claims.sub ?? ''))}`;
    throw new Refusal(
      status.PERMISSION_DENIED,
      `${entry ? 'more than one entry selects' : 'no entry selects'} ${token}`,
    );
  }

  close(): void {
    this.#keys.close();
  }
}
