import { asn1 } from 'node-forge';
import { bytesOf, childrenOf, type Der, encodeDer, oidOf } from './der.js';

/** BoringSSL's short names. Any other attribute prints as its OID and its DER in hex. */
const SHORT_NAMES = new Map([
  ['2.5.4.3', 'CN'],
  ['2.5.4.4', 'SN'],
  ['2.5.4.5', 'serialNumber'],
  ['2.5.4.6', 'C'],
  ['2.5.4.7', 'L'],
  ['2.5.4.8', 'ST'],
  ['2.5.4.9', 'street'],
  ['2.5.4.10', 'O'],
  ['2.5.4.11', 'OU'],
  ['2.5.4.12', 'title'],
  ['2.5.4.13', 'description'],
  ['2.5.4.15', 'businessCategory'],
  ['2.5.4.17', 'postalCode'],
  ['2.5.4.41', 'name'],
  ['2.5.4.42', 'GN'],
  ['2.5.4.43', 'initials'],
  ['2.5.4.44', 'generationQualifier'],
  ['2.5.4.45', 'x500UniqueIdentifier'],
  ['2.5.4.46', 'dnQualifier'],
  ['2.5.4.65', 'pseudonym'],
  ['2.5.4.72', 'role'],
  ['0.9.2342.19200300.100.1.1', 'UID'],
  ['0.9.2342.19200300.100.1.25', 'DC'],
  ['1.2.840.113549.1.9.1', 'emailAddress'],
  ['1.2.840.113549.1.9.2', 'unstructuredName'],
]);

/** Numeric, printable, T61, IA5, visible and BMP strings, which node-forge hands over a character at a time. */
const CHARACTER_TYPES = new Set([18, 19, 20, 22, 26, 30]);

/** A name in RFC 2253 form, as Envoy prints a subject: last part first, and bytes outside ASCII escaped. */
export function formatName(name: Der | undefined): string {
  return childrenOf(name)
    .map((part) => childrenOf(part).map(formatAttribute).reverse().join('+'))
    .reverse()
    .join(',');
}

/** Equal for names that RFC 5280 treats as one, whatever their case, spacing and string types. */
export function comparableName(name: Der | undefined): string {
  return formatName(name).toLowerCase().replace(/ +/g, ' ');
}

function formatAttribute(attribute: Der): string {
  const [type, value] = childrenOf(attribute);
  const oid = oidOf(type);
  const shortName = SHORT_NAMES.get(oid);
  const text = shortName && value && utf8BytesOf(value);
  if (text === undefined) return `${shortName ?? oid}=#${encodeDer(value).toString('hex').toUpperCase()}`;
  return `${shortName}=${text.replace(/^[ #]| $|[,+"\\<>;]/g, '\\$&').replace(/[^ -~]/g, hexEscape)}`;
}

function utf8BytesOf(value: Der): string | undefined {
  if (value.type === asn1.Type.UTF8) return bytesOf(value);
  return CHARACTER_TYPES.has(value.type) ? Buffer.from(bytesOf(value)).toString('latin1') : undefined;
}

function hexEscape(byte: string): string {
  return `\\${byte.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0')}`;
}
