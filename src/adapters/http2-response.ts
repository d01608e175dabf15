// Node's HTTP/2 compatibility API throws at much that its HTTP/1 server takes, and the caller picks the protocol.
import { type OutgoingHttpHeader, type OutgoingHttpHeaders, validateHeaderName } from 'node:http';
import { constants, type Http2ServerResponse, type ServerHttp2Stream } from 'node:http2';
import { MeshwardError } from '../errors.js';
import { assignable, requestSocketOf } from './http2-request.js';

type Field = readonly [name: string, value: OutgoingHttpHeader | readonly string[] | null | undefined];
type Fields = OutgoingHttpHeaders | readonly OutgoingHttpHeader[] | readonly Field[];
type Callback = (error: Error) => void;

/** RFC 9113, section 8.2.2. */
const CONNECTION_SPECIFIC = /^(?:connection|http2-settings|keep-alive|proxy-connection|te|transfer-encoding|upgrade)$/i;
const HTTP1_ONLY_ERRORS = ['ERR_HTTP2_INVALID_CONNECTION_HEADERS', 'ERR_HTTP2_HEADER_SINGLE_VALUE'];
const BODILESS_STATUSES = [204, 205, 304];
const SPACE = 0x20;

const LENIENT_STREAM = {
  respond: lenient('respond'),
  additionalHeaders: lenient('additionalHeaders'),
  sendTrailers: lenient('sendTrailers'),
};

/** A subclass that takes what `http.ServerResponse` takes, and has its members. */
export function http1LikeResponse(Base: typeof Http2ServerResponse): typeof Http2ServerResponse {
  class Response extends Base {
    constructor(stream: ServerHttp2Stream) {
      super(stream);
      stream.respond = LENIENT_STREAM.respond;
      stream.additionalHeaders = LENIENT_STREAM.additionalHeaders;
      stream.sendTrailers = LENIENT_STREAM.sendTrailers;
    }

    override setHeader(name: string, value: Field[1]): this {
      if (isSendable(name)) super.setHeader(name, fieldValue(value));
      return this;
    }

    override appendHeader(name: string, value: Field[1]): this {
      if (isSendable(name)) super.appendHeader(name, fieldValue(value));
      return this;
    }

    setHeaders(headers: Headers | Map<string, Field[1]>): this {
      this.replaceHeaders([...headers]);
      return this;
    }

    override getHeaders(): OutgoingHttpHeaders {
      const { ':status': _, ...headers } = super.getHeaders();
      return Object.setPrototypeOf(headers, null);
    }

    override getHeaderNames(): string[] {
      return super.getHeaderNames().filter((name) => name !== ':status');
    }

    getRawHeaderNames(): string[] {
      return this.getHeaderNames();
    }

    override addTrailers(trailers: Fields): void {
      for (const [name, value] of fieldsOf(trailers)) {
        if (!isSendable(name)) continue;
        // Node would throw later, where nobody can catch it.
        validateHeaderName(name);
        super.addTrailers({ [name]: fieldValue(value) });
      }
    }

    override writeHead(status: number, message?: string | Fields | null, fields?: Fields | null): this {
      if (this.stream.closed || this.stream.destroyed) return this;
      const headers = typeof message === 'string' ? fields : (fields ?? message);
      if (typeof message === 'string') this.statusMessage = message as '';
      if (Array.isArray(headers)) this.replaceHeaders(fieldsOf(headers));
      else if (headers) for (const [name, value] of Object.entries(headers)) this.setHeader(name, value);
      return super.writeHead(finalStatus(status));
    }

    writeHeader(status: number, message?: string | Fields, fields?: Fields): this {
      return this.writeHead(status, message, fields);
    }

    _implicitHeader(): void {
      this.writeHead(this.statusCode);
    }

    override writeContinue(done?: () => void): unknown {
      const sent = super.writeContinue();
      if (done) process.nextTick(done);
      return sent;
    }

    writeProcessing(done?: () => void): void {
      if (!this.headersSent) this.stream.additionalHeaders({ ':status': constants.HTTP_STATUS_PROCESSING });
      if (done) process.nextTick(done);
    }

    override writeEarlyHints(hints: Record<string, string | string[]>, done?: () => void): unknown {
      const fields = Object.entries(hints).filter(([name]) => isSendable(name));
      const sent = super.writeEarlyHints(Object.fromEntries(fields.map(([name, value]) => [name, fieldValue(value)])));
      if (done) process.nextTick(done);
      return sent;
    }

    /** As on HTTP/1, the body of a response that can have none is dropped. */
    override write(chunk: string | Uint8Array, encoding?: BufferEncoding | Callback, done?: Callback): boolean {
      const { stream } = this;
      const bodiless = BODILESS_STATUSES.includes(this.statusCode) || this.req.method === 'HEAD';
      // Either way of sending the head ends such a stream.
      if (bodiless && !this.headersSent) this.writeHead(this.statusCode);
      if (!bodiless || !stream.writableEnded) return super.write(chunk, encoding as BufferEncoding, done);
      const callback = typeof encoding === 'function' ? encoding : done;
      if (callback) process.nextTick(callback);
      return true;
    }

    /** Node's own calls `this.write`, so middleware that wraps both methods would see the last chunk twice. */
    override end(
      chunk?: string | Uint8Array | (() => void) | null,
      encoding?: BufferEncoding | (() => void),
      done?: () => void,
    ): this {
      if (typeof chunk === 'function') return super.end(chunk);
      const [textEncoding, callback] = typeof encoding === 'function' ? [undefined, encoding] : [encoding, done];
      if (chunk !== undefined && chunk !== null && !this.writableEnded)
        Response.prototype.write.call(this, chunk, textEncoding);
      return super.end(callback);
    }

    override setTimeout(ms: number, callback?: () => void): this {
      super.setTimeout(ms, callback);
      return this;
    }

    override destroy(error?: Error): this {
      super.destroy(error);
      return this;
    }

    /** A name that is repeated in `fields` keeps all its values. */
    private replaceHeaders(fields: readonly Field[]): void {
      for (const [name] of fields) if (this.hasHeader(name)) this.removeHeader(name);
      for (const [name, value] of fields) this.appendHeader(name, value);
    }
  }

  const inherited = (name: string) => (response: Response) => Reflect.get(Base.prototype, name, response);
  // On HTTP/1 a response keeps its socket when the caller leaves first.
  const socket = assignable('socket', (response: Response) =>
    response.writableEnded && response.stream.destroyed ? undefined : requestSocketOf(response.stream, response.req),
  );
  Object.defineProperties(Response.prototype, {
    ...socket,
    ...assignable('connection', (response: Response) => response.socket),
    ...assignable('finished', inherited('finished')),
    ...assignable('statusMessage', () => ''),
    ...assignable('destroyed', ({ stream }: Response) => stream.destroyed),
    ...assignable('closed', ({ stream }: Response) => stream.destroyed),
    ...assignable('errored', ({ stream }: Response) => stream.errored),
    ...assignable('writableNeedDrain', ({ stream }: Response) => stream.writableNeedDrain),
    ...assignable('writableObjectMode', () => false),
    ...assignable('_header', (response: Response) => response.headersSent),
    ...assignable('_headerSent', (response: Response) => response.headersSent),
    ...assignable('_headers', (response: Response) => response.getHeaders()),
    statusCode: {
      configurable: true,
      get(this: Response) {
        return Reflect.get(Base.prototype, 'statusCode', this);
      },
      set(this: Response, status: number) {
        Reflect.set(Base.prototype, 'statusCode', finalStatus(status), this);
      },
    },
  });
  return Response as typeof Http2ServerResponse;
}

