// The ASN.1 that certificates and signing requests share.
import { createPublicKey, type KeyObject, sign } from 'node:crypto';
import { asn1 } from 'node-forge';
import { MeshwardError } from '../errors.js';
import { type Der, encodeDer, OID, parseDer } from '../spiffe/der.js';

const { Class, Type } = asn1;

export const SIGNATURE_ALGORITHMS = [
  { oid: '1.2.840.113549.1.1.11', keyType: 'rsa', hash: 'sha256' },
  { oid: '1.2.840.113549.1.1.12', keyType: 'rsa', hash: 'sha384' },
  { oid: '1.2.840.113549.1.1.13', keyType: 'rsa', hash: 'sha512' },
  { oid: '1.2.840.10045.4.3.2', keyType: 'ec', hash: 'sha256' },
  { oid: '1.2.840.10045.4.3.3', keyType: 'ec', hash: 'sha384' },
  { oid: '1.2.840.10045.4.3.4', keyType: 'ec', hash: 'sha512' },
] as const;

export interface Subject {
  readonly organization?: string | undefined;
  readonly commonName?: string | undefined;
}

export function primitive(type: asn1.Type, bytes: Buffer | string): Der {
  return asn1.create(Class.UNIVERSAL, type, false, typeof bytes === 'string' ? bytes : bytes.toString('latin1'));
}

export function sequence(...items: Der[]): Der {
  return asn1.create(Class.UNIVERSAL, Type.SEQUENCE, true, items);
}

export function set(...items: Der[]): Der {
  return asn1.create(Class.UNIVERSAL, Type.SET, true, items);
}

export function tagged(tag: number, content: Der[] | string): Der {
  return asn1.create(Class.CONTEXT_SPECIFIC, tag, Array.isArray(content), content);
}

export function objectId(oid: string): Der {
  return primitive(Type.OID, asn1.oidToDer(oid).getBytes());
}

export function integer(value: number): Der {
  return primitive(Type.INTEGER, asn1.integerToDer(value).getBytes());
}

export function booleanTrue(): Der {
  return primitive(Type.BOOLEAN, '\xff');
}

/** RFC 5280 changes the type of a time in 2050. */
export function time(date: Date): Der {
  return date.getUTCFullYear() < 2050
    ? primitive(Type.UTCTIME, asn1.dateToUtcTime(date))
    : primitive(Type.GENERALIZEDTIME, asn1.dateToGeneralizedTime(date));
}

export function distinguishedName(subject: Subject): Der {
  const parts = (['organization', 'commonName'] as const).flatMap((field) => {
    const text = subject[field];
    return text ? [set(sequence(objectId(OID[field]), primitive(Type.UTF8, Buffer.from(text))))] : [];
  });
  return sequence(...parts);
}

export function extension(oid: string, value: Der, { critical = false } = {}): Der {
  return sequence(objectId(oid), ...(critical ? [booleanTrue()] : []), primitive(Type.OCTETSTRING, encodeDer(value)));
}

/** Takes either half of a key pair. */
export function publicKeyInfo(key: KeyObject): Der {
  return parseDer((key.type === 'public' ? key : createPublicKey(key)).export({ type: 'spki', format: 'der' }));
}

/** Signs the content that `build` makes. A certificate names the algorithm inside that content too. */
export function signed(key: KeyObject, build: (algorithm: Der) => Der): Buffer {
  const choice = SIGNATURE_ALGORITHMS.find(({ keyType }) => keyType === key.asymmetricKeyType);
  if (!choice) throw new MeshwardError('ERR_OPTION_INVALID', 'only RSA and ECDSA keys can sign certificates');
  const algorithm = sequence(objectId(choice.oid), ...(choice.keyType === 'rsa' ? [primitive(Type.NULL, '')] : []));
  const content = build(algorithm);
  const signature = sign(choice.hash, encodeDer(content), key).toString('latin1');
  return encodeDer(sequence(content, algorithm, primitive(Type.BITSTRING, `\0${signature}`)));
}
