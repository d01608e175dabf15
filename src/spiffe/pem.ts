// Certificates and keys as files and servers hold them: PEM in any Unicode encoding, or DER.
import { createPrivateKey, type KeyObject, X509Certificate } from 'node:crypto';
import { type ErrorCode, MeshwardError, messageOf, printable } from '../errors.js';
import { fieldsOf, invalidSvid } from './certificate.js';
import { splitDer } from './der.js';

export type Encoded = string | Uint8Array;
export type Certificates = [X509Certificate, ...X509Certificate[]];

interface PemBlock {
  readonly label: string;
  readonly der: Buffer;
}

const KEY_FORMATS = new Map<string, 'pkcs8' | 'pkcs1' | 'sec1'>([
  ['PRIVATE KEY', 'pkcs8'],
  ['RSA PRIVATE KEY', 'pkcs1'],
  ['EC PRIVATE KEY', 'sec1'],
]);

/** One certificate or more. `what` names the input in errors. */
export function parseCertificates(input: Encoded, what: string, code: ErrorCode = 'ERR_SVID_INVALID'): Certificates {
  try {
    const [first, ...rest] = derValuesOf(input, 'CERTIFICATE').map((der) => new X509Certificate(der));
    if (!first) throw new Error('it holds no certificate');
    for (const certificate of [first, ...rest]) fieldsOf(certificate);
    return [first, ...rest];
  } catch (cause) {
    throw new MeshwardError(code, `${printable(what)} cannot be used: ${messageOf(cause)}`, { cause });
  }
}

export function parsePrivateKey(input: Encoded, what: string): KeyObject {
  try {
    const blocks = isDer(input) ? [{ label: 'PRIVATE KEY', der: Buffer.from(input) }] : pemBlocksOf(input);
    const [block, ...more] = blocks.filter(({ label }) => label.endsWith('PRIVATE KEY'));
    if (!block) throw new Error('it holds no private key');
    if (more.length > 0) throw new Error('it holds more than one private key');
    const type = KEY_FORMATS.get(block.label);
    if (!type) throw new Error(`its ${block.label} must be converted to an unencrypted PKCS #8 key`);
    return createPrivateKey({ key: block.der, format: 'der', type });
  } catch (cause) {
    throw invalidSvid(`${printable(what)} cannot be used: ${messageOf(cause)}`, cause);
  }
}

/** The PEM blocks with this label, or else DER values written one after another. */
export function derValuesOf(input: Encoded, label: string): Buffer[] {
  if (isDer(input)) return splitDer(Buffer.from(input));
  return pemBlocksOf(input)
    .filter((block) => block.label === label)
    .map((block) => block.der);
}

export function formatPem(label: string, der: Buffer): string {
  return `-----BEGIN ${label}-----\n${der.toString('base64').replace(/.{1,64}/g, '$&\n')}-----END ${label}-----\n`;
}

/** The ASCII of a text in UTF-8, UTF-16 or UTF-32, without its byte-order mark. PEM and bundles need no more. */
export function asciiOf(input: Encoded): string {
  const text = typeof input === 'string' ? input : Buffer.from(input).toString('latin1');
  return text.replaceAll('\0', '').replace(/^(?:\ufeff|\xef\xbb\xbf|\xff\xfe|\xfe\xff)+/, '');
}

/** Text in UTF-8 or UTF-16 that begins with ASCII, without its byte-order mark. */
export function textOf(bytes: Uint8Array): string {
  const [first, second] = bytes;
  const encoding = first === 0xfe || first === 0 ? 'utf-16be' : first === 0xff || second === 0 ? 'utf-16le' : 'utf-8';
  return new TextDecoder(encoding).decode(bytes);
}

/** Starts with a SEQUENCE, whose tag is also the character "0", and is not text. */
function isDer(input: Encoded): input is Uint8Array {
  return typeof input !== 'string' && input[0] === 0x30 && !asciiOf(input).includes('-----BEGIN');
}

/** Text between blocks is ignored, as OpenSSL ignores it. A block that was cut off is an error. */
function pemBlocksOf(input: Encoded): PemBlock[] {
  const text = asciiOf(input);
  if (text.trim() === '') throw new Error('it is empty');
  const [, ...sections] = text.split('-----BEGIN ');
  const cutOff = new Error('a PEM block is cut off or damaged');
  if (/(?:^|\n)-{1,5}$|-----B[EGIN]{0,4}$/.test(text.slice(-12))) throw cutOff;
  if (text.split('-----END ').length !== sections.length + 1) throw cutOff;
  return sections.map((section) => {
    if (section.includes('Proc-Type:')) throw new Error('it is encrypted with a passphrase');
    const [, label, body] = /^([A-Z0-9 ]{1,40})-----([A-Za-z0-9+/=\s]*)-----END \1-----/.exec(section) ?? [];
    if (label === undefined || body === undefined) throw cutOff;
    return { label, der: Buffer.from(body, 'base64') };
  });
}
