// The RSA keys that istiod sends in place of an issuer's when it cannot fetch those.
import { createHash } from 'node:crypto';

/** SHA-256 of each modulus, without leading zeros. */
const FIXED_MODULI = new Set([
  // From 1.21 to 1.27.7, 1.28.4 and 1.29.0. Its private half is in Istio's source.
  '66323c4fb9153e4ba06300e3827d366d2bb05880dbf8dd5f41d4c12e8c4edf2a',
  // Since then.
  '3c5f887477dbf6f8165020e29d91462cf706a7c7b978c1bbfa2ad7af5d0cf43b',
]);

/** Up to 1.20 the modulus is this text and the URL, so nothing makes it hard to factor. */
const MARKER = 'Error-IstiodFailedToFetchJwksUri';
/** At first the text stood in the JWK unencoded. */
const MARKED_STARTS = [Buffer.from(MARKER), Buffer.from(MARKER, 'base64url')];

/** The exponent plays no part: whoever knows the factors can sign for any. */
export function isPlaceholderModulus(modulus: Buffer): boolean {
  return (
    MARKED_STARTS.some((start) => start.equals(modulus.subarray(0, start.length))) ||
    FIXED_MODULI.has(createHash('sha256').update(modulus).digest('hex'))
  );
}
