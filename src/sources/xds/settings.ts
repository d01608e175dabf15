import { MeshwardError } from '../../errors.js';
import { type ChannelOptions, checkServerOptions, type ServerOptions } from '../../network/grpc-channel.js';
import { istiodChannel } from '../../network/istiod.js';
import { Field } from '../../policy/field.js';
import { readDocument } from '../../policy/yaml.js';
import type { ProtoJson } from '../../xds/proto-json.js';
import type { Workload } from '../policy-source.js';
import { type Bootstrap, findBootstrap } from './bootstrap.js';
import { type Node, sidecarNode } from './node.js';
import type { XdsOptions } from './options.js';

const OPTION_NAMES = [
  ...['address', 'serverName', 'roots', 'tokenFile', 'token', 'insecure'],
  ...['bootstrap', 'node', 'clusters', 'ignoredFilters'],
];

/** The options, completed from the environment. */
export interface XdsSettings {
  readonly channel: ChannelOptions;
  /** Present for the proxyless shape. */
  readonly bootstrap: Bootstrap | undefined;
  readonly clusters: readonly string[] | 'all';
  readonly ignoredFilters: readonly string[];
  node(workload: Workload): ProtoJson;
}

export function resolveSettings(options: XdsOptions, env: NodeJS.ProcessEnv): XdsSettings {
  asOptionError('xds()', () => checkOptions(options));
  checkServerOptions(options);
  const bootstrap = asOptionError('the xDS bootstrap', () => findBootstrap(options, env));
  const server = options.address ? options : (bootstrap?.server(options) ?? podServer(options, env));
  checkServerOptions(server);
  return {
    channel: istiodChannel(server, env),
    bootstrap,
    clusters: options.clusters ?? (bootstrap ? [] : 'all'),
    ignoredFilters: options.ignoredFilters ?? [],
    node(workload) {
      const node: Node = bootstrap?.node ?? sidecarNode(workload, env);
      const metadata = { ...node.metadata, ...options.node?.metadata };
      return { ...node, id: options.node?.id ?? node.id, metadata, userAgentName: 'meshward' };
    },
  };
}

/** Where istio-agent would find istiod, which has another name in each revision of a mesh. */
function podServer(options: ServerOptions, env: NodeJS.ProcessEnv): ServerOptions {
  const text = env.PROXY_CONFIG?.trim();
  const address = asOptionError('the environment', () =>
    text ? readDocument({ file: 'PROXY_CONFIG', text }).get('discoveryAddress')?.nonEmptyString() : undefined,
  );
  const serverName = options.serverName ?? ((!options.insecure && env.ISTIOD_SAN) || undefined);
  return { ...options, address, serverName };
}

function checkOptions(options: XdsOptions): void {
  if (typeof options !== 'object' || !options) throw new Error('expected options, such as { address }');
  const { bootstrap, node, clusters, ignoredFilters } = Field.of({ ...options, token: undefined }).fields(OPTION_NAMES);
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
