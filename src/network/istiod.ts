import { existsSync } from 'node:fs';
import { type ChannelOptions, isPlaintext, type ServerOptions } from './grpc-channel.js';

const ADDRESS = 'istiod.istio-system.svc:15012';
const ROOTS = '/var/run/secrets/istio/root-cert.pem';
const TOKEN_FILE = '/var/run/secrets/tokens/istio-token';

/**
 * Completes the options with what an Istio pod holds. A server that the caller names gets the pod's files only if they
 * exist, and the pod's token goes only to a server that the pod's own root vouches for.
 */
export function istiodChannel(
  options: ServerOptions,
  env: NodeJS.ProcessEnv,
  exists: (file: string) => boolean = existsSync,
): ChannelOptions {
  const { address = ADDRESS, insecure, serverName, token } = options;
  const podFile = (file: string): string | undefined =>
    options.address === undefined || exists(file) ? file : undefined;
  const roots = options.roots ?? (isPlaintext({ ...options, address }) ? undefined : podFile(ROOTS));
  const tokenFile = options.tokenFile ?? (roots === ROOTS && !token ? podFile(TOKEN_FILE) : undefined);
  const clusterId = env.ISTIO_META_CLUSTER_ID;
  return {
    address,
    insecure,
    serverName,
    roots,
    token,
    tokenFile,
    metadata: clusterId ? { clusterid: clusterId } : {},
  };
}
