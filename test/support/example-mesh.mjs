// The mesh whose listeners, as istiod sent them, are kept in fixtures/istiod/.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { gunzipSync } from 'node:zlib';
import { messageType } from '#dist/xds/protos';

export const FIXTURES = fileURLToPath(new URL('../fixtures/istiod/', import.meta.url));

export const PROVIDER_HOST = 'opa.istio-system.svc.cluster.local';

export const MESH_CONFIG = {
  trustDomain: 'cluster.local',
  trustDomainAliases: ['old.example'],
  extensionProviders: [{ name: 'opa', envoyExtAuthzGrpc: { service: PROVIDER_HOST, port: 9191 } }],
};

const GRPC_AND_HTTP = { 8080: 'GRPC', 8081: 'HTTP' };

/** `ports` are those that the workload's service declares. */
export const WORKLOADS = {
  orders: workload('store', 'orders', '127.0.0.11', GRPC_AND_HTTP, { tier: 'backend' }),
  billing: workload('legacy', 'billing', '127.0.0.12', GRPC_AND_HTTP),
  reports: workload('legacy', 'reports', '127.0.0.13', GRPC_AND_HTTP),
  unlisted: workload('batch', 'unlisted', '127.0.0.14'),
};

export function workload(namespace, name, ip, ports, labels) {
  return { namespace, name, serviceAccount: name, ip, ports, labels: { app: name, ...labels } };
}

export function examplePolicies(jwks) {
  const folder = join(FIXTURES, 'policies');
  return readdirSync(folder).map((name) => readFileSync(join(folder, name), 'utf8').replaceAll("'KEYS'", `'${jwks}'`));
}

/** The policies that istiod held when it sent the fixtures. */
export function capturedPolicies() {
  return examplePolicies(readFileSync(join(FIXTURES, 'jwks.json'), 'utf8').trim());
}

/** The resources of one kept response, such as `orders.sidecar`, each as the bytes that istiod sent. */
export function captured(name) {
  const bytes = gunzipSync(readFileSync(join(FIXTURES, `${name}.pb.gz`)));
  const { resources } = messageType('envoy.service.discovery.v3.DiscoveryResponse').decode(bytes);
  return resources.map(({ value }) => value);
}

/** How a workload introduces itself to istiod. `shape` is `sidecar` or `proxyless`. */
export function nodeOf({ namespace, name, serviceAccount, ip, labels }, shape) {
  return {
    id: `sidecar~${ip.split(',')[0]}~${name}.${namespace}~${namespace}.svc.cluster.local`,
    metadata: {
      NAMESPACE: namespace,
      SERVICE_ACCOUNT: serviceAccount,
      INSTANCE_IPS: ip,
      LABELS: labels,
      ...(shape === 'proxyless' && { GENERATOR: 'grpc' }),
    },
  };
}

export const LISTENER_TEMPLATE = 'xds.istio.io/grpc/lds/inbound/%s';

export function resource(kind, namespace, name, spec) {
  const group = /Auth/.test(kind) ? 'security' : 'networking';
  const version = kind === 'EnvoyFilter' ? 'v1alpha3' : 'v1';
  return { apiVersion: `${group}.istio.io/${version}`, kind, metadata: { namespace, name }, spec };
}

/** What stands for a Service and its pod where there is no Kubernetes. */
export function serviceOf({ namespace, name, serviceAccount, ip, ports, labels }) {
  return resource('ServiceEntry', namespace, name, {
    hosts: [`${name}.${namespace}.svc.cluster.local`],
    location: 'MESH_INTERNAL',
    resolution: 'STATIC',
    ports: Object.entries(ports).map(([port, protocol]) => ({ number: Number(port), name: `p${port}`, protocol })),
    endpoints: [{ address: ip, labels, serviceAccount }],
  });
}

export const PROVIDER = workload('istio-system', 'opa', '127.0.0.10', { 9191: 'GRPC' });

export const DESTINATION_RULE = resource('DestinationRule', 'legacy', 'billing', {
  host: 'billing.legacy.svc.cluster.local',
  trafficPolicy: {
    tls: { mode: 'ISTIO_MUTUAL' },
    portLevelSettings: [{ port: { number: 8081 }, tls: { mode: 'DISABLE' } }],
  },
  subsets: [{ name: 'v1', labels: { app: 'billing' } }],
});
