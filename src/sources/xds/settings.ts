import { MeshwardError } from '../../errors.js';
import { type ChannelOptions, checkServerOptions, type ServerOptions } from '../../network/grpc-channel.js';
import { istiodChannel } from '../../network/istiod.js';
import { Field } from '../../policy/field.js';
import type { Workload } from '../policy-source.js';
import { type Bootstrap, findBootstrap } from './bootstrap.js';
import { type Node, proxyConfigOf, sidecarNode } from './node.js';
import type { XdsOptions } from './options.js';
import { podVariables } from './pod.js';

const OPTION_NAMES = [
  ...['address', 'serverName', 'roots', 'tokenFile', 'token', 'insecure'],
  ...['bootstrap', 'node', 'clusters', 'ignoredFilters', 'labelRefreshMs'],
];
const LABEL_REFRESH_MS = 60_000;
const DAY_MS = 86_400_000;

/** The options, completed from the environment. */
export interface XdsSettings {
  readonly channel: ChannelOptions;
  /** Present for the proxyless shape. */
  readonly bootstrap: Bootstrap | undefined;
  readonly clusters: readonly string[] | 'all';
  readonly ignoredFilters: readonly string[];
  readonly labelRefreshMs: number;
  node(workload: Workload): Node;
  /** Whether the pod's name is known (`named`), or only the host name stands for it (`inPod`). */
  whereabouts(): 'named' | 'inPod' | 'unknown';
}

export function resolveSettings(options: XdsOptions, env: NodeJS.ProcessEnv): XdsSettings {
  asOptionError('xds()', () => checkOptions(options));
  checkServerOptions(options);
  const bootstrap = asOptionError('the xDS bootstrap', () => findBootstrap(options, env));
  const server = options.address ? options : (bootstrap?.server(options) ?? podServer(options, env));
  checkServerOptions(server);
  const channel = istiodChannel(server, env);
  const pod = () => podVariables(options, channel, env);
  return {
    channel,
    bootstrap,
    clusters: options.clusters ?? (bootstrap ? [] : 'all'),
    ignoredFilters: options.ignoredFilters ?? [],
    labelRefreshMs: options.labelRefreshMs ?? LABEL_REFRESH_MS,
    node(workload) {
      const node: Node = bootstrap?.node ?? sidecarNode(workload, pod());
      const metadata = { ...node.metadata, ...options.node?.metadata };
      return { ...node, id: options.node?.id ?? node.id, metadata, userAgentName: 'meshward' };
    },
    whereabouts() {
      if (options.node?.id || pod().POD_NAME) return 'named';
      return env.KUBERNETES_SERVICE_HOST ? 'inPod' : 'unknown';
    },
  };
}

/** Where istio-agent would find istiod, which has another name in each revision of a mesh. */
function podServer(options: ServerOptions, env: NodeJS.ProcessEnv): ServerOptions {
  const address = asOptionError('the environment', () => proxyConfigOf(env)?.get('discoveryAddress')?.nonEmptyString());
  const serverName = options.serverName ?? ((!options.insecure && env.ISTIOD_SAN) || undefined);
  return { ...options, address, serverName };
}

function checkOptions(options: XdsOptions): void {
  if (typeof options !== 'object' || !options) throw new Error('expected options, such as { address }');
  const given = Field.of({ ...options, token: undefined }).fields(OPTION_NAMES);
  const { bootstrap, node, clusters, ignoredFilters, labelRefreshMs } = given;
  labelRefreshMs?.integer(0, DAY_MS);
  if (options.bootstrap !== false) bootstrap?.nonEmptyString();
  clusters?.strings();
  ignoredFilters?.strings();
  const { id, metadata } = node?.fields(['id', 'metadata']) ?? {};
  id?.nonEmptyString();
  for (const entry of metadata?.entries() ?? []) entry.plain();
}

function asOptionError<Value>(what: string, read: () => Value): Value {
  try {
    return read();
  } catch (cause) {
    if (!(cause instanceof Error)) throw cause;
    throw new MeshwardError('ERR_OPTION_INVALID', `${what}: ${cause.message}`, { cause });
  }
}
