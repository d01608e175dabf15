// Certificates and keys as files and servers hold them: PEM in any Unicode encoding, or DER.
import { createPrivateKey, type KeyObject, X509Certificate } from 'node:crypto';
import { type ErrorCode, MeshwardError, printable } from '../errors.js';
import { fieldsOf, invalidSvid } from './certificate.js';
import { splitDer } from './der.js';
import { reasonOf } from './reason.js';

export type Encoded = string | Uint8Array;
export type Certificates = [X509Certificate, ...X509Certificate[]];

interface PemBlock {
  readonly label: string;
  readonly der: Buffer;
}

/** For certificates, keys, revocation lists and bundles, from a file or a server. */
export const MAX_INPUT_BYTES = 4 * 1024 * 1024;

const KEY_FORMATS = new Map<string, 'pkcs8' | 'pkcs1' | 'sec1'>([
  ['PRIVATE KEY', 'pkcs8'],
  ['RSA PRIVATE KEY', 'pkcs1'],
  ['EC PRIVATE KEY', 'sec1'],
]);

/** These hold certificates too, which skipping them would drop without a word. */
const FOREIGN_LABELS = ['TRUSTED CERTIFICATE', 'X509 CERTIFICATE', 'PKCS7', 'CMS'];

/** One certificate or more. `what` names the input in errors. */
export function parseCertificates(input: Encoded, what: string, code: ErrorCode = 'ERR_SVID_INVALID'): Certificates {
  try {
    const [first, ...rest] = derValuesOf(input, 'CERTIFICATE').map((der) => new X509Certificate(der));
    if (!first) throw new Error('it holds no certificate');
    for (const certificate of [first, ...rest]) checkReadable(certificate);
    return [first, ...rest];
  } catch (cause) {
    throw new MeshwardError(code, `${printable(what)} cannot be used: ${reasonOf(cause)}`, { cause });
  }
}

export function parsePrivateKey(input: Encoded, what: string): KeyObject {
  try {
    checkSize(input);
    if (isDer(input)) return derPrivateKey(Buffer.from(input));
    const [block, ...more] = pemBlocksOf(input).filter(({ label }) => label.endsWith('PRIVATE KEY'));
    if (!block) throw new Error('it holds no private key');
    if (more.length > 0) throw new Error('it holds more than one private key');
    const type = KEY_FORMATS.get(block.label);
    if (!type) throw new Error(`its ${block.label} must be converted to an unencrypted PKCS #8 key`);
    return createPrivateKey({ key: block.der, format: 'der', type });
  } catch (cause) {
    throw invalidSvid(`${printable(what)} cannot be used: ${reasonOf(cause)}`, cause);
  }
}

export function checkSize(input: Encoded): void {
  if (input.length > MAX_INPUT_BYTES) throw new Error(`it is larger than ${MAX_INPUT_BYTES} bytes`);
}

/** OpenSSL decodes the key only when it is first used. */
function checkReadable(certificate: X509Certificate): void {
  fieldsOf(certificate);
  try {
    void certificate.publicKey;
  } catch {
    throw new Error("a certificate's public key is damaged or of an unknown type");
  }
}

function derPrivateKey(der: Buffer): KeyObject {
  refusePkcs12(der);
  for (const type of KEY_FORMATS.values()) {
    try {
      return createPrivateKey({ key: der, format: 'der', type });
    } catch {
      // DER has no label to say which form it is.
    }
  }
  throw new Error('it is not an unencrypted private key in PKCS #8, PKCS #1 or SEC 1 form');
}

/** A PFX is a SEQUENCE that opens with its version, 3. */
function refusePkcs12(der: Buffer): void {
  if (der.subarray(2, 8).includes(Buffer.of(0x02, 0x01, 0x03, 0x30)))
    throw new Error('it is PKCS #12: convert it to PEM');
}

/** The PEM blocks with this label, or else DER values written one after another. */
export function derValuesOf(input: Encoded, label: string): Buffer[] {
  checkSize(input);
  if (isDer(input)) {
    refusePkcs12(Buffer.from(input));
    return splitDer(Buffer.from(input));
  }
  const blocks = pemBlocksOf(input);
  const foreign = blocks.find((block) => FOREIGN_LABELS.includes(block.label));
  if (foreign) throw new Error(`its ${foreign.label} block must be converted to plain PEM`);
  return blocks.filter((block) => block.label === label).map((block) => block.der);
}

export function formatPem(label: string, der: Buffer): string {
  return `-----BEGIN ${label}-----\n${der.toString('base64').replace(/.{1,64}/g, '$&\n')}-----END ${label}-----\n`;
}

/** The ASCII of a text in UTF-8, UTF-16 or UTF-32, without its byte-order mark. PEM and bundles need no more. */
export function asciiOf(input: Encoded): string {
  const text = typeof input === 'string' ? input : Buffer.from(input).toString('latin1');
  return text.replaceAll('\0', '').replace(/^(?:\ufeff|\xef\xbb\xbf|\xff\xfe|\xfe\xff)+/, '');
}

export function isBlank(input: Encoded): boolean {
  checkSize(input);
  return asciiOf(input).trim() === '';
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
  // "-----BEGIN" in base64, as a Kubernetes Secret shows it.
  if (text.trimStart().startsWith('LS0tLS1CRUdJT')) throw new Error('it is PEM encoded once more in base64: decode it');
  if (text.includes('-----\\n')) throw new Error('its line ends are written as \\n: replace them with real ones');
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
