import { readFileSync, statSync } from 'node:fs';
import { quote } from '../../policy/nearest.js';
import type { KeyCluster, KeyClusterTls } from '../../rules/authentication.js';
import { MAX_INPUT_BYTES, parseCertificates } from '../../spiffe/pem.js';
import { OUTBOUND, sharedTlsOf, socketFor, socketsOf } from './cluster.js';
import type { Cluster, TlsContext, ValidationContext } from './messages.js';
import { refuse } from './refuse.js';
import { acceptedNamesOf, acceptedPeersOf, MESH_ROOTS, minTlsVersionOf, validationOf } from './tls.js';

/** What istiod and SPIRE call the workload's own certificate. */
const MESH_CERTIFICATE = /^(?:default|spiffe:\/\/.+)$/;
/** istiod's name for roots that istio-agent reads from a file, or takes from the system. */
const FILE_ROOTS = 'file-root:';
/** Other types, such as an aggregate, take their TLS from elsewhere. */
const DNS_CLUSTERS = ['envoy.cluster.dns', 'envoy.cluster.strict_dns', 'envoy.cluster.logical_dns'];

/**
 * How to fetch keys through a cluster. Throws where that would take less TLS than the cluster asks for.
 * Under auto-mTLS, a server that is not known to be outside the mesh must show an SVID.
 */
export function keyClusterOf(name: string, cluster: Cluster, isOutsideMesh: boolean): KeyCluster {
  const type = cluster.clusterType?.name;
  if (type !== undefined && !DNS_CLUSTERS.includes(type)) refuse(`${quote(type)} is not supported`, 'clusterType');

  const locality = cluster.loadAssignment?.endpoints?.find(({ lbEndpoints }) => lbEndpoints);
  const first = locality?.lbEndpoints?.[0];
  const { address: host, portValue: port } = first?.endpoint?.address?.socketAddress ?? {};
  if (first && !(host && port)) refuse('its first endpoint has no host and port', 'loadAssignment');
  const address = host && port ? { host, port } : addressInName(name);

  const isKnown = first && !locality?.metadata;
  const { tls, isOptional } = sharedTlsOf(isKnown ? [socketFor(cluster, first.metadata)] : socketsOf(cluster));
  if (!tls || (isOptional && isOutsideMesh)) return { name, address };
  return { name, address, tls: tlsOf(tls) };
}

function addressInName(name: string): KeyCluster['address'] {
  const [, port, , host] = OUTBOUND.exec(name) ?? [];
  return host && !host.includes('*') ? { host, port: Number(port) } : undefined;
}

function tlsOf(tls: TlsContext): KeyClusterTls {
  const { sni, autoSniSanValidation, commonTlsContext: common = {} } = tls;
  const { rootsName, validation } = validationOf(tls);
  const shared = { sni, minVersion: minTlsVersionOf(tls) };
  const secrets = common.tlsCertificateSdsSecretConfigs ?? [];
  if (common.tlsCertificates || secrets.some(({ name = '' }) => !MESH_CERTIFICATE.test(name))) {
    refuse("a client certificate other than the workload's own is not supported");
  }
  if (rootsName === undefined ? validation.caCertificateProviderInstance : MESH_ROOTS.test(rootsName)) {
    return { ...shared, kind: 'mesh', acceptedNames: acceptedPeersOf(tls) };
  }
  if (secrets.length > 0 || common.tlsCertificateProviderInstance) {
    refuse("the workload's certificate is presented only to servers that the mesh's roots vouch for");
  }
  const acceptedNames =
    autoSniSanValidation && sni
      ? [{ kind: 'exact', text: sni } as const]
      : acceptedNamesOf(validation, ['DNS', 'URI', 'IP_ADDRESS']);
  return { ...shared, kind: 'simple', roots: rootsOf(rootsName, validation), acceptedNames };
}

/** PEM, or `undefined` for the system's. Those also apply where Envoy would verify nothing. */
function rootsOf(name: string | undefined, { trustedCa }: ValidationContext): string | undefined {
  if (name === `${FILE_ROOTS}system`) return undefined;
  if (name?.startsWith(FILE_ROOTS)) return readRoots(name.slice(FILE_ROOTS.length));
  if (name !== undefined) refuse(`roots from the secret ${quote(name)} are not supported`);
  if (!trustedCa) return undefined;
  const { filename, inlineBytes, inlineString } = trustedCa;
  if (filename) return readRoots(filename);
  return parseCertificates(inlineString ?? Buffer.from(inlineBytes ?? '', 'base64'), 'trustedCa').join('');
}

function readRoots(file: string): string {
  const stats = statSync(file);
  if (!stats.isFile() || stats.size > MAX_INPUT_BYTES) refuse(`${quote(file)} is not a file of at most 4 MB`);
  return parseCertificates(readFileSync(file), file).join('');
}
