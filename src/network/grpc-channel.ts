import { X509Certificate } from 'node:crypto';
import { readFile, stat } from 'node:fs/promises';
import { isIP, type Socket } from 'node:net';
import { type ConnectionOptions, checkServerIdentity, createSecureContext } from 'node:tls';
import { type ChannelCredentials, Client, credentials, Metadata } from '@grpc/grpc-js';
import { MeshwardError, messageOf } from '../errors.js';
import type { TokenSource } from './token-source.js';
import { trustAnchors } from './trust-anchors.js';

/** How to reach istiod, or a server that speaks its protocols. */
export interface ServerOptions {
  /** `host:port`, or `unix:///path/to/socket`. */
  readonly address?: string | undefined;
  /** The name that the server's certificate must hold. Defaults to the host in `address`. */
  readonly serverName?: string | undefined;
  /** A PEM file of the roots that sign the server's certificate. It is read again for each connection. */
  readonly roots?: string | undefined;
  /** A file that holds the workload's JWT. It is read again for each connection. */
  readonly tokenFile?: string | undefined;
  /** Supplies the workload's JWT, in place of `tokenFile`. */
  readonly token?: TokenSource | undefined;
  /** Do without TLS, so that anyone on the network can pose as the server. A Unix socket needs none unless `roots` is set. */
  readonly insecure?: boolean | undefined;
}

export interface ChannelOptions extends ServerOptions {
  readonly address: string;
  /** The server's certificate may hold the host in `address` in place of `serverName`. */
  readonly acceptsAddressName?: boolean | undefined;
  /** Sent with every call. */
  readonly metadata?: Readonly<Record<string, string>> | undefined;
  /** The client certificate to present, if there is one yet. */
  readonly certificate?: () => { readonly certificateChain: string; readonly privateKey: string } | undefined;
}

/** A connection of its own, and the metadata for calls on it. Close the client after use. */
export interface GrpcChannel {
  readonly client: Client;
  readonly metadata: Metadata;
  /** The token in `metadata`. */
  readonly token: string | undefined;
}

/** A mesh's outbound config can be far over gRPC's default of 4 MiB. */
const MAX_REPLY_BYTES = 256 * 2 ** 20;
const MAX_FILE_BYTES = 4 * 2 ** 20;

