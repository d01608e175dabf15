import { existsSync, readFileSync, statSync } from 'node:fs';
import type { ChannelOptions } from '../../network/grpc-channel.js';
import { findBootstrap } from './bootstrap.js';
import type { XdsOptions } from './options.js';

const NAMESPACE_FILE = '/var/run/secrets/kubernetes.io/serviceaccount/namespace';
const MAX_TOKEN_BYTES = 2 ** 16;

/**
 * The variables that Istio's injector gives a sidecar. Those that are not set are taken from what else the pod holds:
 * istio-agent's bootstrap, the token, and the service account's namespace.
 */
export function podVariables(options: XdsOptions, channel: ChannelOptions, env: NodeJS.ProcessEnv): NodeJS.ProcessEnv {
  const set = Object.fromEntries(Object.entries(env).filter(([, value]) => value));
  const found = { ...(options.bootstrap !== false && agentVariables(channel.address, env)), ...set };
  return {
    ...found,
    POD_NAME: found.POD_NAME || podInToken(channel.tokenFile),
    POD_NAMESPACE: found.POD_NAMESPACE || podNamespace(env),
  };
}

/** In a grpc-agent pod only the agent's container has the variables, and it writes them into the bootstrap's node. */
function agentVariables(address: string, env: NodeJS.ProcessEnv): NodeJS.ProcessEnv {
  const bootstrap = address.startsWith('unix:') && attempt(() => findBootstrap({}, env));
  if (!bootstrap) return {};
  const [, ip, name, namespace] = /^sidecar~([^~]+)~([^~]+)\.([^.~]+)~/.exec(bootstrap.node.id) ?? [];
  const metadata: Record<string, unknown> = { ...bootstrap.node.metadata };
  const texts = Object.entries(metadata).filter(([, value]) => typeof value === 'string');
  return {
    ...Object.fromEntries(texts.map(([key, value]) => [`ISTIO_META_${key}`, value])),
    INSTANCE_IP: ip,
    POD_NAME: name,
    POD_NAMESPACE: namespace,
    PROXY_CONFIG: JSON.stringify(metadata.PROXY_CONFIG),
  };
}

/** Kubernetes binds a projected token to its pod. The name is only a hint for istiod, so no signature is checked. */
function podInToken(file: string | undefined): string | undefined {
  const name: unknown = attempt(() => {
    if (!file) return undefined;
    const stats = statSync(file);
    if (!stats.isFile() || stats.size > MAX_TOKEN_BYTES) return undefined;
    const [, payload = ''] = readFileSync(file, 'utf8').split('.');
    return JSON.parse(Buffer.from(payload, 'base64url').toString())['kubernetes.io']?.pod?.name;
  });
  return typeof name === 'string' ? name : undefined;
}

function podNamespace(env: NodeJS.ProcessEnv): string | undefined {
  if (!env.KUBERNETES_SERVICE_HOST || !existsSync(NAMESPACE_FILE)) return undefined;
  return readFileSync(NAMESPACE_FILE, 'utf8').trim();
}

/** These files only fill gaps. Where the pod stays unknown, the source warns of that. */
function attempt<Value>(read: () => Value): Value | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}
