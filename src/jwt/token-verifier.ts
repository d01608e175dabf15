import { MeshwardError, messageOf } from '../errors.js';
import type { JwtProvider } from '../rules/authentication.js';
import type { Claims } from '../rules/request.js';
import type { KeySource } from './key-source.js';
import type { KeyLease, KeyStore } from './key-store.js';
import { REJECTIONS, type Rejected } from './outcome.js';
import { type CheckBudget, MAX_SIGNATURE_CHECKS } from './signature.js';
import { canonicalSpelling, comparableAudience, parseToken, type Token } from './token.js';

export type TokenRules = Pick<JwtProvider, 'issuer' | 'audiences' | 'keys' | 'clockSkewSeconds'>;

export interface VerifiedToken {
  readonly ok: true;
  readonly claims: Claims;
  /** The first instant at which it is refused, in epoch milliseconds. */
  readonly expiresAt: number;
  readonly token: Token;
  readonly signer: string;
  readonly keys: KeySource;
}

/** What one call has learnt of one token, so that nothing is parsed or verified twice. */
export interface Evidence {
  readonly text: string;
  readonly token: Token | Rejected;
  readonly cachedSigner: string | undefined;
  /** Shared by all the tokens of the call. */
  readonly budget: CheckBudget;
  signers: Map<KeySource, string | Rejected> | undefined;
}

export function examine(
  text: string,
  { tokens }: KeyStore,
  budget: CheckBudget = { checksLeft: MAX_SIGNATURE_CHECKS },
): Evidence {
  const cached = tokens.recall(text) ?? tokens.recall(canonicalSpelling(text) ?? '');
  return { text, token: cached?.token ?? parseToken(text), cachedSigner: cached?.signer, budget, signers: undefined };
}

/** Checks tokens by one issuer's rules, in Envoy's order: form, issuer, time, audience, keys, signature. */
export class TokenVerifier {
  readonly #lease: KeyLease;
  readonly #audiences: readonly string[];
  #hasWarnedOfLimit = false;

  constructor(
    private readonly rules: TokenRules,
    private readonly store: KeyStore,
  ) {
    this.#audiences = rules.audiences.map(comparableAudience);
    this.#lease = store.lease(rules.issuer, rules.keys);
  }

  /** Answers at once unless a signature has to be checked. The promise never rejects. */
  verify(text: string): VerifiedToken | Rejected | Promise<VerifiedToken | Rejected> {
    const evidence = examine(text, this.store);
    const decide = (): ReturnType<TokenVerifier['verify']> => {
      const verdict = this.judge(evidence);
      return verdict instanceof Promise ? verdict.then(decide) : verdict;
    };
    return decide();
  }

  /** A promise means "ask again once the evidence is in". Time and keys are then looked at afresh. */
  judge(evidence: Evidence, audiences = this.#audiences): VerifiedToken | Rejected | Promise<void> {
    const { token } = evidence;
    if (!token.ok) return token;
    const { issuer, clockSkewSeconds: skew } = this.rules;
    if (issuer && issuer !== token.issuer) return REJECTIONS.unknownIssuer;

    const now = Date.now();
    // Envoy counts whole seconds, so a token lasts to the end of its last one.
    const expiresAt = token.expiry ? (token.expiry + skew + 1) * 1000 : Number.POSITIVE_INFINITY;
    if (now < (token.notBefore - skew) * 1000) return REJECTIONS.notYetValid;
    if (now >= expiresAt) return REJECTIONS.expired;
    if (audiences.length > 0 && !token.audiences.some((one) => audiences.includes(one))) return REJECTIONS.audience;

    const keys = this.#lease.source;
    const checked = evidence.signers?.get(keys);
    if (typeof checked === 'object') return checked;
    const signer = checked ?? evidence.cachedSigner;
    if (signer && keys.holds(signer)) return { ok: true, claims: token.claims, expiresAt, token, signer, keys };
    return checked ? REJECTIONS.noMatchingKey : this.#checkSignature(token, evidence);
  }

  close(): void {
    this.#lease.release();
  }

  async #checkSignature(token: Token, evidence: Evidence): Promise<void> {
    const keys = this.#lease.source;
    const signer = await keys.signerOf(token, evidence.budget).catch((cause) => {
      const message = `cannot check signatures: ${messageOf(cause)}`;
      this.store.report(new MeshwardError('ERR_SOURCE_UNAVAILABLE', message, { cause }));
      return REJECTIONS.signature;
    });
    if (typeof signer === 'string') this.store.tokens.remember({ token, signer });
    if (signer === REJECTIONS.tooManyKeys) this.#warnOfLimit();
    evidence.signers ??= new Map();
    evidence.signers.set(keys, signer);
  }

  #warnOfLimit(): void {
    if (this.#hasWarnedOfLimit) return;
    this.#hasWarnedOfLimit = true;
    const limit = `a token was refused at the limit of ${MAX_SIGNATURE_CHECKS} signature checks for one call`;
    this.store.warn(this.rules.issuer, `${limit}; with this many keys, tokens and keys need a "kid"`);
  }
}
