import { type Command, InvalidArgumentError, Option } from 'commander';
import { readRequest } from '../analysis/read-request.js';
import { MeshwardError, PolicyError } from '../errors.js';
import { Field } from '../policy/field.js';
import type { Request } from '../rules/request.js';

type Pairs = readonly (readonly [name: string, value: string])[];

export interface RequestFlags {
  readonly method?: string;
  readonly host?: string;
  readonly path?: string;
  readonly header?: Pairs;
  readonly principal?: string;
  readonly peerIp?: string;
  readonly remoteIp?: string;
  readonly localIp?: string;
  readonly port?: number;
  readonly sni?: string;
  readonly claim?: Pairs;
  readonly claims?: Readonly<Record<string, unknown>>;
  readonly attribute?: Pairs;
}

export function addRequestFlags(command: Command): Command {
  const options = [
    new Option('-X, --method <method>', 'such as GET; a gRPC call is POST'),
    new Option('--host <host>', 'the host header, with its port if the client sends one'),
    new Option('--path <path>', 'as sent; for gRPC, /package.Service/Method'),
    new Option('-H, --header <name:value>', 'a header; repeat it for each').argParser(addHeader),
    new Option('--principal <spiffe-id>', "the peer's identity; without it the call is plaintext"),
    new Option('--peer-ip <address>', "the peer's address"),
    new Option('--remote-ip <address>', "the original client's address (default: the peer's)"),
    new Option('--local-ip <address>', "the server's address"),
    new Option('--port <port>', "the server's port").argParser(parsePort),
    new Option('--sni <name>', 'the server name that the peer asked for in TLS'),
    new Option('--claim <name=value>', 'a string claim of a verified token; repeat a name for a list').argParser(
      addPair,
    ),
    new Option('--claims <json>', "a verified token's payload, for claims of any type").argParser(parseClaims),
    new Option('--attribute <name=value>', "one of the application's own attributes").argParser(addPair),
  ];
  for (const option of options) command.addOption(option.helpGroup('Request, in place of --requests:'));
  return command;
}

/** Nothing, if no flag gives any part of a request. */
export function requestOfFlags(flags: RequestFlags): Request | undefined {
  const { method, host, path, sni, remoteIp, header, claim, claims, attribute } = flags;
  const given = withoutAbsent({
    peer: withoutAbsent({ principal: flags.principal, ip: flags.peerIp }),
    local: withoutAbsent({ ip: flags.localIp, port: flags.port }),
    ...{ sni, method, host, path, remoteIp },
    headers: header && byName(header),
    claims: (claim || claims) && { ...claims, ...byName(claim ?? []) },
    attributes: attribute && byName(attribute),
  });
  try {
    return given && readRequest(Field.of(given));
  } catch (thrown) {
    throw thrown instanceof PolicyError ? new MeshwardError('ERR_REQUEST_INVALID', thrown.message) : thrown;
  }
}

function withoutAbsent(fields: Record<string, unknown>): Record<string, unknown> | undefined {
  const given = Object.entries(fields).filter(([, value]) => value !== undefined);
  return given.length > 0 ? Object.fromEntries(given) : undefined;
}

function byName(pairs: Pairs): Record<string, unknown> {
  const values = new Map<string, string | string[]>();
  for (const [name, value] of pairs)
    values.set(name, values.has(name) ? [values.get(name) ?? [], value].flat() : value);
  return Object.fromEntries(values);
}

/** Takes a header as curl does, and with `=` too. */
function addHeader(text: string, earlier: Pairs = []): Pairs {
  const [, name, value = ''] = /^(:?[^\s:=]+)[:=]\s*(.*)$/s.exec(text) ?? [];
  if (!name) throw new MeshwardError('ERR_REQUEST_INVALID', 'write --header as "name: value"');
  return [...earlier, [name, value]];
}

function addPair(text: string, earlier: Pairs = []): Pairs {
  const [, name, value = ''] = /^([^=]+)=(.*)$/s.exec(text) ?? [];
  if (!name) throw new InvalidArgumentError('Write it as name=value.');
  return [...earlier, [name, value]];
}

function parsePort(text: string): number {
  if (/^\d+$/.test(text) && Number(text) <= 0xffff) return Number(text);
  throw new InvalidArgumentError('Write a port from 0 to 65535.');
}

/** Commander's own errors quote the argument, and this one may be a whole token. */
function parseClaims(text: string): RequestFlags['claims'] {
  try {
    const claims = JSON.parse(text);
    if (typeof claims === 'object' && claims !== null && !Array.isArray(claims)) return claims;
  } catch {}
  throw new MeshwardError(
    'ERR_REQUEST_INVALID',
    `--claims takes a token's payload as a JSON object, such as '{"sub": "u1"}'`,
  );
}
