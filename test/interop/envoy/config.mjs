// Pieces of Envoy's configuration, set as Istio sets them for a sidecar.
import { loopback } from './launch.mjs';

const PATH_MODES = {
  NONE: {},
  BASE: { normalize_path: true },
  MERGE_SLASHES: { normalize_path: true, merge_slashes: true },
  DECODE_AND_MERGE_SLASHES: {
    normalize_path: true,
    merge_slashes: true,
    path_with_escaped_slashes_action: 'UNESCAPE_AND_FORWARD',
  },
};
export const PATH_NORMALIZATIONS = Object.keys(PATH_MODES);

/** `type` follows `envoy.extensions.`. */
export const typed = (type, config) => ({ '@type': `type.googleapis.com/envoy.extensions.${type}`, ...config });
export const extension = (type, config) => ({ name: type, typed_config: typed(type, config) });

export const TLS_INSPECTOR = extension('filters.listener.tls_inspector.v3.TlsInspector');

/** A server on a loopback port. `transport` is what `clientTls` gives; without it the cluster speaks plaintext. */
export function cluster(name, port, { http2 = true, transport } = {}) {
  const explicit_http_config = http2 ? { http2_protocol_options: {} } : { http_protocol_options: {} };
  const options = 'upstreams.http.v3.HttpProtocolOptions';
  return {
    name,
    connect_timeout: '60s',
    load_assignment: { cluster_name: name, endpoints: [{ lb_endpoints: [{ endpoint: { address: loopback(port) } }] }] },
    typed_extension_protocol_options: { [`envoy.extensions.${options}`]: typed(options, { explicit_http_config }) },
    transport_socket: transport,
  };
}

/** An SVID is `{ cert, key, roots }`, all PEM. */
export function serverTls(svid, alpn = ['h2', 'http/1.1']) {
  return extension('transport_sockets.tls.v3.DownstreamTlsContext', {
    require_client_certificate: true,
    common_tls_context: tlsContext(svid, alpn, { prefix: 'spiffe://' }),
  });
}

export function clientTls(svid, { serverId, alpn, sni }) {
  const common_tls_context = tlsContext(svid, alpn, { exact: serverId });
  return extension('transport_sockets.tls.v3.UpstreamTlsContext', { sni, common_tls_context });
}

function tlsContext({ cert, key, roots }, alpn, peer) {
  return {
    tls_params: { tls_minimum_protocol_version: 'TLSv1_2', tls_maximum_protocol_version: 'TLSv1_3' },
    alpn_protocols: alpn,
    tls_certificates: [{ certificate_chain: { inline_string: cert }, private_key: { inline_string: key } }],
    validation_context: {
      trusted_ca: { inline_string: roots },
      match_typed_subject_alt_names: [{ san_type: 'URI', matcher: peer }],
    },
  };
}

/** Runs `filters` on each call, then sends it to the cluster `to`. `routeConfig` adds to the route configuration. */
export function connectionManager({ to, filters = [], pathNormalization = 'BASE', routeConfig }) {
  const routes = [{ match: { prefix: '/' }, route: { cluster: to, timeout: '0s' } }];
  return extension('filters.network.http_connection_manager.v3.HttpConnectionManager', {
    stat_prefix: 'calls',
    use_remote_address: false,
    forward_client_cert_details: 'APPEND_FORWARD',
    set_current_client_cert_details: { subject: true, uri: true, dns: true },
    upgrade_configs: [{ upgrade_type: 'websocket' }],
    ...PATH_MODES[pathNormalization],
    route_config: { virtual_hosts: [{ name: 'all', domains: ['*'], routes }], ...routeConfig },
    http_filters: [...filters, extension('filters.http.router.v3.Router', { suppress_envoy_headers: true })],
  });
}

/** A listener on a free port, with one chain: mTLS if it has an `svid`. The rest is for `connectionManager`. */
export function httpListener(name, { svid, alpn, ...manager }) {
  const chain = { filters: [connectionManager(manager)], transport_socket: svid && serverTls(svid, alpn) };
  return { name, address: loopback(), listener_filters: svid && [TLS_INSPECTOR], filter_chains: [chain] };
}
