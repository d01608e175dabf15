// Reads ASN.1 with node-forge, whose byte strings hold one byte in each character.
import { asn1 } from 'node-forge';

export type Der = asn1.Asn1;

export const OID = {
  commonName: '2.5.4.3',
  organization: '2.5.4.10',
  subjectKeyId: '2.5.29.14',
  keyUsage: '2.5.29.15',
  subjectAltName: '2.5.29.17',
  basicConstraints: '2.5.29.19',
  issuingDistributionPoint: '2.5.29.28',
  nameConstraints: '2.5.29.30',
  crlDistributionPoints: '2.5.29.31',
  certificatePolicies: '2.5.29.32',
  policyMappings: '2.5.29.33',
  authorityKeyId: '2.5.29.35',
  extendedKeyUsage: '2.5.29.37',
  inhibitAnyPolicy: '2.5.29.54',
  extensionRequest: '1.2.840.113549.1.9.14',
  serverAuth: '1.3.6.1.5.5.7.3.1',
  clientAuth: '1.3.6.1.5.5.7.3.2',
} as const;

/** The tags of RFC 5280's GeneralName. */
export const NameForm = { email: 1, dns: 2, directory: 4, uri: 6, ip: 7 } as const;

/** The bits of the first byte of RFC 5280's KeyUsage. */
export const KeyUsage = { digitalSignature: 0x80, keyEncipherment: 0x20, keyCertSign: 0x04, crlSign: 0x02 } as const;

export interface Extension {
  readonly critical: boolean;
  readonly value: string;
}

// The published types lack the options. Left on, `decodeBitStrings` guesses at structure inside keys and signatures.
const fromDer = asn1.fromDer as unknown as (bytes: string, options: { decodeBitStrings: boolean }) => Der;

export function parseDer(bytes: Buffer | string): Der {
  return fromDer(typeof bytes === 'string' ? bytes : bytes.toString('latin1'), { decodeBitStrings: false });
}

export function encodeDer(node: Der | undefined): Buffer {
  if (!node) throw malformed();
  return Buffer.from(asn1.toDer(node).getBytes(), 'latin1');
}

export function childrenOf(node: Der | undefined): Der[] {
  if (!Array.isArray(node?.value)) throw malformed();
  return node.value;
}

export function bytesOf(node: Der | undefined): string {
  if (typeof node?.value !== 'string') throw malformed();
  return node.value;
}

export function hexOf(node: Der | undefined): string {
  return Buffer.from(bytesOf(node), 'latin1').toString('hex');
}

export function oidOf(node: Der | undefined): string {
  const oid: string | undefined = asn1.derToOid(bytesOf(node));
  if (oid === undefined) throw malformed();
  return oid;
}

export function isUniversal(node: Der | undefined, type: asn1.Type): boolean {
  return node?.tagClass === asn1.Class.UNIVERSAL && node.type === type;
}

export function isTagged(node: Der | undefined, tag: number): boolean {
  return node?.tagClass === asn1.Class.CONTEXT_SPECIFIC && node.type === tag;
}

export function isTrue(node: Der | undefined): boolean {
  return isUniversal(node, asn1.Type.BOOLEAN) && bytesOf(node) !== '\0';
}

/** A list of extensions, by OID. */
export function extensionsOf(list: Der | undefined): Map<string, Extension> {
  const extensions = new Map<string, Extension>();
  for (const entry of list ? childrenOf(list) : []) {
    const fields = childrenOf(entry);
    const oid = oidOf(fields[0]);
    if (extensions.has(oid)) throw new Error(`the extension ${oid} comes twice`);
    extensions.set(oid, { critical: isTrue(fields[1]), value: bytesOf(fields.at(-1)) });
  }
  return extensions;
}

/** Splits values that were written one after another, as the Workload API writes certificates. */
export function splitDer(bytes: Buffer): Buffer[] {
  const values: Buffer[] = [];
  for (let start = 0; start < bytes.length; ) {
    const lengthByte = bytes[start + 1] ?? 0;
    const width = lengthByte & 0x80 ? lengthByte & 0x7f : 0;
    if (width > 4 || start + 2 + width > bytes.length) throw malformed();
    const end = start + 2 + width + (width ? bytes.readUIntBE(start + 2, width) : lengthByte);
    if (end > bytes.length) throw malformed();
    values.push(bytes.subarray(start, end));
    start = end;
  }
  return values;
}

function malformed(): Error {
  return new Error('its ASN.1 structure is malformed');
}
