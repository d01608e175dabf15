import { X509Certificate } from 'node:crypto';
import type { DetailedPeerCertificate, PeerCertificate } from 'node:tls';
import { messageOf } from '../errors.js';
import { fieldsOf, invalidSvid, namesOf } from './certificate.js';
import { KeyUsage, NameForm } from './der.js';
import { SpiffeId } from './spiffe-id.js';

export const MAX_CHAIN_LENGTH = 10;

/** The ID in a leaf that meets the X509-SVID standard. Says nothing of who signed it. */
export function spiffeIdOf(leaf: X509Certificate): SpiffeId {
  const { isCa, keyUsage = KeyUsage.digitalSignature } = fieldsOf(leaf);
  if (isCa) throw invalidSvid('the certificate is a CA, which cannot serve as a leaf');
  if (keyUsage & (KeyUsage.keyCertSign | KeyUsage.crlSign)) {
    throw invalidSvid('the certificate may sign certificates or revocation lists, which a leaf must not');
  }
  if (!(keyUsage & KeyUsage.digitalSignature)) throw invalidSvid("the certificate's key usage lacks digitalSignature");
  const [uri, ...more] = namesOf(leaf, NameForm.uri);
  if (uri === undefined) throw invalidSvid('the certificate has no URI SAN, so no SPIFFE ID');
  if (more.length > 0) throw invalidSvid(`the certificate has ${more.length + 1} URI SANs, and must have one`);
  return workloadIdOf(uri);
}

/** The ID that an SVID claims, which must name a workload. */
export function workloadIdOf(text: string): SpiffeId {
  let id: SpiffeId;
  try {
    id = SpiffeId.parse(text);
  } catch (cause) {
    throw invalidSvid(messageOf(cause), cause);
  }
  if (id.path === '') throw invalidSvid(`${id} has no path, so it names a trust domain and no workload`);
  return id;
}

/**
 * The DNS SANs and the subject, even an empty one, which Envoy tests against principals too. Any CA can write any text
 * there, so one with a slash is left out: it could pass for a SPIFFE ID, or match a namespace pattern.
 */
export function otherNamesOf(leaf: X509Certificate): string[] {
  return [...namesOf(leaf, NameForm.dns), fieldsOf(leaf).subject].filter((name) => !name.includes('/'));
}

/**
 * The leaf, then the certificates that may be its issuers; empty when the peer showed none. Takes the result of
 * `getPeerCertificate(true)`, since on Node 20 `getPeerX509Certificate` empties the connection's chain as it reads.
 */
export function presentedChain(peer: PeerCertificate | null | undefined): X509Certificate[] {
  const seen = new Set<PeerCertificate>();
  let next = peer;
  while (next?.raw && !seen.has(next) && seen.size <= MAX_CHAIN_LENGTH) {
    seen.add(next);
    next = (next as DetailedPeerCertificate).issuerCertificate;
  }
  return [...seen].map(({ raw }) => new X509Certificate(raw));
}