/** Throws for options that cannot work, so that the mistake shows at once and not as a timeout. */
export function checkServerOptions({ address, insecure, roots, serverName, token, tokenFile }: ServerOptions): void {
  const refuse = (message: string): never => {
    throw new MeshwardError('ERR_OPTION_INVALID', message);
  };
  for (const [name, value] of Object.entries({ address, roots, serverName, tokenFile })) {
    if (value !== undefined && (typeof value !== 'string' || !value)) refuse(`${name} must be a non-empty string`);
  }
  if (insecure !== undefined && typeof insecure !== 'boolean') refuse('insecure must be true or false');
  if (address && /^https?:\/\//.test(address)) refuse(`address must be host:port or unix:///path, not ${address}`);
  if (insecure && (roots || serverName)) refuse('insecure turns TLS off, so roots and serverName cannot go with it');
  if (token && tokenFile) refuse('give token or tokenFile, not both');
  if (token !== undefined && typeof token?.token !== 'function') refuse('token must be a TokenSource');
}

/**
 * Reads the roots and the token afresh and makes a channel. Open one for each attempt: it shares no connection and
 * no backoff with any other, so the caller alone decides when to try again.
 */
export async function openChannel(options: ChannelOptions): Promise<GrpcChannel> {
  const { address, serverName } = options;
  const metadata = new Metadata();
  for (const [name, value] of Object.entries(options.metadata ?? {})) metadata.set(name, value);
  const token = await readToken(options);
  if (token !== undefined) metadata.set('authorization', `Bearer ${token}`);

  const client = new Client(address, endingHandshakes(withoutIpServerName(await credentialsFor(options))), {
    'grpc.use_local_subchannel_pool': 1,
    'grpc.enable_http_proxy': 0,
    'grpc.enable_channelz': 0,
    'grpc.enable_retries': 0,
    'grpc.service_config_disable_resolution': 1,
    'grpc.max_receive_message_length': MAX_REPLY_BYTES,
    // istiod drops a client that pings more often than every 15 s. A local socket cannot go silent, and the agents
    // behind one allow a ping only every 5 minutes.
    ...(!isUnixSocket(address) && { 'grpc.keepalive_time_ms': 30_000, 'grpc.keepalive_timeout_ms': 10_000 }),
    ...(serverName && { 'grpc.ssl_target_name_override': serverName, 'grpc.default_authority': serverName }),
  });
  return { client, metadata, token };
}

/** Whether these options lead to a connection without TLS. */
export function isPlaintext({ address = '', insecure, roots }: ServerOptions): boolean {
  return insecure ?? (isUnixSocket(address) && !roots);
}

function isUnixSocket(address: string): boolean {
  return address.startsWith('unix:');
}

async function credentialsFor(options: ChannelOptions): Promise<ChannelCredentials> {
  if (isPlaintext(options)) return credentials.createInsecure();
  const roots = options.roots === undefined ? undefined : await readRoots(options.roots);
  const own = options.certificate?.();
  const [key, cert] = own ? [Buffer.from(own.privateKey), Buffer.from(own.certificateChain)] : [];
  const verify = options.acceptsAddressName ? { checkServerIdentity: orHostOf(options.address) } : {};
  if (!roots) return credentials.createSsl(null, key, cert, verify);
  // createSsl cannot take an intermediate as an anchor. The variable is the one that it would have read.
  const ciphers = process.env.GRPC_SSL_CIPHER_SUITES;
  return credentials.createFromSecureContext(
    createSecureContext({ ...trustAnchors(roots), key, cert, ciphers }),
    verify,
  );
}

function orHostOf(address: string): typeof checkServerIdentity {
  const host = address.replace(/^\[|\]?:\d+$/g, '');
  return (name, certificate) => checkServerIdentity(host, certificate) && checkServerIdentity(name, certificate);
}

/** Written out afresh: OpenSSL would skip a block that is indented or damaged, without a word. */
async function readRoots(file: string): Promise<string[]> {
  const [, ...blocks] = (await readText(file, 'roots')).split('-----BEGIN CERTIFICATE-----');
  if (blocks.length === 0) throw new MeshwardError('ERR_SOURCE_UNAVAILABLE', `${file} holds no PEM certificate`);
  try {
    const bodies = blocks.map((block) => block.slice(0, Math.max(0, block.indexOf('-----END CERTIFICATE-----'))));
    return bodies.map((body) => String(new X509Certificate(Buffer.from(body, 'base64'))));
  } catch (cause) {
    throw new MeshwardError('ERR_SOURCE_UNAVAILABLE', `a certificate in ${file} is cut off or damaged`, { cause });
  }
}

/** grpc-js would send an IP address as SNI, which TLS forbids and Node 26 throws for. The certificate must still hold it. */
function withoutIpServerName(fresh: ChannelCredentials): ChannelCredentials {
  const create = fresh._createSecureConnector.bind(fresh);
  fresh._createSecureConnector = (...settings) => {
    const connector = create(...settings);
    const { connectionOptions: tls } = connector as { connectionOptions?: ConnectionOptions };
    if (tls?.servername && isIP(tls.servername)) tls.servername = undefined;
    return connector;
  };
  return fresh;
}

/** grpc-js keeps a socket whose server never finishes the TLS handshake, even after the client is closed. */
function endingHandshakes(fresh: ChannelCredentials): ChannelCredentials {
  const create = fresh._createSecureConnector.bind(fresh);
  fresh._createSecureConnector = (...settings) => {
    const connector = create(...settings);
    const connect = connector.connect.bind(connector);
    let shaking: Socket | undefined;
    let isClosed = false;
    connector.connect = async (socket) => {
      if (isClosed) throw new Error('the channel is closed');
      shaking = socket;
      const connected = await connect(socket);
      shaking = undefined;
      return connected;
    };
    connector.destroy = () => {
      isClosed = true;
      shaking?.destroy();
    };
    return connector;
  };
  return fresh;
}

export async function readToken({ token, tokenFile }: ServerOptions): Promise<string | undefined> {
  const text = tokenFile === undefined ? await token?.token() : await readText(tokenFile, 'token');
  const trimmed = text?.trim();
  // Checked here because gRPC's own complaint would quote the token.
  if (trimmed !== undefined && !/^[!-~]+$/.test(trimmed)) {
    const source = tokenFile ?? 'the token source';
    const problem = trimmed ? 'is not one word of ASCII text' : 'is empty';
    throw new MeshwardError('ERR_SOURCE_UNAVAILABLE', `the token from ${source} ${problem}`);
  }
  return trimmed;
}

/** A file's text, be it saved as UTF-8 or UTF-16, without its byte-order mark. */
async function readText(file: string, what: string): Promise<string> {
  try {
    const stats = await stat(file);
    if (!stats.isFile()) throw new Error(`${file} is not a file`);
    if (stats.size > MAX_FILE_BYTES) throw new Error(`${file} is larger than ${MAX_FILE_BYTES} bytes`);
    const bytes = await readFile(file);
    const littleEndian = bytes[0] === 0xff || bytes[1] === 0;
    const bigEndian = bytes[0] === 0xfe || bytes[0] === 0;
    return new TextDecoder(littleEndian ? 'utf-16le' : bigEndian ? 'utf-16be' : 'utf-8').decode(bytes);
  } catch (cause) {
    throw new MeshwardError('ERR_SOURCE_UNAVAILABLE', `cannot read the ${what}: ${messageOf(cause)}`, { cause });
  }
}
