import { MeshwardError, printable } from '../errors.js';
import type { PeerMatch } from '../sources/snapshot.js';
import { SpiffeId } from '../spiffe/spiffe-id.js';

/** Whom a client expects to reach. What is left out comes from the mesh's config for the host and port dialled. */
export interface ClientOptions {
  /** The server's SPIFFE ID must be one of these. A final `/*` stands for any path below. Always means mTLS. */
  readonly serverId?: string | readonly string[] | undefined;
  /** The service's `host:port` in the mesh, when you dial something else, such as a pod's address. */
  readonly service?: string | undefined;
  /** A DestinationRule subset whose TLS settings apply. It does not choose the endpoint. */
  readonly subset?: string | undefined;
  /** The SNI to send. It is never compared with the server's certificate. */
  readonly serverName?: string | undefined;
}

export interface Address {
  readonly host: string;
  readonly port: number;
}

/** {@link ClientOptions}, checked. */
export interface Expectations {
  readonly serverIds: readonly PeerMatch[] | undefined;
  readonly service: Address | undefined;
  readonly subset: string;
  readonly serverName: string | undefined;
}

/** A misspelt or empty `serverId` would leave the choice of server to the mesh, so it is refused. */
export function readOptions(options: ClientOptions = {}): Expectations {
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    refuse('client options must be an object, such as { serverId }');
  }
  const { serverId, service, subset, serverName, ...others } = options;
  const [unknown] = Object.keys(others);
  if (unknown !== undefined) refuse(`unknown option "${unknown}"; there are serverId, service, subset and serverName`);
  for (const [name, value] of Object.entries({ service, subset, serverName })) {
    if (value !== undefined && (typeof value !== 'string' || !value)) refuse(`${name} must be a non-empty string`);
  }
  const serverIds = serverId === undefined ? undefined : [serverId].flat().map(matchOf);
  if (serverIds?.length === 0) refuse('serverId is an empty list, so no server could pass');
  const address = service === undefined ? undefined : parseAddress(service);
  if (service !== undefined && !address) refuse(`service must be host:port, not "${service}"`);
  return { serverIds, service: address, subset: subset ?? '', serverName };
}

/** Reads `host:port` or `[address]:port`. */
export function parseAddress(text: string, defaultPort?: number): Address | undefined {
  const [, bracketed, name, digits] = /^(?:\[([^\]]+)\]|([^\s:/]+))(?::(\d{1,5}))?$/.exec(text) ?? [];
  const host = bracketed ?? name;
  const port = digits === undefined ? defaultPort : Number(digits);
  return host && port && port <= 65535 ? { host, port } : undefined;
}

function matchOf(pattern: string): PeerMatch {
  const isPrefix = typeof pattern === 'string' && pattern.endsWith('/*');
  const id = SpiffeId.parse(isPrefix ? pattern.slice(0, -2) : pattern);
  if (isPrefix) return { kind: 'prefix', text: `${id}/` };
  if (id.path === '') refuse(`serverId ${id} names no workload; for all of that trust domain, write ${id}/*`);
  return { kind: 'exact', text: String(id) };
}

function refuse(message: string): never {
  throw new MeshwardError('ERR_OPTION_INVALID', printable(message));
}
