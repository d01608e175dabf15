/** A string whose every character is one byte. */
export type ByteString = string;

const NOT_ASCII = /[\u0080-\uffff]/;
const NOT_LATIN1 = /[\u0100-\uffff]/;

export function utf8Bytes(text: string): ByteString {
  return NOT_ASCII.test(text) ? Buffer.from(text, 'utf8').toString('latin1') : text;
}

/** The bytes that were on the wire: see `Call`. */
export function wireBytes(text: string): ByteString {
  return NOT_LATIN1.test(text) ? utf8Bytes(text) : text;
}

export function foldAscii(bytes: ByteString): ByteString {
  return bytes.replace(/[A-Z]+/g, (letters) => letters.toLowerCase());
}
