import type { AuthenticationSettings, MtlsMode } from '../../rules/authentication.js';
import type { PathSteps } from '../../rules/tree.js';
import { CONNECTION_MANAGER, TLS_INSPECTOR } from '../../sources/xds/filter-types.js';
import { LISTENER } from '../../sources/xds/messages.js';
import type { Address } from '../address.js';
import { duration, encode, extension } from './messages.js';

export const LISTENER_NAME = 'virtualInbound';

const ORIGINAL_DESTINATION = 'envoy.extensions.filters.listener.original_dst.v3.OriginalDst';
const TLS_CONTEXT = 'envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext';
const ESCAPED_SLASHES = { keep: 'KEEP_UNCHANGED', decode: 'UNESCAPE_AND_FORWARD', refuse: 'REJECT_REQUEST' } as const;
// An Envoy's bootstrap must define these two clusters, as a sidecar's config does.
const APPLICATION_CLUSTER = 'InboundPassthroughCluster';
const SECRETS_CLUSTER = 'sds-grpc';

export interface ListenerPlan extends Pick<AuthenticationSettings, 'mtls' | 'portMtls'> {
  readonly address: Address;
  readonly httpFilters: readonly object[];
  readonly pathSteps: PathSteps;
  /** The trust domains whose workloads may connect. */
  readonly peerDomains: readonly string[];
}

/** The wire bytes of a workload's inbound listener. Its chains share their configs, so each is encoded once. */
export function encodeListener(plan: ListenerPlan): Uint8Array {
  const { address, mtls, portMtls } = plan;
  const filters = [extension('envoy.filters.network.http_connection_manager', CONNECTION_MANAGER, managerOf(plan))];
  const transportSocket = extension('envoy.transport_sockets.tls', TLS_CONTEXT, tlsContextOf(plan.peerDomains));
  const chainsFor = (mode: MtlsMode, port?: number): object[] => {
    const chain = (transportProtocol: string): object => ({
      name: [LISTENER_NAME, port ?? 'catchall', transportProtocol].join('-'),
      filterChainMatch: { transportProtocol, destinationPort: port && { value: port } },
      filters,
    });
    return [
      ...(mode === 'DISABLE' ? [] : [{ ...chain('tls'), transportSocket }]),
      ...(mode === 'STRICT' ? [] : [chain('raw_buffer')]),
    ];
  };
  const listener = encode(LISTENER, {
    name: LISTENER_NAME,
    address: { socketAddress: { address: address.host, portValue: address.port } },
    trafficDirection: 'INBOUND',
    listenerFilters: [
      extension('envoy.filters.listener.original_dst', ORIGINAL_DESTINATION, {}),
      extension('envoy.filters.listener.tls_inspector', TLS_INSPECTOR, {}),
    ],
    filterChains: [
      ...chainsFor(mtls),
      ...portMtls.flatMap(({ port, mode }) => (mode === mtls ? [] : chainsFor(mode, port))),
    ],
  });
  // A copy, as a view into protobuf's pool would take all of it to the other thread.
  return new Uint8Array(listener);
}

function managerOf({ httpFilters, pathSteps }: ListenerPlan): object {
  const routes = [{ match: { prefix: '/' }, route: { cluster: APPLICATION_CLUSTER, timeout: duration(0) } }];
  return {
    statPrefix: 'inbound',
    routeConfig: { name: 'inbound', virtualHosts: [{ name: 'inbound', domains: ['*'], routes }] },
    httpFilters,
    useRemoteAddress: { value: false },
    upgradeConfigs: [{ upgradeType: 'websocket' }],
    normalizePath: { value: pathSteps.canonicalize },
    mergeSlashes: pathSteps.mergeSlashes,
    pathWithEscapedSlashesAction: ESCAPED_SLASHES[pathSteps.escapedSlashes],
  };
}

function tlsContextOf(peerDomains: readonly string[]): object {
  const grpcServices = [{ envoyGrpc: { clusterName: SECRETS_CLUSTER } }];
  const apiConfigSource = { apiType: 'GRPC', transportApiVersion: 'V3', grpcServices };
  const secret = (name: string): object => ({ name, sdsConfig: { apiConfigSource, resourceApiVersion: 'V3' } });
  const names = peerDomains.map((domain) => ({ sanType: 'URI', matcher: { prefix: `spiffe://${domain}/` } }));
  return {
    requireClientCertificate: { value: true },
    commonTlsContext: {
      tlsParams: { tlsMinimumProtocolVersion: 'TLSv1_2', tlsMaximumProtocolVersion: 'TLSv1_3' },
      alpnProtocols: ['h2', 'http/1.1'],
      tlsCertificateSdsSecretConfigs: [secret('default')],
      combinedValidationContext: {
        defaultValidationContext: { matchTypedSubjectAltNames: names },
        validationContextSdsSecretConfig: secret('ROOTCA'),
      },
    },
  };
}
