import { isDeepStrictEqual } from 'node:util';
import type { Cluster, Metadata, TlsContext, TransportSocket } from './messages.js';
import { refuse, refuseFields } from './refuse.js';
import { tlsContextOf } from './tls.js';

/** Istio's name for a service's cluster: `outbound|port|subset|host`. */
export const OUTBOUND = /^outbound\|(\d{1,5})\|([^|]*)\|([^|]+)$/;

/** The sockets that some endpoint could get. Ambient mode's tunnel is left out: we call its workloads directly. */
export function socketsOf(cluster: Cluster): (TransportSocket | undefined)[] {
  const sockets: (TransportSocket | undefined)[] = [];
  for (const { match = {}, transportSocket } of directMatchesOf(cluster)) {
    sockets.push(transportSocket);
    if (Object.keys(match).length === 0) return sockets;
  }
  return [...sockets, cluster.transportSocket];
}

/** The socket of an endpoint with this metadata: that of the first match whose every field it has. */
export function socketFor(cluster: Cluster, metadata: Metadata | undefined): TransportSocket | undefined {
  const own = metadata?.filterMetadata?.['envoy.transport_socket_match'] ?? {};
  const found = directMatchesOf(cluster).find(({ match = {} }) =>
    Object.entries(match).every(([name, value]) => isDeepStrictEqual(own[name], value)),
  );
  return (found ?? cluster).transportSocket;
}

/** The TLS of those sockets that have any. `isOptional` says that others have none, as under Istio's auto-mTLS. */
export function sharedTlsOf(sockets: readonly (TransportSocket | undefined)[]): {
  readonly tls: TlsContext | undefined;
  readonly isOptional: boolean;
} {
  const contexts = sockets.map((socket) => tlsContextOf(socket, 'UpstreamTlsContext'));
  const secure = contexts.filter((context) => context !== undefined);
  const [tls] = secure;
  // Equal messages are one object.
  if (secure.some((other) => other !== tls)) refuse('its endpoints differ in their TLS settings');
  return { tls, isOptional: secure.length < contexts.length };
}

function directMatchesOf(cluster: Cluster): NonNullable<Cluster['transportSocketMatches']> {
  refuseFields(cluster, ['transportSocketMatcher']);
  return cluster.transportSocketMatches?.filter(({ match = {} }) => !('tunnel' in match)) ?? [];
}
