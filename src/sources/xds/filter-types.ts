import { isSecurityFilter } from '../../policy/envoy/filters.js';
import { quote } from '../../policy/nearest.js';
import type { Warn } from '../../policy/problems.js';
import { typeNameOf } from '../../xds/protos.js';
import type { Filter } from './messages.js';
import { refuse, refuseFields } from './refuse.js';

const FILTERS = 'envoy.extensions.filters';

export const CONNECTION_MANAGER = `${FILTERS}.network.http_connection_manager.v3.HttpConnectionManager`;
export const TCP_PROXY = `${FILTERS}.network.tcp_proxy.v3.TcpProxy`;
export const JWT_AUTHN = `${FILTERS}.http.jwt_authn.v3.JwtAuthentication`;
export const TLS_INSPECTOR = `${FILTERS}.listener.tls_inspector.v3.TlsInspector`;
/** Istio's cluster without endpoints. */
export const BLACK_HOLE = 'BlackHoleCluster';

/** Filters that neither judge the caller nor change what a policy tests. */
const HARMLESS: ReadonlySet<string> = new Set([
  TLS_INSPECTOR,
  `${FILTERS}.listener.http_inspector.v3.HttpInspector`,
  `${FILTERS}.listener.original_dst.v3.OriginalDst`,
  `${FILTERS}.listener.original_src.v3.OriginalSrc`,
  `${FILTERS}.network.mongo_proxy.v3.MongoProxy`,
  `${FILTERS}.network.mysql_proxy.v3.MySQLProxy`,
  `${FILTERS}.http.buffer.v3.Buffer`,
  `${FILTERS}.http.compressor.v3.Compressor`,
  `${FILTERS}.http.cors.v3.Cors`,
  `${FILTERS}.http.fault.v3.HTTPFault`,
  `${FILTERS}.http.grpc_stats.v3.FilterConfig`,
  `${FILTERS}.http.grpc_web.v3.GrpcWeb`,
  `${FILTERS}.http.router.v3.Router`,
  `${FILTERS}.http.stateful_session.v3.StatefulSession`,
  // Istio's metadata exchange and telemetry.
  'envoy.tcp.metadataexchange.config.MetadataExchange',
  'io.istio.http.peer_metadata.Config',
  'istio.envoy.config.filter.http.alpn.v2alpha1.FilterConfig',
  'stats.PluginConfig',
]);

/** Filters that shed load. They do not judge the caller either, but the operator expects something of them. */
const NOT_APPLIED: ReadonlySet<string> = new Set([
  `${FILTERS}.listener.local_ratelimit.v3.LocalRateLimit`,
  `${FILTERS}.network.connection_limit.v3.ConnectionLimit`,
  `${FILTERS}.network.local_ratelimit.v3.LocalRateLimit`,
  `${FILTERS}.http.local_ratelimit.v3.LocalRateLimit`,
  `${FILTERS}.http.ratelimit.v3.RateLimit`,
]);

/** The full name of a filter's config message, or the empty string. */
export function typeOf({ typedConfig }: Filter): string {
  return typeNameOf(typedConfig?.['@type'] ?? '');
}

/** The filters that must be applied. Refuses any that is not known to be safe to leave out. */
export function securityFilters(
  filters: readonly Filter[],
  layer: 'listener' | 'network' | 'http',
  { ignoredFilters, warn }: { readonly ignoredFilters: readonly string[]; readonly warn: Warn },
): Filter[] {
  const unknown: Filter[] = [];
  const applied = filters.filter((filter) => {
    const { name = '', typedConfig, isOptional } = filter;
    const type = typeOf(filter);
    const isIgnored = ignoredFilters.some((pattern) => matchesPattern(pattern, name) || matchesPattern(pattern, type));
    if (typedConfig && isSecurityFilter(typedConfig['@type'])) {
      return type.startsWith(`${FILTERS}.${layer}.`) || refuse(`${type} cannot be among the ${layer} filters`);
    }
    if (isIgnored) return false;
    // The router can run filters of its own, which may judge a call as any other does.
    if (HARMLESS.has(type)) refuseFields(typedConfig, ['upstreamHttpFilters']);
    else if (isOptional || NOT_APPLIED.has(type)) warn({ message: `${describe(filter, layer)} is not applied` });
    else unknown.push(filter);
    return false;
  });
  const [first] = unknown;
  if (!first) return applied;
  // Not cut short as `quote` would, since the names are there to be copied.
  const names = JSON.stringify([...new Set(unknown.map((filter) => filter.name || typeOf(filter)))]);
  const others = unknown.length > 1 ? `, as are ${unknown.length - 1} more` : '';
  return refuse(
    `${describe(first, layer)} is unknown${others}, and could change a verdict; ` +
      `if it cannot, pass ignoredFilters: ${names} to xds()`,
  );
}

function describe(filter: Filter, layer: string): string {
  const kind = filter.configDiscovery ? 'by ECDS' : typeOf(filter) || 'with no config';
  return `the ${layer} filter ${quote(filter.name ?? '')} (${kind})`;
}

/** `*` stands for any text. */
function matchesPattern(pattern: string, text: string): boolean {
  const [head = '', ...middle] = pattern.split('*');
  const tail = middle.pop();
  if (tail === undefined) return text === head;
  if (!text.startsWith(head)) return false;
  let from = head.length;
  for (const part of middle) {
    const place = text.indexOf(part, from);
    if (place < 0) return false;
    from = place + part.length;
  }
  return text.length - from >= tail.length && text.endsWith(tail);
}
