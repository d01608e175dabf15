import { PolicyError } from '../errors.js';
import { utf8Bytes } from '../rules/bytes.js';

/** Policy text, with the name that errors give for it. */
export interface PolicyText {
  readonly file: string;
  readonly text: string;
}

/**
 * Reads UTF-8, UTF-16 or UTF-32, told apart as YAML prescribes, and drops a byte-order mark.
 * Other bytes become U+FFFD, which the YAML reader lets pass in a comment and refuses in a value.
 */
export function decodeText(bytes: Uint8Array, file: string): string {
  const encoding = encodingOf(bytes);
  const text = encoding.startsWith('utf-32')
    ? decodeUtf32(bytes, encoding === 'utf-32le')
    : new TextDecoder(encoding).decode(bytes);
  if (text.includes('\0')) throw new PolicyError([{ message: `${file}: this is binary data, not YAML or JSON text` }]);
  return text;
}

/** Judges by the first four bytes: a byte-order mark, or the zeros of an ASCII character. */
export function encodingOf([a, b, c, d]: Uint8Array): 'utf-8' | 'utf-16le' | 'utf-16be' | 'utf-32le' | 'utf-32be' {
  if (a === 0 && b === 0) return 'utf-32be';
  if (a === 0 || (a === 0xfe && b === 0xff)) return 'utf-16be';
  if (b === 0 || (a === 0xff && b === 0xfe)) return c === 0 && d === 0 ? 'utf-32le' : 'utf-16le';
  return 'utf-8';
}

/** TextDecoder has no UTF-32. */
function decodeUtf32(bytes: Uint8Array, littleEndian: boolean): string {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength);
  let text = '';
  for (let at = 0; at < bytes.length; at += 4) {
    const point = at + 4 <= bytes.length ? view.getUint32(at, littleEndian) : Number.POSITIVE_INFINITY;
    if (at > 0 || point !== 0xfeff) text += String.fromCodePoint(point <= 0x10ffff ? point : 0xfffd);
  }
  return text;
}

/** Sorts by the bytes of each name, as Envoy and Go do. Equal names keep their order. */
export function sortedByName<T>(items: readonly T[], nameOf: (item: T) => string): T[] {
  return items
    .map((item) => ({ item, name: utf8Bytes(nameOf(item)) }))
    .sort((a, b) => (a.name < b.name ? -1 : a.name > b.name ? 1 : 0))
    .map(({ item }) => item);
}
