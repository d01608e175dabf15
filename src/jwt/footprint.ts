// Upper bounds on the heap that V8 uses for a token. Its text is a poor guide: `{},` is 3 bytes, and 64 once parsed.
import type { Header } from './outcome.js';

/** The token's own object, the slices of its text, and its place in the cache. */
const TOKEN_BYTES = 640;
/** An object or array, with its empty backing store. */
const CONTAINER_BYTES = 64;
/** A name that no other object has gets a hidden class, descriptors and an entry in the string table. */
const NAME_BYTES = 208;
/** A name that is an array index makes V8 allocate a sparse array or a dictionary. */
const INDEX_BYTES = 320;
/** A slot, and the header of the string or boxed number in it. */
const VALUE_BYTES = 32;

interface Sized {
  readonly text: string;
  readonly keyId: string;
  readonly issuer: string;
  readonly audiences: readonly string[];
  readonly claimBytes: number;
}

/** The issuer and the audiences count apart from the claims, which may have been parsed again since. */
export function bytesOfToken({ text, keyId, issuer, audiences, claimBytes }: Sized): number {
  const slices = audiences.length * VALUE_BYTES;
  return TOKEN_BYTES + text.length + bytesOfJson([keyId, issuer]) + bytesOfJson(audiences) + slices + claimBytes;
}

/** Their values have one byte for each character. */
export function bytesOfHeaders(headers: readonly Header[]): number {
  return headers.reduce((sum, [name, value]) => sum + 4 * CONTAINER_BYTES + name.length + value.length, 0);
}

export function bytesOfJson(value: unknown): number {
  if (typeof value === 'string') return VALUE_BYTES + 2 * value.length;
  if (typeof value !== 'object' || value === null) return VALUE_BYTES;
  let bytes = CONTAINER_BYTES + VALUE_BYTES;
  for (const member of Object.values(value)) bytes += bytesOfJson(member);
  if (Array.isArray(value)) return bytes;
  for (const name of Object.keys(value)) bytes += (/^\d+$/.test(name) ? INDEX_BYTES : NAME_BYTES) + 2 * name.length;
  return bytes;
}
