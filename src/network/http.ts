import { lookup as dnsLookup } from 'node:dns';
import { type Agent, request as httpRequest, type IncomingMessage, type OutgoingHttpHeaders } from 'node:http';
import { request as httpsRequest } from 'node:https';
import { type ConnectionOptions, checkServerIdentity, type PeerCertificate } from 'node:tls';
import { MeshwardError, messageOf, printable } from '../errors.js';
import { refuseLinkLocal, withoutLinkLocal } from './http-link-local.js';

export interface HttpOptions {
  readonly method?: 'GET' | 'POST' | undefined;
  readonly headers?: OutgoingHttpHeaders | undefined;
  readonly body?: string | undefined;
  readonly signal?: AbortSignal | undefined;
  readonly tls?: ConnectionOptions | undefined;
  /** Without one, the connection ends with the response. */
  readonly agent?: Agent | undefined;
  /** For URLs that come from policy, which must not reach a cloud's metadata service. */
  readonly refuseLinkLocal?: boolean | undefined;
}

export interface FetchOptions extends HttpOptions {
  /** For the whole exchange, redirects and body included. */
  readonly timeoutMs?: number | undefined;
  readonly maxBytes?: number | undefined;
  /** How many to follow. `headers` go to each hop, so leave it at 0 when they hold a secret. */
  readonly redirects?: number | undefined;
  readonly route?: Router | undefined;
}

/** Says how to reach each URL, those of redirects too. It throws to refuse one. */
export type Router = (url: URL, signal: AbortSignal) => Promise<Route>;

/** The URL still gives the host header and the path. */
export interface Route {
  /** Where to connect, in place of the URL's host and port. */
  readonly address?: { readonly host: string; readonly port: number } | undefined;
  /** With these, even an `http:` URL is fetched over TLS. */
  readonly tls?: ConnectionOptions | undefined;
}

const DEFAULT_TIMEOUT_MS = 5_000;
const LONGEST_TIMER_MS = 2 ** 31 - 1;
const DEFAULT_MAX_BYTES = 1024 * 1024;
const MAX_ERROR_BYTES = 64 * 1024;
const REDIRECTS = new Set([301, 302, 303, 307, 308]);

/** A reply that is not a success. */
export class HttpStatusError extends MeshwardError {
  constructor(
    url: URL,
    readonly status: number,
    readonly body: string,
    /** How long its `Retry-After` header asks us to wait. */
    readonly retryAfterMs?: number | undefined,
  ) {
    super('ERR_SOURCE_UNAVAILABLE', `${describeUrl(url)} answered with HTTP status ${status}`);
  }
}

/** The body of a successful reply, within limits of time and size. */
export async function fetchBytes(address: string | URL, options: FetchOptions = {}): Promise<Buffer> {
  const { timeoutMs = DEFAULT_TIMEOUT_MS, maxBytes = DEFAULT_MAX_BYTES, redirects = 0 } = options;
  let url = parseHttpUrl(address);
  const stop = new AbortController();
  const cancel = (): void => stop.abort('the request was cancelled');
  const timer = setTimeout(
    () => stop.abort(`no whole reply within ${timeoutMs} ms`),
    Math.min(timeoutMs, LONGEST_TIMER_MS),
  );
  if (options.signal?.aborted) cancel();
  options.signal?.addEventListener('abort', cancel);
  try {
    for (let hops = 0; ; hops++) {
      const response = await send(url, { ...options, signal: stop.signal }, await options.route?.(url, stop.signal));
      const { location } = response.headers;
      if (hops >= redirects || location === undefined || !REDIRECTS.has(response.statusCode ?? 0)) {
        return await readBody(url, await successful(url, response), maxBytes);
      }
      response.destroy();
      url = redirected(url, location);
    }
  } catch (error) {
    throw unavailable(url, stop.signal.aborted && !(error instanceof MeshwardError) ? stop.signal.reason : error);
  } finally {
    clearTimeout(timer);
    options.signal?.removeEventListener('abort', cancel);
  }
}

/** As {@link fetchBytes}, parsed. */
export async function fetchJson(address: string | URL, options?: FetchOptions): Promise<unknown> {
  const text = new TextDecoder().decode(await fetchBytes(address, options));
  try {
    return JSON.parse(text);
  } catch {
    // The parser's message quotes the text, which may hold a token.
    throw unavailable(parseHttpUrl(address), 'the reply is not JSON');
  }
}