/** Sends the fields as they are, so a response that Node takes costs nothing more. Otherwise sends what HTTP/2 allows. */
function lenient(method: 'respond' | 'additionalHeaders' | 'sendTrailers') {
  return function send(this: ServerHttp2Stream, fields?: OutgoingHttpHeaders, options?: object): void {
    // As on HTTP/1, writing to a caller that has left is no error.
    if (this.closed || this.destroyed) return;
    const own: typeof send = Object.getPrototypeOf(this)[method];
    try {
      own.call(this, fields, options);
    } catch (error) {
      if (!fields || !HTTP1_ONLY_ERRORS.includes((error as NodeJS.ErrnoException).code ?? '')) throw error;
      own.call(this, forHttp2(fields), options);
    }
  };
}

function forHttp2(fields: OutgoingHttpHeaders): OutgoingHttpHeaders {
  const allowed: OutgoingHttpHeaders = { ...fields };
  // A transfer coding overrides the length, and a list of lengths is none.
  if (fields['transfer-encoding'] !== undefined || Array.isArray(fields['content-length']))
    delete allowed['content-length'];
  for (const [name, value] of Object.entries(allowed)) {
    if (CONNECTION_SPECIFIC.test(name)) delete allowed[name];
    else if (Array.isArray(value) && name.toLowerCase() !== 'set-cookie') allowed[name] = value.join(', ');
  }
  return allowed;
}

/** Node warns of `connection`, and throws at the pseudo-headers that a handler copies from its request. */
function isSendable(name: string): boolean {
  return typeof name !== 'string' || (name[0] !== ':' && (name.length !== 10 || name.toLowerCase() !== 'connection'));
}

/** HTTP/1 takes `null`, and blanks around a value, for which HTTP/2 clients drop the field or the response. */
function fieldValue(value: Field[1]): string {
  if (value === null) return 'null';
  if (Array.isArray(value)) return value.map(fieldValue) as unknown as string;
  const padded =
    typeof value === 'string' && (value.charCodeAt(0) <= SPACE || value.charCodeAt(value.length - 1) <= SPACE);
  return padded ? (/[^ \t](?:.*[^ \t])?/s.exec(value)?.[0] ?? '') : (value as string);
}

/** From an object, a list of pairs, or names and values in turn. */
function fieldsOf(fields: Fields): readonly Field[] {
  if (!Array.isArray(fields)) return Object.entries(fields);
  if (Array.isArray(fields[0])) return fields;
  if (fields.length % 2 !== 0)
    throw new MeshwardError('ERR_OPTION_INVALID', 'a list of headers needs a value for each name');
  return fields.flatMap((name, at): Field[] => (at % 2 === 0 ? [[name, fields[at + 1]]] : []));
}

/** HTTP/1 lets a response end with any three digits. RFC 9110 has a client take those out of range for a 5xx. */
function finalStatus(status: number): number {
  const isOutOfRange = (status >= 100 && status < 200) || (status >= 600 && status < 1000);
  return isOutOfRange ? constants.HTTP_STATUS_INTERNAL_SERVER_ERROR : status;
}
