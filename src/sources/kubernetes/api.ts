import type { IncomingMessage, OutgoingHttpHeaders } from 'node:http';
import type { ConnectionOptions } from 'node:tls';
import { MeshwardError, printable } from '../../errors.js';
import { fetchJson, type HttpOptions, HttpStatusError, openResponse } from '../../network/http.js';
import { MAX_TEXT_BYTES } from '../../policy/limits.js';

/** How to reach one API server. */
export interface Cluster {
  readonly description: string;
  /** Asked before each request, so that tokens and roots can rotate. */
  access(signal: AbortSignal): Promise<Access>;
}

export interface Access {
  readonly server: URL;
  readonly tls: ConnectionOptions;
  readonly headers: OutgoingHttpHeaders;
  /** Called when the server does not accept these credentials. */
  readonly refused?: (() => void) | undefined;
}

/** A failure that the API server stated, in a reply or in a watch. */
export class ApiError extends Error {
  /** How long the server asked us to stay away. */
  readonly retryAfterMs: number;

  /** `body` is Kubernetes's `Status`, if the server sent one. */
  constructor(
    readonly status: number,
    body: unknown,
    retryAfterMs = 0,
  ) {
    const { message, details } = membersOf(body);
    super(`status ${status}${typeof message === 'string' ? `: ${message.slice(0, MAX_DETAIL_LENGTH)}` : ''}`);
    // An error inside a watch has no headers.
    const seconds = Number(membersOf(details).retryAfterSeconds) || 0;
    this.retryAfterMs = Math.min(Math.max(retryAfterMs, seconds * 1000), LONGEST_RETRY_AFTER_MS);
  }
}

export type Query = Readonly<Record<string, string>>;

const MAX_DETAIL_LENGTH = 500;
/** A longer wait would freeze policy on the word of any proxy. */
const LONGEST_RETRY_AFTER_MS = 300_000;
const NEWLINE = 0x0a;

export function bearer(token: string | undefined): OutgoingHttpHeaders {
  return token ? { authorization: `Bearer ${token}` } : {};
}

export function getJson(cluster: Cluster, path: string, query: Query, signal: AbortSignal): Promise<unknown> {
  // The caller's signal limits the time.
  const limits = { maxBytes: MAX_TEXT_BYTES, timeoutMs: Number.POSITIVE_INFINITY };
  return ask(cluster, path, query, signal, (url, options) => fetchJson(url, { ...options, ...limits }));
}

/** Resolves when the server has accepted the watch. */
export async function getEvents(
  cluster: Cluster,
  path: string,
  query: Query,
  signal: AbortSignal,
): Promise<AsyncIterable<unknown>> {
  return jsonLines(await ask(cluster, path, query, signal, openResponse));
}

/** A JSON value's members, or none. */
export function membersOf(value: unknown): Readonly<Record<string, unknown>> {
  return typeof value === 'object' && value !== null ? (value as Record<string, unknown>) : {};
}

export function overLimit(what: string): MeshwardError {
  return new MeshwardError('ERR_LIMIT_EXCEEDED', printable(`${what} over the limit of 64 MB`));
}

async function ask<Reply>(
  cluster: Cluster,
  path: string,
  query: Query,
  signal: AbortSignal,
  send: (url: URL, options: HttpOptions) => Promise<Reply>,
): Promise<Reply> {
  const { server, tls, headers, refused } = await cluster.access(signal);
  // A gateway in front of several clusters has a path of its own.
  const url = new URL(`${server.origin}${server.pathname.replace(/\/+$/, '')}${path}?${new URLSearchParams(query)}`);
  try {
    return await send(url, {
      tls,
      signal,
      headers: { accept: 'application/json', 'user-agent': 'meshward', ...headers },
    });
  } catch (fault) {
    if (!(fault instanceof HttpStatusError)) throw fault;
    if (fault.status === 401) refused?.();
    throw new ApiError(fault.status, parseJson(fault.body), fault.retryAfterMs);
  }
}

async function* jsonLines(response: IncomingMessage): AsyncGenerator<unknown> {
  let parts: Buffer[] = [];
  let size = 0;
  for await (const chunk of response as AsyncIterable<Buffer>) {
    let start = 0;
    for (let end = chunk.indexOf(NEWLINE); end >= 0; end = chunk.indexOf(NEWLINE, start)) {
      const line = Buffer.concat([...parts, chunk.subarray(start, end)]).toString();
      [parts, size, start] = [[], 0, end + 1];
      if (line.trim()) yield parseJson(line);
    }
    parts.push(chunk.subarray(start));
    size += chunk.length - start;
    if (size > MAX_TEXT_BYTES) throw overLimit('an event is');
  }
  if (size > 0) throw new Error('the watch ended inside an event');
}

/** The parser's message would quote the text, which may hold a key. */
function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}