/** A successful reply whose body is still to come. The caller limits it, through `signal`. */
export async function openResponse(address: string | URL, options: HttpOptions = {}): Promise<IncomingMessage> {
  const url = parseHttpUrl(address);
  try {
    return await successful(url, await send(url, options));
  } catch (error) {
    throw unavailable(url, error);
  }
}

/** Throws unless this is an `http:` or `https:` URL. */
export function parseHttpUrl(address: string | URL, base?: URL): URL {
  const url = URL.canParse(String(address), base?.href) ? new URL(address, base) : undefined;
  if (url?.protocol === 'http:' || url?.protocol === 'https:') return url;
  throw new MeshwardError('ERR_OPTION_INVALID', `"${printable(String(address))}" is not an http or https URL`);
}

/** Without the password and query, which may be secret. */
export function describeUrl(url: URL): string {
  return url.origin + url.pathname;
}

/** Without the brackets of an IPv6 address. */
export function hostOf({ hostname }: URL): string {
  return hostname.replace(/^\[|\]$/g, '');
}

function send(url: URL, options: HttpOptions, route: Route = {}): Promise<IncomingMessage> {
  return new Promise((resolve, reject) => {
    const isHttps = url.protocol === 'https:';
    const usesTls = isHttps || route.tls !== undefined;
    const { host, port } = route.address ?? { host: hostOf(url), port: Number(url.port || (isHttps ? 443 : 80)) };
    // Node does not look up a host that is already an address.
    if (options.refuseLinkLocal) refuseLinkLocal(host);
    const request = (usesTls ? httpsRequest : httpRequest)(url, {
      // Stated, so that NODE_TLS_REJECT_UNAUTHORIZED cannot turn it off.
      rejectUnauthorized: true,
      // Left alone, Node would check the certificate against the route's address when the URL's host is an address.
      ...(route.address && {
        checkServerIdentity: (_: string, peer: PeerCertificate) => checkServerIdentity(hostOf(url), peer),
      }),
      ...options.tls,
      ...route.tls,
      protocol: usesTls ? 'https:' : 'http:',
      hostname: host,
      port,
      method: options.method ?? 'GET',
      headers: { host: url.host, ...options.headers },
      signal: options.signal,
      agent: options.agent ?? false,
      lookup: options.refuseLinkLocal ? withoutLinkLocal(dnsLookup) : undefined,
    });
    request.on('response', resolve).on('error', reject);
    request.on('close', () => reject(new Error('the connection closed without a reply')));
    request.end(options.body);
  });
}

function redirected(from: URL, location: string): URL {
  const to = parseHttpUrl(location, from);
  if (from.protocol === 'https:' && to.protocol !== 'https:') throw new Error('it redirects from https to http');
  return to;
}

async function successful(url: URL, response: IncomingMessage): Promise<IncomingMessage> {
  const status = response.statusCode ?? 0;
  if (status >= 200 && status < 300) return response;
  const body = await readBody(url, response, MAX_ERROR_BYTES).catch(() => '');
  throw new HttpStatusError(url, status, body.toString(), retryAfterMs(response.headers['retry-after']));
}

/** The header holds whole seconds or a date. `Date.parse` alone would take "1.5" or "-1" for a date. */
function retryAfterMs(header = ''): number | undefined {
  if (/^\d+$/.test(header)) return Math.min(Number(header) * 1000, LONGEST_TIMER_MS);
  const waitMs = header.endsWith(' GMT') ? Date.parse(header) - Date.now() : Number.NaN;
  return Number.isNaN(waitMs) ? undefined : Math.min(Math.max(waitMs, 0), LONGEST_TIMER_MS);
}

async function readBody(url: URL, response: IncomingMessage, maxBytes: number): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of response as AsyncIterable<Buffer>) {
    size += chunk.length;
    if (size > maxBytes) {
      throw new MeshwardError('ERR_LIMIT_EXCEEDED', `${describeUrl(url)}: the reply is over ${maxBytes} bytes`);
    }
    chunks.push(chunk);
  }
  return Buffer.concat(chunks, size);
}

function unavailable(url: URL, cause: unknown): MeshwardError {
  if (cause instanceof MeshwardError) return cause;
  // Node reports a host whose every address failed as an AggregateError with no message.
  const reason = cause instanceof AggregateError ? cause.errors.map(messageOf).join('; ') : messageOf(cause);
  return new MeshwardError('ERR_SOURCE_UNAVAILABLE', printable(`${describeUrl(url)}: ${reason}`), { cause });
}
