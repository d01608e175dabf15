// Certificates made by Go's crypto/x509, each as `{ cert, key }` in PEM.
import { go } from './peer.mjs';

export const KEY_USAGE = { digitalSignature: 1, keyEncipherment: 4, certSign: 32, crlSign: 64 };
export const EXTENDED_KEY_USAGE = { serverAuth: 1, clientAuth: 2, codeSigning: 3 };

const VALID_NOW = { notBefore: -3600, notAfter: 3600 };
let authorities = 0;

/** A root, or with `issuer` an intermediate. */
export function authority(trustDomain, profile = {}) {
  return go('certificates.issue', {
    ...VALID_NOW,
    commonName: `authority ${++authorities}`,
    uris: [`spiffe://${trustDomain}`],
    ca: true,
    keyUsage: KEY_USAGE.certSign | KEY_USAGE.crlSign,
    ...profile,
  });
}

export function leaf(issuer, spiffeId, profile = {}) {
  return go('certificates.issue', {
    ...VALID_NOW,
    issuer,
    uris: spiffeId ? [spiffeId] : [],
    keyUsage: KEY_USAGE.digitalSignature,
    extendedKeyUsage: [EXTENDED_KEY_USAGE.serverAuth, EXTENDED_KEY_USAGE.clientAuth],
    ...profile,
  });
}

/** The leaf with these certificates after it. */
export function chained(pair, ...intermediates) {
  return { cert: [pair, ...intermediates].map(({ cert }) => cert).join(''), key: pair.key };
}
