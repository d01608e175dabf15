import { hostname, networkInterfaces } from 'node:os';
import type { Field } from '../../policy/field.js';
import { readDocument } from '../../policy/yaml.js';
import type { Workload } from '../policy-source.js';

/** The release whose sidecar we pass for. istiod skips each EnvoyFilter with a `proxyVersion` for a node without one. */
const ISTIO_VERSION = '1.30.3';
const META = 'ISTIO_META_';
/** These would get us another kind of listener, other roots, or a WorkloadEntry. */
const NOT_PASSED_ON = /^(?:GENERATOR|INTERCEPTION_MODE|UNPRIVILEGED_POD|ENABLE_HBONE|AUTO_REGISTER_GROUP|TLS_\w+)$/;

/** `envoy.config.core.v3.Node`. */
export interface Node {
  readonly id: string;
  readonly cluster?: string | undefined;
  readonly metadata?: Readonly<Record<string, unknown>> | undefined;
  readonly locality?: object | undefined;
  readonly userAgentName?: string | undefined;
}

/** Introduces the workload as its sidecar would. istiod finds the pod by this name and namespace. */
export function sidecarNode(workload: Workload, env: NodeJS.ProcessEnv): Node {
  const namespace = workload.namespace || env.POD_NAMESPACE || 'default';
  const pod = env.POD_NAME || hostname();
  const ip = env.INSTANCE_IP || env.POD_IP || ownAddress();
  // An EnvoyFilter can select by any of these.
  const passedOn = Object.entries(env)
    .map(([name, value]) => [name.startsWith(META) ? name.slice(META.length) : '', value] as const)
    .filter(([name]) => name && !NOT_PASSED_ON.test(name));
  // It replaces the mesh's default, so it is sent only where it sets how x-forwarded-client-cert is treated.
  const proxyHeaders = proxyConfigOf(env)?.get('proxyHeaders')?.plain();
  const metadata = {
    ...Object.fromEntries(passedOn),
    ISTIO_VERSION: env.ISTIO_META_ISTIO_VERSION || ISTIO_VERSION,
    NAMESPACE: namespace,
    SERVICE_ACCOUNT: env.SERVICE_ACCOUNT,
    INSTANCE_IPS: ip,
    LABELS: workload.labels && { ...workload.labels },
    PROXY_CONFIG: proxyHeaders && { proxyHeaders },
  };
  return {
    id: `sidecar~${ip}~${pod}.${namespace}~${namespace}.svc.cluster.local`,
    cluster: `${workload.labels?.app ?? pod}.${namespace}`,
    metadata: Object.fromEntries(Object.entries(metadata).filter(([, value]) => value)),
  };
}

/** The pod's own ProxyConfig, which the injector writes. */
export function proxyConfigOf(env: NodeJS.ProcessEnv): Field | undefined {
  const text = env.PROXY_CONFIG?.trim();
  return text ? readDocument({ file: 'PROXY_CONFIG', text }) : undefined;
}

function ownAddress(): string {
  // An IPv6 address with a scope is link-local.
  const addresses = Object.values(networkInterfaces())
    .flatMap((list) => list ?? [])
    .filter(({ internal, scopeid }) => !internal && !scopeid);
  return (addresses.find(({ family }) => family === 'IPv4') ?? addresses[0])?.address ?? '127.0.0.1';
}
