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
  const text = decoderFor(bytes).decode(bytes);
  if (text.includes('\0')) throw new PolicyError([{ message: `${file}: this is binary data, not YAML or JSON text` }]);
  return text;
}

/** Decodes as `decodeText` does, a chunk at a time. */
export async function* decodeStream(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<string> {
  let decoder: Decoder | undefined;
  let start = Buffer.alloc(0);
  for await (const chunk of chunks) {
    if (decoder) {
      yield decoder.decode(chunk, { stream: true });
      continue;
    }
    start = Buffer.concat([start, chunk]);
    // Two bytes of ASCII settle it, and a person at a terminal may type no more than "{}".
    if (start.length < 4 && !/^[ -~\n]{2}/.test(start.toString('latin1'))) continue;
    decoder = decoderFor(start);
    yield decoder.decode(start, { stream: true });
  }
  yield decoder ? decoder.decode(new Uint8Array()) : decoderFor(start).decode(start);
}

interface Decoder {
  decode(bytes: Uint8Array, options?: { stream: boolean }): string;
}

/** Judges by the first four bytes: a byte-order mark, or the zeros of an ASCII character. */
function decoderFor([a, b, c, d]: Uint8Array): Decoder {
  if (a === 0 && b === 0) return new Utf32Decoder(false);
  if (a === 0 || (a === 0xfe && b === 0xff)) return new TextDecoder('utf-16be');
  if (b !== 0 && !(a === 0xff && b === 0xfe)) return new TextDecoder();
  return c === 0 && d === 0 ? new Utf32Decoder(true) : new TextDecoder('utf-16le');
}

/** TextDecoder has no UTF-32. */
class Utf32Decoder implements Decoder {
  private rest: Uint8Array = new Uint8Array();
  private isAtStart = true;

  constructor(private readonly littleEndian: boolean) {}

  decode(chunk: Uint8Array, { stream } = { stream: false }): string {
    const bytes = Buffer.concat([this.rest, chunk]);
    const whole = bytes.length - (bytes.length % 4);
    const units = Buffer.allocUnsafe(whole);
    let length = 0;
    for (let at = 0; at < whole; at += 4) {
      const point = this.littleEndian ? bytes.readUInt32LE(at) : bytes.readUInt32BE(at);
      const character =
        this.isAtStart && point === 0xfeff ? '' : String.fromCodePoint(point <= 0x10ffff ? point : 0xfffd);
      for (let unit = 0; unit < character.length; unit++)
        length = units.writeUInt16LE(character.charCodeAt(unit), length);
      this.isAtStart = false;
    }
    this.rest = bytes.subarray(whole);
    return units.toString('utf16le', 0, length) + (!stream && this.rest.length > 0 ? '\uFFFD' : '');
  }
}

/** Sorts by the bytes of each name, as Envoy and Go do. Equal names keep their order. */
export function sortedByName<T>(items: readonly T[], nameOf: (item: T) => string): T[] {
  return items
    .map((item) => ({ item, name: utf8Bytes(nameOf(item)) }))
    .sort((a, b) => (a.name < b.name ? -1 : a.name > b.name ? 1 : 0))
    .map(({ item }) => item);
}
