// Reaches a key server as Envoy does: at its cluster's address, with its cluster's TLS.
import { X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { type ConnectionOptions, checkServerIdentity, type PeerCertificate } from 'node:tls';
import { MeshwardError, messageOf } from '../errors.js';
import { describeUrl, hostOf, parseHttpUrl, type Router } from '../network/http.js';
import { trustAnchors } from '../network/trust-anchors.js';
import type { KeyCluster, KeyClusterTls } from '../rules/authentication.js';
import { fieldsOf } from '../spiffe/certificate.js';
import { NameForm } from '../spiffe/der.js';
import { parseCertificates } from '../spiffe/pem.js';
import type { TrustStore } from '../spiffe/trust-store.js';
import { presentedChain } from '../spiffe/x509-svid.js';

export interface MeshCredentials {
  readonly identity: { readonly certificateChain: string; readonly privateKey: string };
  readonly trust: TrustStore;
}

export type MeshIdentitySource = () => MeshCredentials | undefined;

/** A sidecar picks its filter chain by the first name, and then selects the last. */
const MESH_ALPN = ['istio-http/1.1', 'istio', 'http/1.1'];
const IDENTITY_POLL_MS = 20;
const TEXT_NAME_FORMS: readonly number[] = [NameForm.dns, NameForm.uri, NameForm.email];

/** The cluster serves the URI's origin. A redirect may leave it only if that loses nothing of its TLS. */
export function routeThrough(
  { name, address, tls }: KeyCluster,
  uri: string,
  meshIdentity: MeshIdentitySource,
): Router {
  const { origin } = parseHttpUrl(uri);
  const isLikeAnyHttps =
    tls?.kind === 'simple' && tls.roots === undefined && !tls.minVersion && tls.acceptedNames.length === 0;
  return async (url, signal) => {
    if (url.origin !== origin) {
      if (!tls || (isLikeAnyHttps && url.protocol === 'https:')) return {};
      throw new Error(`a redirect to ${describeUrl(url)} would leave the TLS of the cluster "${name}"`);
    }
    if (!tls) return { address };
    const host = hostOf(url);
    const options = tls.kind === 'mesh' ? meshTls(tls, await arrivalOf(meshIdentity, signal)) : simpleTls(tls, host);
    const serverName = tls.sni || host;
    return {
      address,
      tls: { ...options, minVersion: tls.minVersion ?? 'TLSv1.2', servername: isIP(serverName) ? '' : serverName },
    };
  };
}

/** Policy and certificate come from separate sources, in either order. */
async function arrivalOf(meshIdentity: MeshIdentitySource, signal: AbortSignal): Promise<MeshCredentials> {
  while (!signal.aborted) {
    const credentials = meshIdentity();
    if (credentials) return credentials;
    await sleep(IDENTITY_POLL_MS, undefined, { ref: false });
  }
  throw new MeshwardError('ERR_SVID_INVALID', 'its cluster needs mesh mTLS, and this workload has no certificate yet');
}

function meshTls({ acceptedNames }: KeyClusterTls, { identity, trust }: MeshCredentials): ConnectionOptions {
  const accepts = (id: unknown): boolean => acceptedNames.length === 0 || isAccepted(String(id), acceptedNames);
  return {
    ...trust.tlsOptions,
    cert: identity.certificateChain,
    key: identity.privateKey,
    ALPNProtocols: MESH_ALPN,
    checkServerIdentity: checking((peer) => trust.verifyPeer(presentedChain(peer), { role: 'server', accepts })),
  };
}

function simpleTls({ sni, roots, acceptedNames }: KeyClusterTls, host: string): ConnectionOptions {
  // Parsed here, as Node would take empty text to mean its own roots.
  const ca = roots === undefined ? undefined : parseCertificates(roots, "the cluster's roots", 'ERR_BUNDLE_INVALID');
  return {
    ...(ca && trustAnchors(ca.map(String))),
    checkServerIdentity:
      acceptedNames.length > 0
        ? checking((peer) => demandAcceptedName(new X509Certificate(peer.raw), acceptedNames))
        : (_, peer) => checkServerIdentity(host, peer) && checkServerIdentity(sni || host, peer),
  };
}

function demandAcceptedName(leaf: X509Certificate, acceptedNames: KeyClusterTls['acceptedNames']): void {
  const { names } = fieldsOf(leaf);
  if (names.some(({ form, value }) => TEXT_NAME_FORMS.includes(form) && isAccepted(value, acceptedNames))) return;
  // As in Envoy, an exact name is also met by a wildcard or an address. OpenSSL reads a leading dot as "any subdomain".
  const isCovered = (name: string): unknown =>
    isIP(name) ? leaf.checkIP(name) : /^\w/.test(name) && leaf.checkHost(name, { subject: 'never' });
  if (acceptedNames.some(({ kind, text }) => kind === 'exact' && isCovered(text))) return;
  throw new Error("the server's certificate has none of the names that the cluster accepts");
}

function isAccepted(name: string, acceptedNames: KeyClusterTls['acceptedNames']): boolean {
  return acceptedNames.some(({ kind, text }) => {
    if (kind === 'prefix') return name.startsWith(text);
    if (kind === 'suffix') return name.endsWith(text);
    return kind === 'contains' ? name.includes(text) : name === text;
  });
}

/** Node wants the fault returned. A throw would be uncaught. */
function checking(check: (peer: PeerCertificate) => unknown): typeof checkServerIdentity {
  return (_, peer) => {
    try {
      check(peer);
      return undefined;
    } catch (cause) {
      return new Error(messageOf(cause), { cause });
    }
  };
}
