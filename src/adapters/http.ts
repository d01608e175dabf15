import { once } from 'node:events';
import {
  type IncomingMessage,
  type RequestListener,
  Server,
  type ServerOptions,
  ServerResponse,
  STATUS_CODES,
} from 'node:http';
import {
  constants,
  createServer,
  type ServerOptions as Http2Options,
  type Http2Server,
  Http2ServerRequest,
  Http2ServerResponse,
} from 'node:http2';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { GuardedCall } from '../guard/call.js';
import type { GuardedConnection } from '../guard/connection.js';
import { Gate } from '../guard/gate.js';
import type { Guard } from '../guard/guard.js';
import { editRawHeaders } from '../guard/headers.js';
import type { Refusal } from '../guard/refusal.js';
import { callListeners } from '../guard/reporter.js';
import { allowedCallOf, markAllowed } from './callers.js';
import { foldedRoutesWarning } from './express.js';
import { checkFastifyRouter } from './fastify.js';
import type { GuardedServer } from './guarded-server.js';
import { HttpRouting } from './http-routing.js';
import { Http1Connection } from './http1-connection.js';
import { Http1Message, hostEdit } from './http1-message.js';
import { keepHttp2Members } from './http2-members.js';
import { http1LikeRequest, iterateOverFields } from './http2-request.js';
import { http1LikeResponse } from './http2-response.js';
import { type AllowedStream, StreamGuard } from './http2-streams.js';
import { replyTo } from './reply.js';

/** The options of `http.createServer`, and those of `http2.createServer` for the HTTP/2 connections. */
export interface HttpServerOptions extends ServerOptions {
  /** `false` serves HTTP/1.1 alone. */
  readonly http2?: Http2Options | boolean | undefined;
}

const EXPECT_EVENTS = ['checkContinue', 'checkExpectation'];
const REQUEST_EVENTS = ['request', ...EXPECT_EVENTS];
const CALL_EVENTS = new Set([...REQUEST_EVENTS, 'upgrade', 'connect']);
/** A kept connection is given up this much before the client could use it with an expired certificate. */
const KEEP_ALIVE_MARGIN_MS = 2000;

/** @internal */
export function createHttpServer(
  guard: Guard,
  handler: RequestListener | undefined,
  options: HttpServerOptions = {},
): [Server, GuardedServer] {
  const server = new GuardedHttpServer(guard, handler, options);
  const listen: GuardedServer['listen'] = async (address) => {
    await once(server.listen(address), 'listening');
    return server;
  };
  return [server, { listen, drain: () => server.close(), destroy: () => server.closeAllConnections() }];
}

/** Every connection and every request passes `emit`, so there is no way round the guard, however the port was opened. */
class GuardedHttpServer extends Server {
  readonly #guard: Guard;
  readonly #gate: Gate;
  readonly #http2: Http2Server | undefined;
  readonly #routing: HttpRouting;
  readonly #streams: StreamGuard;
  readonly #connections = new WeakMap<Duplex, Http1Connection>();
  readonly #checkedApps = new WeakSet<object>();

