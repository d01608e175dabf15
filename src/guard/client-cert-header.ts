// Envoy's handling of `x-forwarded-client-cert`.
import type { X509Certificate } from 'node:crypto';
import type { ForwardClientCert } from '../sources/snapshot.js';
import { fieldsOf, namesOf } from '../spiffe/certificate.js';
import { NameForm } from '../spiffe/der.js';

export const FORWARDED_CLIENT_CERT = 'x-forwarded-client-cert';

/** What one connection's calls get in the header. */
export interface ClientCertHeader {
  /** Whether the value that the peer sent is kept. */
  readonly keepsSent: boolean;
  /** The element that describes the peer. It goes last. */
  readonly element: string | undefined;
}

/** Both ends of an mTLS connection. */
export interface MutualTlsPeer {
  readonly ownId: string;
  readonly peerId: string;
  readonly leaf: X509Certificate;
  sentChain(): readonly X509Certificate[];
}

const SIDECAR_DEFAULT: ForwardClientCert = { mode: 'APPEND_FORWARD', details: ['subject', 'uri'] };
/** A CA may write any text in a name, and an application that splits the header must not take it for another field. */
const READS_AS_FIELD = /[;"]|(?:By|Hash|Cert|Chain|Subject|URI|DNS)=/i;

/** `peer` is absent on plaintext. `mayForward` is the verdict of `trustedProxies`, which can only narrow the mode. */
export function clientCertHeader(
  config: ForwardClientCert | undefined,
  peer: MutualTlsPeer | undefined,
  mayForward: boolean,
): ClientCertHeader {
  const { mode, details } = config ?? SIDECAR_DEFAULT;
  if (!peer) return { keepsSent: mayForward && mode === 'ALWAYS_FORWARD_ONLY', element: undefined };
  const forwards = mode === 'APPEND_FORWARD' || mode === 'FORWARD_ONLY' || mode === 'ALWAYS_FORWARD_ONLY';
  const describes = mode === 'APPEND_FORWARD' || mode === 'SANITIZE_SET';
  return { keepsSent: mayForward && forwards, element: describes ? describe(peer, details, !config) : undefined };
}

/** The fields are in Envoy's order. */
function describe(peer: MutualTlsPeer, details: ForwardClientCert['details'], encodesEverySubject: boolean): string {
  const { ownId, peerId, leaf } = peer;
  const fields = [`By=${ownId}`, `Hash=${leaf.fingerprint256.replaceAll(':', '').toLowerCase()}`];
  if (details.includes('cert')) fields.push(`Cert="${encodeURIComponent(leaf.toString())}"`);
  if (details.includes('chain')) fields.push(`Chain="${encodeURIComponent(peer.sentChain().join(''))}"`);
  if (details.includes('subject')) {
    const { subject } = fieldsOf(leaf);
    const encodes = encodesEverySubject || READS_AS_FIELD.test(subject);
    fields.push(`Subject="${encodes ? percentEncode(subject, /[^\w ,=.+-]/g) : subject}"`);
  }
  if (details.includes('uri')) fields.push(`URI=${peerId}`);
  if (details.includes('dns')) {
    for (const name of namesOf(leaf, NameForm.dns)) fields.push(`DNS=${percentEncode(name, /[^\w.*-]/g)}`);
  }
  return fields.join(';');
}

/** Each character of `bytes` is one byte. */
function percentEncode(bytes: string, unsafe: RegExp): string {
  return bytes.replace(unsafe, (byte) => `%${byte.charCodeAt(0).toString(16).padStart(2, '0')}`);
}
