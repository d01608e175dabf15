import type { JsonWebKey, X509Certificate } from 'node:crypto';

/** The keys that one trust domain signs with. */
export interface TrustBundle {
  /** Absent when the source names no domain, as with Istio's flat root file. */
  readonly trustDomain?: string | undefined;
  readonly x509Roots: readonly X509Certificate[];
  /** Keys for JWT-SVIDs, each with a `kid`. */
  readonly jwtKeys: readonly JsonWebKey[];
}
