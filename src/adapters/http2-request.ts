// What a handler written for HTTP/1 expects of a request, and Node's HTTP/2 compatibility API lacks.
import type { IncomingHttpHeaders } from 'node:http';
import { Http2ServerRequest, type ServerHttp2Stream } from 'node:http2';
import type { Socket } from 'node:net';

/** Next.js sets this on a request before it reads the headers. */
const NEXT_REQUEST_META = Symbol.for('NextInternalRequestMeta');
/** Data properties on HTTP/1, which middleware replaces. */
const REPLACEABLE = [
  'headers',
  'rawHeaders',
  'trailers',
  'rawTrailers',
  'httpVersion',
  'httpVersionMajor',
  'httpVersionMinor',
  'aborted',
  'complete',
];

/** Methods of the socket that concern the one call. Node throws at some, and gives the others to the whole connection. */
const STREAM_METHODS = new Map<PropertyKey, 'addListener' | 'removeListener' | 'end' | 'destroy'>([
  ['addListener', 'addListener'],
  ['removeListener', 'removeListener'],
  ['off', 'removeListener'],
  ['destroySoon', 'end'],
  ['resetAndDestroy', 'destroy'],
]);
/** HTTP/2 has flow control of its own. */
const IGNORED_METHODS = new Set<PropertyKey>(['pause', 'resume']);
/** Node's stand-in for the socket loses these when the stream closes. */
const TUNING_METHODS = new Set<PropertyKey>(['setNoDelay', 'setKeepAlive', 'ref', 'unref']);

const sockets = new WeakMap<ServerHttp2Stream, Socket>();

const FIELD_ITERATOR: PropertyDescriptor = {
  configurable: true,
  writable: true,
  *value(this: IncomingHttpHeaders) {
    for (const field of Object.entries(this)) if (field[0][0] !== ':') yield field;
  },
};

/** A subclass with the members of `http.IncomingMessage`. */
export function http1LikeRequest(Base: typeof Http2ServerRequest): typeof Http2ServerRequest {
  class Request extends Base {
    /** As on HTTP/1, an error that nobody listens for is dropped. */
    override _destroy(error: Error | null, done: (error?: Error | null) => void): void {
      super._destroy(this.listenerCount('error') > 0 ? error : null, done);
    }
  }
  for (const name of REPLACEABLE) {
    Object.defineProperties(
      Request.prototype,
      assignable(name, (request: Request) => Reflect.get(Base.prototype, name, request)),
    );
  }
  Object.defineProperties(Request.prototype, {
    ...assignable('socket', (request: Request) => requestSocketOf(request.stream, request)),
    ...assignable('connection', (request: Request) => request.socket),
    ...assignable('client', (request: Request) => request.socket),
    ...assignable('headersDistinct', (request: Request) => distinct(request.rawHeaders)),
    ...assignable('trailersDistinct', (request: Request) => distinct(request.rawTrailers)),
    ...assignable('signal', (request: Request) => assign(request, 'signal', abortSignalOf(request.stream))),
    [NEXT_REQUEST_META]: {
      configurable: true,
      set(this: Request, meta: unknown) {
        hidePseudoHeaders(this.headers);
        assign(this, NEXT_REQUEST_META, meta);
      },
    },
  });
  return Request;
}

/** Lets `new Headers(request.headers)` and `fetch` take the object. They throw at a pseudo-header among its keys. */
export function iterateOverFields(headers: IncomingHttpHeaders): void {
  Object.defineProperty(headers, Symbol.iterator, FIELD_ITERATOR);
}

/** A getter that gives way to whatever is assigned, as a data property does. */
export function assignable<Owner extends object>(name: string, get: (owner: Owner) => unknown): PropertyDescriptorMap {
  return {
    [name]: {
      configurable: true,
      get(this: Owner) {
        return get(this);
      },
      set(this: Owner, value: unknown) {
        assign(this, name, value);
      },
    },
  };
}

export function assign<Value>(owner: object, name: PropertyKey, value: Value): Value {
  Object.defineProperty(owner, name, { value, configurable: true, enumerable: true, writable: true });
  return value;
}

/** Node's stand-in for the socket, less its exceptions. */
export function requestSocketOf(stream: ServerHttp2Stream, request: Http2ServerRequest): Socket {
  const known = sockets.get(stream);
  if (known) return known;
  const socket: Socket = new Proxy(Reflect.get(Http2ServerRequest.prototype, 'socket', request), {
    get(standIn, name) {
      const method = STREAM_METHODS.get(name);
      if (method) return stream[method].bind(stream);
      if (IGNORED_METHODS.has(name) || (stream.destroyed && TUNING_METHODS.has(name))) return () => socket;
      return Reflect.get(standIn, name);
    },
  });
  sockets.set(stream, socket);
  return socket;
}

/** They can still be read by name. */
function hidePseudoHeaders(headers: IncomingHttpHeaders): void {
  for (const name of Reflect.ownKeys(headers)) {
    if (typeof name === 'symbol' || name[0] === ':') Object.defineProperty(headers, name, { enumerable: false });
  }
}

function distinct(raw: readonly string[]): NodeJS.Dict<string[]> {
  const values: NodeJS.Dict<string[]> = Object.create(null);
  for (let at = 0; at < raw.length; at += 2) {
    const name = (raw[at] as string).toLowerCase();
    if (name[0] === ':') continue;
    values[name] ??= [];
    values[name].push(raw[at + 1] as string);
  }
  return values;
}

function abortSignalOf(stream: ServerHttp2Stream): AbortSignal {
  const controller = new AbortController();
  if (stream.aborted) controller.abort();
  else stream.once('aborted', () => controller.abort());
  return controller.signal;
}
