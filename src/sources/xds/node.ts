import { existsSync, readFileSync } from 'node:fs';
import { hostname, networkInterfaces } from 'node:os';
import type { Workload } from '../policy-source.js';

const NAMESPACE_FILE = '/var/run/secrets/kubernetes.io/serviceaccount/namespace';
/** Taken from `ISTIO_META_<name>`, as a sidecar takes them. The others could change the listener's shape. */
const PASSED_ON = ['CLUSTER_ID', 'MESH_ID', 'NETWORK', 'NODE_NAME', 'WORKLOAD_NAME'];

/** `envoy.config.core.v3.Node`. */
export interface Node {
  readonly id: string;
  readonly cluster?: string | undefined;
  readonly metadata?: object | undefined;
  readonly locality?: object | undefined;
}

/** Introduces the workload as its sidecar would. istiod finds the pod by this name and namespace. */
export function sidecarNode(workload: Workload, env: NodeJS.ProcessEnv): Node {
  const namespace = workload.namespace || env.POD_NAMESPACE || podNamespace(env) || 'default';
  const pod = env.POD_NAME || hostname();
  const ip = env.INSTANCE_IP || env.POD_IP || ownAddress();
  const metadata = {
    ...Object.fromEntries(PASSED_ON.map((name) => [name, env[`ISTIO_META_${name}`]])),
    NAMESPACE: namespace,
    SERVICE_ACCOUNT: env.SERVICE_ACCOUNT,
    INSTANCE_IPS: ip,
    LABELS: workload.labels && { ...workload.labels },
  };
  return {
    id: `sidecar~${ip}~${pod}.${namespace}~${namespace}.svc.cluster.local`,
    cluster: `${workload.labels?.app ?? pod}.${namespace}`,
    metadata: Object.fromEntries(Object.entries(metadata).filter(([, value]) => value)),
  };
}

function podNamespace(env: NodeJS.ProcessEnv): string | undefined {
  if (!env.KUBERNETES_SERVICE_HOST || !existsSync(NAMESPACE_FILE)) return undefined;
  return readFileSync(NAMESPACE_FILE, 'utf8').trim();
}

function ownAddress(): string {
  // An IPv6 address with a scope is link-local.
  const addresses = Object.values(networkInterfaces())
    .flatMap((list) => list ?? [])
    .filter(({ internal, scopeid }) => !internal && !scopeid);
  return (addresses.find(({ family }) => family === 'IPv4') ?? addresses[0])?.address ?? '127.0.0.1';
}
