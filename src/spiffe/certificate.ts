import type { X509Certificate } from 'node:crypto';
import { asn1 } from 'node-forge';
import { MeshwardError } from '../errors.js';
import {
  bytesOf,
  childrenOf,
  type Der,
  type Extension,
  extensionsOf,
  hexOf,
  isTagged,
  isTrue,
  isUniversal,
  NameForm,
  OID,
  oidOf,
  parseDer,
} from './der.js';
import { comparableName, formatName } from './distinguished-name.js';
import { reasonOf } from './reason.js';

/** A subject alternative name, or the base of a name constraint. */
export interface GeneralName {
  readonly form: number;
  /** Its bytes; for a directory name, its comparable form. */
  readonly value: string;
}

/** What a certificate says, read from its DER: names in the printed form can be forged with commas and quotes. */
export interface CertificateFields {
  readonly serial: string;
  readonly signatureAlgorithm: string;
  /** RFC 2253. */
  readonly subject: string;
  readonly comparableSubject: string;
  readonly comparableIssuer: string;
  readonly notBefore: number;
  readonly notAfter: number;
  readonly names: readonly GeneralName[];
  readonly isCa: boolean;
  /** How many intermediates may stand below it. */
  readonly pathLength: number;
  /** Bits of `KeyUsage`. Absent, like `purposes`, when the certificate sets no limit. */
  readonly keyUsage: number | undefined;
  readonly purposes: readonly string[] | undefined;
  readonly permittedNames: readonly GeneralName[];
  readonly excludedNames: readonly GeneralName[];
  readonly extensions: ReadonlyMap<string, Extension>;
}

const known = new WeakMap<X509Certificate, CertificateFields>();

export function fieldsOf(certificate: X509Certificate): CertificateFields {
  try {
    const fields = known.get(certificate) ?? readFields(certificate);
    known.set(certificate, fields);
    return fields;
  } catch (cause) {
    throw invalidSvid(`a certificate cannot be read: ${reasonOf(cause)}`, cause);
  }
}

/** The fields of the part that the issuer signed, from the serial number on. */
export function signedFieldsOf(certificate: X509Certificate): Der[] {
  const fields = childrenOf(childrenOf(parseDer(certificate.raw))[0]);
  return isTagged(fields[0], 0) ? fields.slice(1) : fields;
}

export function namesOf(certificate: X509Certificate, form: number): string[] {
  return fieldsOf(certificate)
    .names.filter((name) => name.form === form)
    .map((name) => name.value);
}

export function isSelfSigned(certificate: X509Certificate): boolean {
  const { comparableSubject, comparableIssuer } = fieldsOf(certificate);
  return comparableSubject === comparableIssuer && certificate.verify(certificate.publicKey);
}

export function invalidSvid(message: string, cause?: unknown): MeshwardError {
  return new MeshwardError('ERR_SVID_INVALID', message, cause === undefined ? undefined : { cause });
}

function readFields(certificate: X509Certificate): CertificateFields {
  const [serial, algorithm, issuer, , subject, , ...optional] = signedFieldsOf(certificate);
  const wrapper = optional.find((field) => isTagged(field, 3));
  const extensions = extensionsOf(wrapper && childrenOf(wrapper)[0]);
  const listIn = (oid: string): Der[] | undefined => {
    const extension = extensions.get(oid);
    return extension && childrenOf(parseDer(extension.value));
  };
  const subtrees = (tag: number): GeneralName[] =>
    (listIn(OID.nameConstraints) ?? [])
      .filter((list) => isTagged(list, tag))
      .flatMap(childrenOf)
      .map((subtree) => readName(childrenOf(subtree)[0]));
  const basicConstraints = listIn(OID.basicConstraints) ?? [];
  const pathLength = basicConstraints.find((field) => isUniversal(field, asn1.Type.INTEGER));
  const keyUsage = extensions.get(OID.keyUsage);
  return {
    serial: hexOf(serial),
    signatureAlgorithm: oidOf(childrenOf(algorithm)[0]),
    subject: formatName(subject),
    comparableSubject: comparableName(subject),
    comparableIssuer: comparableName(issuer),
    notBefore: readTime(certificate.validFrom),
    notAfter: readTime(certificate.validTo),
    names: (listIn(OID.subjectAltName) ?? []).map(readName),
    isCa: isTrue(basicConstraints[0]),
    pathLength: pathLength ? Number(`0x0${hexOf(pathLength)}`) : Infinity,
    // A bit string's first byte counts its unused bits.
    keyUsage: keyUsage && (bytesOf(parseDer(keyUsage.value)).codePointAt(1) ?? 0),
    purposes: listIn(OID.extendedKeyUsage)?.map(oidOf),
    permittedNames: subtrees(0),
    excludedNames: subtrees(1),
    extensions,
  };
}

function readName(name: Der | undefined): GeneralName {
  if (name?.tagClass !== asn1.Class.CONTEXT_SPECIFIC) throw new Error('a name has no known form');
  const form: number = name.type;
  if (form === NameForm.directory) return { form, value: comparableName(childrenOf(name)[0]) };
  return { form, value: Object.values<number>(NameForm).includes(form) ? bytesOf(name) : '' };
}

function readTime(text: string): number {
  const time = Date.parse(text);
  if (Number.isNaN(time)) throw new Error('its validity period is not a time');
  return time;
}
