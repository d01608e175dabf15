import { PolicyError } from '../../errors.js';
import { quote } from '../../policy/nearest.js';
import { MessageDecoder, resourceName } from '../../xds/proto-json.js';
import type { Job } from '../job.js';
import type { Upstream } from '../snapshot.js';
import { OUTBOUND, sharedTlsOf, socketsOf } from './cluster.js';
import { digest } from './digest.js';
import { type EdsCluster, plaintextEndpointsOf, type SocketChoice } from './endpoint-modes.js';
import { CLUSTER, type Cluster, type TransportSocket } from './messages.js';
import { within } from './refuse.js';
import { acceptedPeersOf, tlsContextOf } from './tls.js';

type Transport = Pick<Upstream, 'mtls' | 'sni' | 'acceptedPeers' | 'plaintextEndpoints'>;

export interface Upstreams {
  readonly upstreams: readonly Upstream[];
  readonly edsClusters?: readonly EdsCluster[];
  readonly digest: string;
}

/** No SPIFFE ID is empty, so no server passes. */
const UNREACHABLE: Transport = { mtls: 'always', acceptedPeers: [{ kind: 'exact', text: '' }] };

/** Turns a CDS response into upstreams. */
export const job: Job<readonly Uint8Array[], Upstreams> = {
  file: __filename,
  run(resources, warn) {
    const decoder = new MessageDecoder();
    const upstreams: Upstream[] = [];
    const edsClusters: EdsCluster[] = [];
    const unsupported: string[] = [];
    for (const bytes of resources) {
      const [name, port, subset = '', host] = OUTBOUND.exec(resourceName(bytes)) ?? [];
      if (!name || !host) continue;
      const place = `cluster ${quote(name)}`;
      const cluster: Cluster = within(place, () => decoder.decode(CLUSTER, bytes));
      let transport = UNREACHABLE;
      try {
        transport = within(place, () => transportOf(cluster));
      } catch (error) {
        // One team's TLS to an outside service must not hold back the rest of the mesh.
        if (!(error instanceof PolicyError)) throw error;
        unsupported.push(error.message);
      }
      const { edsConfig, serviceName: edsName = name } = cluster.edsClusterConfig ?? {};
      if (transport.mtls === 'auto' && (edsConfig?.ads || edsConfig?.self)) {
        edsClusters.push({ upstream: upstreams.length, edsName, sockets: socketChoiceOf(cluster) });
      }
      upstreams.push({ host, port: Number(port), subset, ...transport });
    }
    if (unsupported.length > 0) {
      warn({ message: `calls to ${unsupported.length} of the clusters will fail; the first: ${unsupported[0]}` });
    }
    return { upstreams, edsClusters, digest: digest(upstreams.map((upstream) => JSON.stringify(upstream)).sort()) };
  },
};

function transportOf(cluster: Cluster): Transport {
  const { tls, isOptional } = sharedTlsOf(socketsOf(cluster));
  if (!tls) return { mtls: 'never', acceptedPeers: [] };
  const transport: Transport = {
    mtls: isOptional ? 'auto' : 'always',
    sni: tls.sni,
    acceptedPeers: acceptedPeersOf(tls),
  };
  const plaintextEndpoints = isOptional && plaintextEndpointsOf(socketChoiceOf(cluster), cluster.loadAssignment ?? {});
  return plaintextEndpoints ? { ...transport, plaintextEndpoints } : transport;
}

function socketChoiceOf(cluster: Cluster): SocketChoice {
  const secure = new Set(socketsOf(cluster).filter((socket) => tlsContextOf(socket, 'UpstreamTlsContext')));
  const reduced = (socket: TransportSocket | undefined) => (secure.has(socket) ? {} : undefined);
  return {
    transportSocket: reduced(cluster.transportSocket),
    transportSocketMatches: cluster.transportSocketMatches?.map(({ match, transportSocket }) => ({
      match,
      transportSocket: reduced(transportSocket),
    })),
  };
}
