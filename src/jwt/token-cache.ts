import { LRUCache } from 'lru-cache';
import { bytesOfHeaders, bytesOfToken } from './footprint.js';
import type { Token } from './token.js';

/** All that the cache vouches for. Issuer, time, audience and whether the key is still held are checked on each call. */
export interface SignedToken {
  readonly token: Token;
  /** The fingerprint of the key that signed it. */
  readonly signer: string;
}

const MAX_TOKENS = 10_000;
const MAX_BYTES = 32 * 1024 * 1024;
const KEY_LENGTH = 24;

/** The verified tokens that were used last, within a limit on the memory that they hold. */
export class TokenCache {
  /** Made on first use, as it allocates its full length. */
  #entries: LRUCache<string, SignedToken> | undefined;

  constructor(private readonly maxTokens = MAX_TOKENS) {}

  /** Finds only the canonical spelling. */
  recall(text: string): SignedToken | undefined {
    const signed = this.#entries?.get(keyOf(text));
    return signed?.token.text === text ? signed : undefined;
  }

  remember(signed: SignedToken): void {
    const { token } = signed;
    const key = keyOf(token.text);
    this.#entries ??= new LRUCache({ max: this.maxTokens, maxSize: MAX_BYTES });
    // Overwriting would keep the old size, and the old key, which is a slice that keeps the old text alive.
    this.#entries.delete(key);
    this.#entries.set(key, signed, { size: bytesOfToken(token) + bytesOfHeaders(token.outputs?.headers ?? []) });
  }

  /** Counts a token anew, after its `outputs` have changed. */
  resize(token: Token): void {
    const signed = this.recall(token.text);
    if (signed?.token === token) this.remember(signed);
  }

  clear(): void {
    this.#entries = undefined;
  }
}

/** The end of the signature, as hashing a whole token costs more than comparing it. It proves nothing by itself. */
function keyOf(text: string): string {
  return text.slice(-KEY_LENGTH);
}
