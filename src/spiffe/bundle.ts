import type { JsonWebKey, X509Certificate } from 'node:crypto';

/** The keys that one trust domain signs with. */
export interface TrustBundle {
  /** Absent when the source names no domain, as with Istio's flat root file. */
  readonly trustDomain?: string | undefined;
  readonly x509Roots: readonly X509Certificate[];
  /** Keys for JWT-SVIDs, each with a `kid`. */
  readonly jwtKeys: readonly JsonWebKey[];
  readonly revocationLists?: readonly RevocationList[] | undefined;
}

/** The certificates that one CA has revoked. */
export interface RevocationList {
  /** The CA's name in RFC 2253 form, in lower case. */
  readonly issuer: string;
  /** The content of each serial number's DER, in lower-case hex. */
  readonly serials: ReadonlySet<string>;
}
