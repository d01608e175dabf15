// OpenSSL validates a peer against the roots of every trust domain at once, and does not say which path it took.
// So we look for a path to the right roots ourselves, and hold that path to the same rules.
import type { X509Certificate } from 'node:crypto';
import type { RevocationList } from './bundle.js';
import { type CertificateFields, fieldsOf, invalidSvid } from './certificate.js';
import { KeyUsage, OID } from './der.js';
import { keepsNameConstraints } from './name-constraints.js';

/** Bounds the search among certificates that a peer made to sign one another. */
const MAX_SIGNATURE_CHECKS = 64;

/** Each name is compared with each constraint. The limit is Go's. */
const MAX_NAME_COMPARISONS = 250_000;
const MAX_SHOWN_LENGTH = 200;

const UNDERSTOOD_EXTENSIONS = new Set<string>([
  OID.basicConstraints,
  OID.keyUsage,
  OID.extendedKeyUsage,
  OID.subjectAltName,
  OID.nameConstraints,
  // These bind only a verifier that asks for a certificate policy or fetches revocation lists.
  OID.certificatePolicies,
  OID.policyMappings,
  OID.inhibitAnyPolicy,
  OID.crlDistributionPoints,
]);

/** RSA with MD2, MD4, MD5 or SHA-1; ECDSA and DSA with SHA-1. */
const BROKEN_SIGNATURES = new Set([
  '1.2.840.113549.1.1.2',
  '1.2.840.113549.1.1.3',
  '1.2.840.113549.1.1.4',
  '1.2.840.113549.1.1.5',
  '1.3.14.3.2.29',
  '1.2.840.10045.4.1',
  '1.2.840.10040.4.3',
]);

export type Role = 'client' | 'server';

export interface PathRules {
  readonly roots: readonly X509Certificate[];
  readonly revocationLists: readonly RevocationList[];
  /** What the leaf is being used as. Absent when it is not in use. */
  readonly role?: Role | undefined;
  readonly now: number;
}

/** A valid path from the leaf to one of the roots, or else why there is none. `others` are only candidates. */
export function findPath(
  leaf: X509Certificate,
  others: readonly X509Certificate[],
  rules: PathRules,
): X509Certificate[] | string {
  const leafProblem = problemOf(fieldsOf(leaf), rules);
  if (leafProblem) return `the certificate ${leafProblem}`;

  const candidates = [...rules.roots, ...others];
  let signatureChecks = 0;
  let nameComparisons = 0;
  let firstProblem: string | undefined;

  const extend = (path: X509Certificate[], last: X509Certificate): X509Certificate[] | undefined => {
    for (const [place, issuer] of candidates.entries()) {
      if (path.includes(issuer) || !last.checkIssued(issuer)) continue;
      if (++signatureChecks > MAX_SIGNATURE_CHECKS) {
        throw invalidSvid(`the chain needs more than ${MAX_SIGNATURE_CHECKS} signature checks`);
      }
      if (!last.verify(issuer.publicKey)) continue;
      const { permittedNames, excludedNames } = fieldsOf(issuer);
      for (const each of path) {
        nameComparisons += (fieldsOf(each).names.length + 1) * (permittedNames.length + excludedNames.length);
      }
      if (nameComparisons > MAX_NAME_COMPARISONS) {
        throw invalidSvid(`the chain needs more than ${MAX_NAME_COMPARISONS} comparisons of names with constraints`);
      }
      const isAnchor = place < rules.roots.length;
      const problem = linkProblem(path.map(fieldsOf), fieldsOf(last), fieldsOf(issuer), isAnchor, rules);
      firstProblem ??= problem;
      if (problem) continue;
      const found = isAnchor ? [...path, issuer] : extend([...path, issuer], issuer);
      if (found) return found;
    }
    return undefined;
  };
  return extend([leaf], leaf) ?? firstProblem ?? 'the chain leads to none of its roots';
}

/** Why a certificate is not valid at this time, if so. */
export function validityProblem({ notBefore, notAfter }: CertificateFields, now: number): string | undefined {
  if (now < notBefore) return `is not valid until ${new Date(notBefore).toISOString()}`;
  return now >= notAfter ? `expired at ${new Date(notAfter).toISOString()}` : undefined;
}

/** The rules for every certificate of a path. */
function problemOf(certificate: CertificateFields, { role, now }: PathRules): string | undefined {
  for (const [oid, { critical }] of certificate.extensions) {
    if (critical && !UNDERSTOOD_EXTENSIONS.has(oid)) return `has the unknown critical extension ${oid}`;
  }
  if (role && certificate.purposes?.includes(OID[`${role}Auth`]) === false) return `is not for use by a ${role}`;
  return validityProblem(certificate, now);
}

/** `below` runs from the leaf up to `issued`, the certificate that `issuer` signed. */
function linkProblem(
  below: CertificateFields[],
  issued: CertificateFields,
  issuer: CertificateFields,
  isAnchor: boolean,
  rules: PathRules,
): string | undefined {
  // A CA that renews its own key adds no step to the path.
  const counted = below.filter((each, place) => place === 0 || each.comparableSubject !== each.comparableIssuer);
  const isRevoked = ({ comparableIssuer, serial }: CertificateFields) =>
    rules.revocationLists.some((list) => list.issuer === comparableIssuer && list.serials.has(serial));
  const named = (problem: string | undefined) =>
    problem && `the issuer "${issuer.subject.slice(0, MAX_SHOWN_LENGTH)}" ${problem}`;

  if (!issuer.isCa) return named('is not a CA');
  if (!((issuer.keyUsage ?? KeyUsage.keyCertSign) & KeyUsage.keyCertSign)) return named('may not sign certificates');
  if (counted.length - 1 > issuer.pathLength) return named('allows fewer intermediates below it');
  if (!counted.every((each) => keepsNameConstraints(each, issuer))) return named('may not issue these names');
  if (BROKEN_SIGNATURES.has(issued.signatureAlgorithm)) return named('signed with a broken hash');
  if (isRevoked(issued)) return named(`has revoked the certificate ${issued.serial}`);
  // An intermediate among the roots ends the path, so no later link would check it.
  if (isAnchor && issuer.comparableIssuer !== issuer.comparableSubject && isRevoked(issuer)) return named('is revoked');
  return named(problemOf(issuer, rules));
}
