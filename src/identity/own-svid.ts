import type { KeyObject } from 'node:crypto';
import { createSecureContext } from 'node:tls';
import { messageOf } from '../errors.js';
import { privateKeyPem } from '../pki/keys.js';
import type { TrustBundle } from '../spiffe/bundle.js';
import { fieldsOf, invalidSvid, isSelfSigned } from '../spiffe/certificate.js';
import { validityProblem } from '../spiffe/certificate-path.js';
import type { Certificates } from '../spiffe/pem.js';
import { spiffeIdOf } from '../spiffe/x509-svid.js';
import type { Identity } from './identity-source.js';

/** How far our clock may be behind that of a CA that has just signed. */
const CLOCK_SKEW_MS = 60_000;

/** Checks what a source found, whichever source it is. */
export function identityOf(
  [leaf, ...issuers]: Certificates,
  key: KeyObject,
  bundles: readonly TrustBundle[],
): Identity {
  const spiffeId = String(spiffeIdOf(leaf));
  const fields = fieldsOf(leaf);
  const problem = validityProblem({ ...fields, notBefore: fields.notBefore - CLOCK_SKEW_MS }, Date.now());
  if (problem) throw invalidSvid(`the certificate for ${spiffeId} ${problem}`);
  if (!leaf.checkPrivateKey(key)) throw invalidSvid(`the certificate for ${spiffeId} does not match the private key`);

  // istiod's chains end in the root, sometimes twice. A peer has no use for it.
  const presented = [leaf, ...issuers.filter((issuer) => !isSelfSigned(issuer))];
  const certificateChain = [...new Set(presented.map(String))].join('');
  const privateKey = privateKeyPem(key);
  try {
    createSecureContext({ cert: certificateChain, key: privateKey, ca: [] });
  } catch (cause) {
    throw invalidSvid(`TLS cannot use the certificate for ${spiffeId}: ${messageOf(cause)}`, cause);
  }
  return { spiffeId, certificateChain, privateKey, notAfter: new Date(fields.notAfter), bundles };
}
