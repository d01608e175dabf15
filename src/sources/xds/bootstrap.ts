import { readFileSync, statSync } from 'node:fs';
import { isPlaintext, type ServerOptions } from '../../network/grpc-channel.js';
import type { Field } from '../../policy/field.js';
import { decodeText, type PolicyText } from '../../policy/text.js';
import { readDocument } from '../../policy/yaml.js';
import type { Node } from './node.js';
import type { XdsOptions } from './options.js';

const MAX_BYTES = 2 ** 20;
const TEMPLATE = 'server_listener_resource_name_template';

/** What meshward uses of gRPC's xDS bootstrap. The rest is for gRPC's own clients. */
export interface Bootstrap {
  readonly node: Node;
  /** Whether a listener stops serving when the server stops sending it. As in gRFC A88, by default it does not. */
  readonly obeysDeletion: boolean;
  /** The bootstrap's server. The caller's own options for TLS and tokens come first. */
  server(options: ServerOptions): ServerOptions;
  listenerName(address: { readonly ip: string; readonly port: number }): string;
}

export function findBootstrap({ bootstrap, address }: XdsOptions, env: NodeJS.ProcessEnv): Bootstrap | undefined {
  if (bootstrap) return readBootstrap(readFile(bootstrap));
  if (bootstrap === false || address) return undefined;
  if (env.GRPC_XDS_BOOTSTRAP) return readBootstrap(readFile(env.GRPC_XDS_BOOTSTRAP));
  const text = env.GRPC_XDS_BOOTSTRAP_CONFIG;
  return text ? readBootstrap({ file: 'GRPC_XDS_BOOTSTRAP_CONFIG', text }) : undefined;
}

function readFile(file: string): PolicyText {
  const stats = statSync(file);
  if (!stats.isFile() || stats.size > MAX_BYTES) throw new Error(`${file} is not a file of at most 1 MB`);
  return { file, text: decodeText(readFileSync(file), file) };
}

function readBootstrap(text: PolicyText): Bootstrap {
  const root = readDocument(text);
  const servers = required(root, 'xds_servers');
  const server = servers.items()[0] ?? servers.fail('must not be empty');
  const address = required(server, 'server_uri').nonEmptyString();
  const transport = readTransport(required(server, 'channel_creds'));
  const tokenFile = readTokenFile(server.get('call_creds'));
  const features = server.get('server_features')?.strings() ?? [];
  const template = required(root, TEMPLATE).nonEmptyString();
  if (template.startsWith('xdstp:')) required(root, TEMPLATE).fail('xdstp names are not supported');
  return {
    node: readNode(required(root, 'node')),
    obeysDeletion: features.includes('fail_on_data_errors'),
    server(options) {
      const choosesTls = options.insecure !== undefined || options.roots || options.serverName;
      const chosen = { ...options, ...(!choosesTls && transport), address };
      // As in gRPC, the bootstrap's token never goes out in the clear.
      return options.token || options.tokenFile || isPlaintext(chosen) ? chosen : { ...chosen, tokenFile };
    },
    listenerName: ({ ip, port }) => template.replaceAll('%s', ip.includes(':') ? `[${ip}]:${port}` : `${ip}:${port}`),
  };
}

/** As in gRPC, the first kind of credentials that is supported counts. */
function readTransport(list: Field): ServerOptions {
  for (const credentials of list.items()) {
    const type = required(credentials, 'type').string();
    if (type === 'insecure') return { insecure: true };
    if (type === 'tls') {
      return { insecure: false, roots: credentials.get('config')?.get('ca_certificate_file')?.nonEmptyString() };
    }
  }
  return list.fail('none is of a supported type: "insecure" or "tls"');
}

function readTokenFile(list: Field | undefined): string | undefined {
  const credentials = list?.items().find((item) => required(item, 'type').string() === 'jwt_token_file');
  return credentials && required(required(credentials, 'config'), 'jwt_token_file').nonEmptyString();
}

function readNode(node: Field): Node {
  const locality = node.get('locality');
  const metadata = node.get('metadata')?.entries();
  return {
    id: required(node, 'id').nonEmptyString(),
    cluster: node.get('cluster')?.string() ?? '',
    metadata: Object.fromEntries(metadata?.map((entry) => [entry.name, entry.plain()]) ?? []),
    locality: {
      region: locality?.get('region')?.string() ?? '',
      zone: locality?.get('zone')?.string() ?? '',
      subZone: (locality?.get('sub_zone') ?? locality?.get('subZone'))?.string() ?? '',
    },
  };
}

function required(map: Field, name: string): Field {
  return map.get(name) ?? map.missing(name);
}
