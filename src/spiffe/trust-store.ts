import type { X509Certificate } from 'node:crypto';
import { MeshwardError } from '../errors.js';
import type { RevocationList, TrustBundle } from './bundle.js';
import { fieldsOf, invalidSvid } from './certificate.js';
import { findPath, type Role } from './certificate-path.js';
import { OID } from './der.js';
import { formatPem, parseCertificates } from './pem.js';
import { shortened } from './reason.js';
import { parseTrustDomain, SpiffeId } from './spiffe-id.js';
import { MAX_CHAIN_LENGTH, otherNamesOf, spiffeIdOf } from './x509-svid.js';

/** OpenSSL's X509_CERT_AUX: SEQUENCE { trust SEQUENCE { id-kp-serverAuth, id-kp-clientAuth } }. */
const TRUSTED_FOR_TLS = Buffer.from('3016301406082b0601050507030106082b06010505070302', 'hex');

export interface VerifiedPeer {
  readonly id: SpiffeId;
  /** DNS SANs and the subject, without any that hold a slash. */
  readonly otherNames: readonly string[];
  /** When the first certificate on its path expires. */
  readonly notAfter: Date;
}

export interface PeerExpectations {
  /** What the peer is to us. */
  readonly role: Role;
  /** Which IDs may pass. By default, those of our own trust domain and of domains that have a named bundle. */
  readonly accepts?: ((id: SpiffeId) => boolean) | undefined;
  readonly now?: number | undefined;
}

/** The workload's own SVID. */
export interface OwnSvid {
  readonly spiffeId: string;
  readonly certificateChain: string;
}

/** The bundles in force at one moment. Make another when they, or our own certificate, change. */
export class TrustStore {
  /** For `node:tls`. These are the roots of all domains together, so a handshake alone proves no identity. */
  readonly tlsOptions: { readonly ca: string[]; readonly allowPartialTrustChain: true };
  readonly #named = new Map<string, Merged>();
  readonly #flat: Merged;
  readonly #ownDomain: string | undefined;

  constructor(bundles: readonly TrustBundle[], own?: OwnSvid) {
    const flat = emptyBundle();
    for (const bundle of bundles) {
      const merged = bundle.trustDomain === undefined ? flat : this.#namedBundle(bundle.trustDomain);
      merged.x509Roots = merged.x509Roots.concat(bundle.x509Roots);
      merged.revocationLists = merged.revocationLists.concat(bundle.revocationLists ?? []);
    }
    this.#ownDomain = own && SpiffeId.parse(own.spiffeId).trustDomain;
    this.#flat = { ...flat, x509Roots: this.#withoutForeignRoots(flat.x509Roots, own) };
    const roots = bundles.flatMap((bundle) => bundle.x509Roots.map(anchorPem));
    this.tlsOptions = { ca: [...new Set(roots)], allowPartialTrustChain: true };
  }

  /**
   * Proves that a chain, leaf first, is an X509-SVID that leads to a root of the leaf's own trust domain.
   * That the peer holds the leaf's key is for the TLS handshake to prove.
   */
  verifyPeer(chain: readonly X509Certificate[], { role, accepts, now = Date.now() }: PeerExpectations): VerifiedPeer {
    const [leaf, ...others] = chain;
    if (!leaf) throw invalidSvid('the peer showed no certificate');
    if (chain.length > MAX_CHAIN_LENGTH) throw invalidSvid(`the chain has over ${MAX_CHAIN_LENGTH} certificates`);
    const id = spiffeIdOf(leaf);
    const named = this.#named.get(id.trustDomain);
    const roots = (named ?? this.#flat).x509Roots;
    // A list that names no domain binds them all: naming a domain's roots must not bring a revoked certificate back.
    const revocationLists = this.#flat.revocationLists.concat(named?.revocationLists ?? []);
    if (roots.length === 0) throw invalidSvid(`${id} is of a trust domain for which we hold no roots`);
    const path = findPath(leaf, others, { roots, revocationLists, role, now });
    if (typeof path === 'string')
      throw invalidSvid(`${id} is not vouched for by ${id.trustDomain}: ${shortened(path)}`);
    if (!(accepts ? accepts(id) : named || id.trustDomain === this.#ownDomain)) {
      throw new MeshwardError('ERR_PEER_UNEXPECTED', `${id} is not among the identities accepted here`);
    }
    const notAfter = new Date(Math.min(...path.map((certificate) => fieldsOf(certificate).notAfter)));
    return { id, otherNames: otherNamesOf(leaf), notAfter };
  }

  hasNamedBundle(trustDomain: string): boolean {
    return this.#named.has(trustDomain);
  }

  #namedBundle(trustDomain: string): Merged {
    const name = parseTrustDomain(trustDomain);
    const bundle = this.#named.get(name) ?? emptyBundle();
    this.#named.set(name, bundle);
    return bundle;
  }

  /**
   * Istio merges federated roots into its flat file. A key that is known to be another domain's must not
   * speak for ours through that file, unless the domains share it: our own certificate leads to it too.
   */
  #withoutForeignRoots(flat: readonly X509Certificate[], own: OwnSvid | undefined): X509Certificate[] {
    const foreign = [...this.#named].flatMap(([name, { x509Roots }]) => (name === this.#ownDomain ? [] : x509Roots));
    const foreignKeys = new Set(foreign.map(keyOf));
    return flat.filter((root) => !foreignKeys.has(keyOf(root)) || (own && leadsTo(own.certificateChain, [root])));
  }
}

/** Whether a PEM chain of our own leads to one of these roots. A leaf that has expired since still does. */
export function leadsTo(certificateChain: string, roots: readonly X509Certificate[]): boolean {
  const [leaf, ...others] = parseCertificates(certificateChain, 'the certificate chain');
  const { notBefore, notAfter } = fieldsOf(leaf);
  const now = Math.max(notBefore, Math.min(Date.now(), notAfter - 1));
  return typeof findPath(leaf, others, { roots, revocationLists: [], now }) !== 'string';
}

/** The name and key ID of the root that a PEM chain of our own ends in. */
export function rootNamedBy(certificateChain: string): string {
  const [leaf, ...issuers] = parseCertificates(certificateChain, 'the certificate chain');
  const { comparableIssuer, extensions } = fieldsOf(issuers.at(-1) ?? leaf);
  return `${comparableIssuer} ${extensions.get(OID.authorityKeyId)?.value}`;
}

/**
 * Node's TLS server drops `allowPartialTrustChain`. OpenSSL also ends a path at an intermediate that is marked as trusted.
 */
function anchorPem(root: X509Certificate): string {
  if (root.checkIssued(root)) return String(root);
  return formatPem('TRUSTED CERTIFICATE', Buffer.concat([root.raw, TRUSTED_FOR_TLS]));
}

interface Merged {
  x509Roots: readonly X509Certificate[];
  revocationLists: readonly RevocationList[];
}

function emptyBundle(): Merged {
  return { x509Roots: [], revocationLists: [] };
}

function keyOf(root: X509Certificate): string {
  return root.publicKey.export({ type: 'spki', format: 'der' }).toString('base64');
}
