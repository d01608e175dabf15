// Envoy resources as proto-JSON, in the shapes that istiod gives them.
import { opaque, typed } from '../support/envoy-protos.mjs';

const FILTERS = 'envoy.extensions.filters';
const TLS = 'envoy.extensions.transport_sockets.tls.v3';

export const [FRONT, BATCH] = ['front', 'batch'].map((name) => `spiffe://cluster.local/ns/web/sa/${name}`);
/** The folder of test/fixtures/istiod/ that holds what each version of istiod sent. */
export const CAPTURED_VERSIONS = { '1.29.6': '.', '1.30.3': '1.30.3' };
export const OVER_ADS = { ads: {}, resourceApiVersion: 'V3' };

/** `type` follows `envoy.extensions.filters.`. */
export const config = (type, fields) => typed(`${FILTERS}.${type}`, fields);
export const filter = (name, type, fields) => ({ name, typedConfig: config(type, fields) });
export const opaqueFilter = (name, type) => ({ name, typedConfig: opaque(`${FILTERS}.${type}`) });

export const ANY = { any: true };
export const caller = (id) => ({ authenticated: { principalName: { exact: id } } });
export const path = (exact) => ({ urlPath: { path: { exact } } });
export const header = (name, exact) => ({ header: { name, stringMatch: { exact } } });

export function rules({ action = 'ALLOW', from = ANY, to = ANY, name = 'p' } = {}) {
  return { action, policies: { [name]: { principals: [from], permissions: [to] } } };
}

export const rbac = (rule, name = 'rbac') => filter(name, 'http.rbac.v3.RBAC', { rules: rules(rule) });
export const allow = (id) => rbac({ from: caller(id) });
export const networkRbac = (rule) => filter('rbac', 'network.rbac.v3.RBAC', { statPrefix: 'tcp', rules: rules(rule) });
export const tcpProxy = (cluster = 'inbound') => filter('tcp', 'network.tcp_proxy.v3.TcpProxy', { cluster });

export const route = (match, more) => ({ match, route: { cluster: 'inbound' }, ...more });
export const virtualHost = (domains, routes, more) => ({ name: domains.join(), domains, routes, ...more });
export const routeTable = (...routes) => ({ name: 'inbound', virtualHosts: [virtualHost(['*'], routes)] });

export function manager(httpFilters, more = {}) {
  return filter('manager', 'network.http_connection_manager.v3.HttpConnectionManager', {
    statPrefix: 'inbound',
    ...(!more.rds && { routeConfig: routeTable(route({ prefix: '/' })) }),
    httpFilters: [...httpFilters, filter('router', 'http.router.v3.Router')],
    ...more,
  });
}

export function tlsSocket(type, validation, common, more) {
  const commonTlsContext = {
    tlsCertificateSdsSecretConfigs: [{ name: 'default', sdsConfig: OVER_ADS }],
    combinedValidationContext: {
      defaultValidationContext: validation,
      validationContextSdsSecretConfig: { name: 'ROOTCA', sdsConfig: OVER_ADS },
    },
    ...common,
  };
  return { name: 'envoy.transport_sockets.tls', typedConfig: typed(`${TLS}.${type}`, { commonTlsContext, ...more }) };
}

export function serverTls(validation = { matchSubjectAltNames: [{ prefix: 'spiffe://cluster.local/' }] }, common = {}) {
  return tlsSocket('DownstreamTlsContext', validation, common, { requireClientCertificate: true });
}

export function clientTls(ids, sni, common) {
  return tlsSocket('UpstreamTlsContext', { matchSubjectAltNames: ids.map((exact) => ({ exact })) }, common, { sni });
}

export function mtlsChain(filters, match, transportSocket = serverTls()) {
  return { filterChainMatch: { transportProtocol: 'tls', ...match }, transportSocket, filters };
}

export function plainChain(filters, match) {
  return { filterChainMatch: { transportProtocol: 'raw_buffer', ...match }, filters };
}

export function listenerOf(filterChains, more) {
  return {
    name: 'virtualInbound',
    address: { socketAddress: { address: '0.0.0.0', portValue: 15006 } },
    listenerFilters: [filter('inspector', 'listener.tls_inspector.v3.TlsInspector')],
    filterChains,
    ...more,
  };
}

/** A jwt_authn filter that demands a token of this issuer. `keys` holds `localJwks` or `remoteJwks`. */
export function tokenFilter(issuer, keys) {
  const providers = { users: { issuer, payloadInMetadata: 'payload', ...keys } };
  const requires = { providerName: 'users' };
  return filter('jwt', 'http.jwt_authn.v3.JwtAuthentication', {
    providers,
    rules: [{ match: { prefix: '/' }, requires }],
  });
}

/** A STRICT listener with these HTTP filters on every port. */
export const inbound = (httpFilters, more) => listenerOf([mtlsChain([manager(httpFilters, more)])]);

/** The text of a gRPC bootstrap file, as istio-agent writes it. */
export function bootstrapFor(address, server, more) {
  const bootstrap = {
    xds_servers: [
      { server_uri: address, channel_creds: [{ type: 'insecure' }], server_features: ['xds_v3'], ...server },
    ],
    node: {
      id: 'sidecar~10.0.1.2~orders.shop~shop.svc.cluster.local',
      metadata: { GENERATOR: 'grpc' },
      locality: {},
      UserAgentVersionType: null,
    },
    server_listener_resource_name_template: 'inbound/%s',
    ...more,
  };
  return JSON.stringify(bootstrap, null, 2);
}
