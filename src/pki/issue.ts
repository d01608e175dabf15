import { createHash, type KeyObject, randomBytes, X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';
import { parse as parseIp } from 'ipaddr.js';
import { asn1 } from 'node-forge';
import { MeshwardError, printable } from '../errors.js';
import { fieldsOf, invalidSvid, signedFieldsOf } from '../spiffe/certificate.js';
import { validityProblem } from '../spiffe/certificate-path.js';
import { bytesOf, childrenOf, type Der, KeyUsage, NameForm, OID, parseDer } from '../spiffe/der.js';
import { parseTrustDomain } from '../spiffe/spiffe-id.js';
import { workloadIdOf } from '../spiffe/x509-svid.js';
import {
  booleanTrue,
  distinguishedName,
  extension,
  integer,
  objectId,
  primitive,
  publicKeyInfo,
  type Subject,
  sequence,
  signed,
  tagged,
  time,
} from './encode.js';

/** Allows for verifiers whose clocks are behind ours. */
const BACKDATE_MS = 2 * 60_000;
const X509_VERSION_3 = 2;

/** A CA's certificate and its private key. */
export interface Issuer {
  readonly certificate: X509Certificate;
  readonly key: KeyObject;
}

export interface CaRequest {
  /** The new CA's private key. */
  readonly key: KeyObject;
  readonly trustDomain: string;
  readonly lifetimeMs: number;
}

export interface LeafRequest {
  readonly publicKey: KeyObject;
  readonly spiffeId?: string | undefined;
  /** DNS names and IP addresses. */
  readonly hosts?: readonly string[] | undefined;
  /** Cut to what is left of the issuer's. */
  readonly lifetimeMs: number;
}

/** All that a certificate says. Nothing here is checked. */
export interface Template {
  /** Either half of the subject's key pair; for a self-signed certificate, the private half. */
  readonly key: KeyObject;
  readonly subject: Subject;
  readonly notBefore: Date;
  readonly notAfter: Date;
  readonly uris: readonly string[];
  readonly hosts: readonly string[];
  readonly isCa: boolean;
  readonly pathLength?: number | undefined;
  /** Bits of `KeyUsage`. */
  readonly keyUsage: number;
  readonly purposes: readonly string[];
}

export function issueRoot({ key, trustDomain, lifetimeMs }: CaRequest): Issuer {
  const domain = parseTrustDomain(trustDomain);
  const template: Template = {
    key,
    // A name of its own keeps it apart from the CA that it replaces, for verifiers that go by name.
    subject: { organization: domain.slice(0, 64), commonName: `root ${randomBytes(6).toString('hex')}` },
    uris: [`spiffe://${domain}`],
    hosts: [],
    isCa: true,
    keyUsage: KeyUsage.keyCertSign | KeyUsage.crlSign,
    purposes: [],
    ...validity(lifetimeMs),
  };
  return { certificate: signCertificate(template), key };
}

/** A certificate for both ends of TLS. With a `spiffeId` it is an X509-SVID. */
export function issueLeaf(issuer: Issuer, request: LeafRequest): X509Certificate {
  const { publicKey: key, spiffeId, hosts = [], lifetimeMs } = request;
  const uris = spiffeId === undefined ? [] : [String(workloadIdOf(spiffeId))];
  const badHost = hosts.find((host) => !isIP(host) && !/^(?:\*\.)?[\w-]+(?:\.[\w-]+)*$/.test(host));
  if (badHost !== undefined) throw invalidOption(`"${printable(badHost)}" is not a DNS name or an IP address`);
  if (uris.length + hosts.length === 0) throw invalidOption('a certificate needs a SPIFFE ID or a host name');
  const keyUsage = KeyUsage.digitalSignature | (key.asymmetricKeyType === 'rsa' ? KeyUsage.keyEncipherment : 0);
  const purposes = [OID.serverAuth, OID.clientAuth];
  const period = validity(lifetimeMs, issuer);
  return signCertificate({ key, subject: {}, uris, hosts, isCa: false, keyUsage, purposes, ...period }, issuer);
}

/** Without an issuer, the certificate signs itself. */
export function signCertificate(template: Template, issuer?: Issuer): X509Certificate {
  const subject = distinguishedName(template.subject);
  // Copied as it stands, since Go compares the bytes.
  const [, , , , issuerName = subject] = issuer ? signedFieldsOf(issuer.certificate) : [];
  const der = signed(issuer?.key ?? template.key, (algorithm) =>
    sequence(
      tagged(0, [integer(X509_VERSION_3)]),
      serialNumber(),
      algorithm,
      issuerName,
      sequence(time(template.notBefore), time(template.notAfter)),
      subject,
      publicKeyInfo(template.key),
      tagged(3, [sequence(...extensionsFor(template, issuer))]),
    ),
  );
  return new X509Certificate(der);
}

function validity(lifetimeMs: number, issuer?: Issuer): Pick<Template, 'notBefore' | 'notAfter'> {
  if (!Number.isFinite(lifetimeMs) || lifetimeMs <= 0) throw invalidOption('a lifetime must be a positive number');
  const now = Date.now();
  const signer = issuer && fieldsOf(issuer.certificate);
  const problem = signer && validityProblem(signer, now);
  if (problem) throw invalidSvid(`the signing certificate ${problem}`);
  const notAfter = Math.min(now + lifetimeMs, signer?.notAfter ?? Infinity);
  return { notBefore: new Date(now - BACKDATE_MS), notAfter: new Date(notAfter) };
}

function extensionsFor(template: Template, issuer: Issuer | undefined): Der[] {
  const { key, subject, uris, hosts, isCa, pathLength, keyUsage, purposes } = template;
  const constraints = [...(isCa ? [booleanTrue()] : []), ...(pathLength === undefined ? [] : [integer(pathLength)])];
  const unusedBits = Math.log2(keyUsage & -keyUsage);
  const usage = primitive(asn1.Type.BITSTRING, Buffer.of(unusedBits, keyUsage));
  const extensions = [
    extension(OID.basicConstraints, sequence(...constraints), { critical: true }),
    extension(OID.keyUsage, usage, { critical: true }),
    extension(OID.subjectKeyId, primitive(asn1.Type.OCTETSTRING, keyIdOf(key))),
  ];
  const issuerKeyId = issuer && fieldsOf(issuer.certificate).extensions.get(OID.subjectKeyId);
  if (issuerKeyId) {
    extensions.push(extension(OID.authorityKeyId, sequence(tagged(0, bytesOf(parseDer(issuerKeyId.value))))));
  }
  if (purposes.length > 0) extensions.push(extension(OID.extendedKeyUsage, sequence(...purposes.map(objectId))));
  const names = [...uris.map((uri) => tagged(NameForm.uri, uri)), ...hosts.map(hostName)];
  const critical = !subject.organization && !subject.commonName;
  if (names.length > 0) extensions.push(extension(OID.subjectAltName, sequence(...names), { critical }));
  return extensions;
}

function hostName(host: string): Der {
  if (!isIP(host)) return tagged(NameForm.dns, host);
  return tagged(NameForm.ip, String.fromCharCode(...parseIp(host).toByteArray()));
}

/** RFC 7093's first method. */
function keyIdOf(key: KeyObject): Buffer {
  const bits = bytesOf(childrenOf(publicKeyInfo(key))[1]).slice(1);
  return createHash('sha256').update(bits, 'latin1').digest().subarray(0, 20);
}

/** The first byte keeps it positive and in its shortest form. */
function serialNumber(): Der {
  return primitive(asn1.Type.INTEGER, Buffer.concat([Buffer.of(0x40), randomBytes(16)]));
}

function invalidOption(message: string): MeshwardError {
  return new MeshwardError('ERR_OPTION_INVALID', message);
}
