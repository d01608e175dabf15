/** Bit `n` is set when byte `n` is in the set. */
export type ByteSet = bigint;

export const ALL_BYTES: ByteSet = (1n << 256n) - 1n;

export function byteRange(first: number, last = first): ByteSet {
  return ((1n << BigInt(last - first + 1)) - 1n) << BigInt(first);
}

export function hasByte(set: ByteSet, byte: number): boolean {
  return ((set >> BigInt(byte)) & 1n) === 1n;
}

export function complement(set: ByteSet): ByteSet {
  return ALL_BYTES ^ set;
}

/** The bytes that one of our own single-character patterns accepts. */
export function bytesMatching(pattern: RegExp): ByteSet {
  let set = 0n;
  for (let byte = 0; byte < 256; byte++) if (pattern.test(String.fromCharCode(byte))) set |= byteRange(byte);
  return set;
}

export const NEWLINE = 0x0a;
export const NOT_NEWLINE = complement(byteRange(NEWLINE));
export const WORD_BYTES = bytesMatching(/\w/);
const UPPER_CASE = bytesMatching(/[A-Z]/);

const CASE_DISTANCE = 32n;

/** Adds the other case of each ASCII letter. */
export function withBothCases(set: ByteSet): ByteSet {
  const upper = (set | (set >> CASE_DISTANCE)) & UPPER_CASE;
  return set | upper | (upper << CASE_DISTANCE);
}
