import type { IncomingMessage, ServerResponse } from 'node:http';
import type { GuardedCall } from '../guard/call.js';
import { collectHeaders, editRawHeaders, type HeaderEdit, joinedValue } from '../guard/headers.js';
import { validHost } from '../guard/host.js';
import type { Message } from '../guard/message.js';
import { tokensOf } from '../guard/sidecar-headers.js';
import { peekBody } from './body.js';
import { showHeaders } from './http2-streams.js';

const ABSOLUTE_FORM = /^https?:\/\/([^/?#]*)\/?(.*)$/is;
const ONLY_HOST = new Set(['host']);
/** Words of `connection` that are about the connection itself. Any other names a header to drop. */
const CONNECTION_OPTIONS = ['close', 'keep-alive', 'te', 'upgrade', 'http2-settings', ''];
/** A caller must not get these dropped: they frame the request, or a proxy wrote them. */
const UNDROPPABLE = /^(?:host|content-length|transfer-encoding|x-forwarded-(?:for|host|proto))$/;
/** Envoy's limit. */
const MAX_CONNECTION_WORDS = 9;

/** An HTTP/1 request, read as Envoy reads it. */
export class Http1Message implements Message {
  readonly method: string | undefined;
  readonly host: string | undefined;
  readonly path: string | undefined;
  readonly rawHeaders: readonly string[];
  readonly isHttp2 = false;
  /** What was changed before the guard saw the headers. */
  readonly #edits: HeaderEdit[] = [];

  /** `uninvited` is the response to a request that holds its body back until it is told to continue. */
  constructor(
    private readonly request: IncomingMessage,
    public uninvited: ServerResponse | undefined,
  ) {
    const sent = lowerNames(request.rawHeaders);
    const words = tokensOf(joinedValue(sent, 'connection'));
    const dropped = words.filter((word) => !CONNECTION_OPTIONS.includes(word));
    const sentHost = collectHeaders(sent, ONLY_HOST).host;
    // A target that is a whole URL supplies the host and the path.
    const absolute = ABSOLUTE_FORM.exec(request.url ?? '');
    const host = absolute?.[1] ?? sentHost;
    const malformed =
      Array.isArray(sentHost) || words.length > MAX_CONNECTION_WORDS || dropped.some((name) => UNDROPPABLE.test(name));

    this.method = request.method;
    this.host = !malformed && typeof host === 'string' ? validHost(host) : undefined;
    this.path = absolute ? `/${absolute[2]}` : request.url;
    if (!malformed && dropped.length > 0) this.#edits.push({ removeHeaders: dropped, setHeaders: [] });
    if (absolute) this.#edits.push(hostEdit(this));
    this.rawHeaders = this.#edits.length > 0 ? editRawHeaders(sent, this.#edits) : sent;
  }

  readBody(maxBytes: number): Promise<Buffer> {
    this.uninvited?.writeContinue();
    this.uninvited = undefined;
    return peekBody(this.request, maxBytes);
  }

  /** Makes every view of the request agree with what was judged. */
  showJudged(call: GuardedCall): void {
    const { request } = this;
    const edits = [...this.#edits, ...call.edits];
    showHeaders(request.headers, edits, call.headers);
    request.url = call.path;
    request.rawHeaders = editRawHeaders(request.rawHeaders, edits);
    Object.defineProperty(request, 'headersDistinct', DISTINCT_HEADERS);
  }
}

/** Node's own getter counts on the number of headers that were sent. */
const DISTINCT_HEADERS: PropertyDescriptor = {
  configurable: true,
  get(this: IncomingMessage) {
    const distinct = collectHeaders(lowerNames(this.rawHeaders));
    for (const [name, values] of Object.entries(distinct)) if (typeof values === 'string') distinct[name] = [values];
    this.headersDistinct = distinct as NodeJS.Dict<string[]>;
    return distinct;
  },
  set(this: IncomingMessage, value: unknown) {
    Object.defineProperty(this, 'headersDistinct', { value, configurable: true, writable: true });
  },
};

export function hostEdit({ host = '' }: { readonly host: string | undefined }): HeaderEdit {
  return { removeHeaders: ['host'], setHeaders: [['host', host]] };
}

function lowerNames(rawHeaders: readonly string[]): string[] {
  return rawHeaders.map((text, at) => (at % 2 === 0 ? text.toLowerCase() : text));
}