  constructor(guard: Guard, handler: RequestListener | undefined, { http2 = {}, ...options }: HttpServerOptions) {
    super(options, handler);
    this.#guard = guard;
    this.#routing = new HttpRouting(guard, this);
    this.#streams = new StreamGuard((allowed) => this.#startStream(allowed), this.#routing);
    this.#gate = new Gate(guard, (socket, connection, isHttp2) => this.#serve(socket, connection, isHttp2), {
      offersHttp2: http2 !== false,
      setsKeepAlive: options.keepAlive === undefined,
    });
    // Past this count Node drops headers without a word. `maxHeaderSize` still bounds them.
    this.maxHeadersCount = 0;
    // With a listener, Node leaves it to us to answer `expect`, which must wait for the verdict.
    for (const event of EXPECT_EVENTS) this.on(event, () => {});
    this.once('listening', () => this.#checkRouter(handler));
    checkFastifyRouter(this, (message) => guard.reporter.warn({ message }));

    this.#http2 = http2 === false ? undefined : this.#createHttp2Server(http2 === true ? {} : http2);
  }

  override emit(event: string, ...args: unknown[]): boolean {
    if (event === 'connection') this.#gate.accept(args[0] as Socket);
    // A listener may pass on a request that it was given, as those of `checkContinue` do.
    else if (!CALL_EVENTS.has(event) || this.#hasAllowed(args[0] as object)) return super.emit(event, ...args);
    else this.#authorize(event, ...(args as [IncomingMessage, ServerResponse | Duplex, Buffer]));
    return true;
  }

  override close(callback?: (error?: Error) => void): this {
    super.close(callback);
    this.#gate.drain();
    return this;
  }

  override closeAllConnections(): void {
    this.#gate.destroy();
  }

  #createHttp2Server(options: Http2Options): Http2Server {
    const server = createServer({
      ...options,
      Http2ServerRequest: http1LikeRequest(options.Http2ServerRequest ?? Http2ServerRequest),
      Http2ServerResponse: http1LikeResponse(options.Http2ServerResponse ?? Http2ServerResponse),
    });
    this.#streams.protect(server);
    for (const event of REQUEST_EVENTS) {
      server.on(event, (request: IncomingMessage, response: ServerResponse) => {
        keepHttp2Members(request);
        this.#deliver(event, request, response);
      });
    }
    return server;
  }

  #hasAllowed(request: object): boolean {
    return allowedCallOf(request)?.connection.guard === this.#guard;
  }

  #serve(socket: Socket, connection: GuardedConnection, isHttp2: boolean): void {
    if (isHttp2) {
      const server = this.#http2;
      if (server) this.#streams.inject(socket, connection, () => server.emit('connection', socket));
      else connection.refuse('it speaks HTTP/2, which is turned off on this server');
      return;
    }
    this.#connections.set(socket, new Http1Connection(socket, connection));
    socket.allowHalfOpen = true;
    super.emit('connection', socket);
    socket.resume();
  }

  #startStream({ stream, headers, call, rawHeaders, deliver }: AllowedStream): void {
    markAllowed(stream, call);
    call.keepUnderReview(stream, () => stream.close(constants.NGHTTP2_CANCEL));
    // Frameworks made for HTTP/1 look for the host here.
    headers.host = call.host;
    iterateOverFields(headers);
    // Their body parsers skip a body that no header announces. Not enumerable, as HTTP/2 forbids passing it on.
    if (!stream.endAfterHeaders && headers['content-length'] === undefined) {
      Object.defineProperty(headers, 'transfer-encoding', { value: 'chunked', configurable: true, writable: true });
    }
    const edited = editRawHeaders(rawHeaders, [hostEdit(call), ...call.edits]);
    deliver(edited.map((text, at) => (at % 2 === 1 && edited[at - 1] === ':path' ? (call.path as string) : text)));
  }

  /** `answer` is the response, or for an upgrade the socket. */
  #authorize(event: string, request: IncomingMessage, answer: ServerResponse | Duplex, head: Buffer): void {
    const { socket } = request;
    const state = this.#connections.get(socket);
    if (!state) {
      socket?.destroy();
      return;
    }
    const { connection } = state;
    state.startCall(answer);
    if (!(answer instanceof ServerResponse)) state.upgraded = true;
    const expiring = connection.notAfter - Date.now() < this.keepAliveTimeout + KEEP_ALIVE_MARGIN_MS;
    if (answer instanceof ServerResponse && (expiring || state.draining)) answer.shouldKeepAlive = false;

    const uninvited = event === 'checkContinue' ? (answer as ServerResponse) : undefined;
    const message = new Http1Message(request, uninvited);
    const call = new GuardedCall(connection, message, this.#routing);
    call.authorize((refusal) => {
      if (socket.destroyed) return;
      try {
        if (refusal) return refuseRequest(request, answer, refusal);
        message.showJudged(call);
        markAllowed(request, call);
        call.keepUnderReview(answer, () => connection.destroy());
        const invited = uninvited && !message.uninvited;
        if (answer instanceof ServerResponse) this.#deliver(invited ? 'request' : event, request, answer);
        else callListeners(this, event, [request, answer, head], (thrown) => this.#failed(thrown, answer));
      } catch (thrown) {
        this.#failed(thrown, socket);
      }
    });
  }

  /** Does what Node does with a request that is allowed. */
  #deliver(event: string, request: IncomingMessage, response: ServerResponse): void {
    if (event === 'checkContinue' && this.listenerCount(event) === 1) {
      response.writeContinue();
      this.#deliver('request', request, response);
    } else if (event === 'checkExpectation' && this.listenerCount(event) === 1) {
      response.writeHead(417).end();
    } else {
      callListeners(this, event, [request, response], (thrown) => this.#failed(thrown, response));
      // An app that was wrapped in another function shows itself only now.
      this.#checkRouter((request as { app?: unknown }).app);
    }
  }

  #failed(thrown: unknown, answer: ServerResponse | Duplex): void {
    this.#guard.reporter.failure('a request listener', thrown);
    if (!answer.writableEnded) answer.destroy();
  }

  #checkRouter(app: unknown): void {
    if (typeof app !== 'function' || this.#checkedApps.has(app)) return;
    this.#checkedApps.add(app);
    const message = foldedRoutesWarning(app);
    if (message === undefined) return;
    this.#guard.reporter.warn({ message });
  }
}

function refuseRequest(request: IncomingMessage, answer: ServerResponse | Duplex, refusal: Refusal): void {
  const { status, headers, body } = replyTo(request.headers['content-type'], refusal);
  if (answer instanceof ServerResponse) {
    // As in Envoy, the upload of a refused call is not read to its end to keep the connection.
    const uploading = request.headers['transfer-encoding'] || Number(request.headers['content-length']) > 0;
    if (uploading && !request.complete) answer.shouldKeepAlive = false;
    answer.writeHead(status, headers).end(body);
    request.resume();
    return;
  }
  const lines = Object.entries({ ...headers, connection: 'close' }).map(([name, value]) => `${name}: ${value}\r\n`);
  const start = Buffer.from(`HTTP/1.1 ${status} ${STATUS_CODES[status] ?? ''}\r\n${lines.join('')}\r\n`, 'latin1');
  answer.end(Buffer.concat([start, body]), () => answer.destroy());
}
