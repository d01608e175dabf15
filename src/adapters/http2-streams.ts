import type { EventEmitter } from 'node:events';
import { constants, type Http2Session, type IncomingHttpHeaders, type ServerHttp2Stream } from 'node:http2';
import type { Socket } from 'node:net';
import { GuardedCall } from '../guard/call.js';
import { type GuardedConnection, LINGER_MS } from '../guard/connection.js';
import { editValues, type HeaderEdit, type HeaderValues, showJudgedValues } from '../guard/headers.js';
import { validHost } from '../guard/host.js';
import type { Message } from '../guard/message.js';
import type { Routing } from '../guard/readings.js';
import type { Refusal } from '../guard/refusal.js';
import { peekBody } from './body.js';
import { replyTo } from './reply.js';
import { keepHandlePastStreams } from './session-handle.js';
import { cancel, SessionWatch } from './session-watch.js';

/** A stream that was allowed, with its headers as they were judged. */
export interface AllowedStream {
  readonly stream: ServerHttp2Stream;
  readonly headers: IncomingHttpHeaders;
  readonly call: GuardedCall;
  /** As they were sent. */
  readonly rawHeaders: string[];
  /** Hands the stream to the server's own listeners. */
  deliver(rawHeaders: string[]): void;
}

/** Stands between HTTP/2 servers and their listeners, which get only the streams that were allowed. */
export class StreamGuard {
  readonly #sessions = new WeakMap<Http2Session, SessionWatch>();
  readonly #onAllowed: (allowed: AllowedStream) => void;
  readonly #routing: Routing | undefined;
  #arriving: GuardedConnection | undefined;

  /** A server that routes by the exact path needs no `routing`. */
  constructor(onAllowed: (allowed: AllowedStream) => void, routing?: Routing) {
    this.#routing = routing;
    this.#onAllowed = onAllowed;
  }

  /** From now on the server serves only the connections that come through `inject`. */
  protect(server: EventEmitter): void {
    const emit = server.emit.bind(server);
    server.emit = (event: string | symbol, ...args: unknown[]): boolean => {
      if (event === 'session') this.#adopt(args[0] as Http2Session);
      if (event !== 'stream') return emit(event, ...args);
      const [stream, headers, flags, sent] = args as [ServerHttp2Stream, IncomingHttpHeaders, number, string[]];
      this.#authorize(stream, headers, sent, (rawHeaders) => emit('stream', stream, headers, flags, rawHeaders));
      return true;
    };
  }

  /** `handOver` gives the socket to a protected server, which makes its session at once. */
  inject(socket: Socket, connection: GuardedConnection, handOver: (socket: Socket) => void): void {
    this.#arriving = connection;
    try {
      handOver(socket);
    } finally {
      this.#arriving = undefined;
    }
  }

  #adopt(session: Http2Session): void {
    const connection = this.#arriving;
    this.#arriving = undefined;
    if (!connection) return;
    keepHandlePastStreams(session);
    this.#sessions.set(session, new SessionWatch(session, connection));
    session.once('remoteSettings', () => connection.established(() => session.close()));
  }

  #authorize(
    stream: ServerHttp2Stream,
    headers: IncomingHttpHeaders,
    rawHeaders: string[],
    deliver: AllowedStream['deliver'],
  ): void {
    stream.on('error', ignore);
    const watch = stream.session && this.#sessions.get(stream.session);
    if (!watch) {
      stream.session?.destroy();
      return;
    }
    watch.add(stream);
    const { connection } = watch;
    if (!connection.standing() && connection.dismissed) {
      stream.close(constants.NGHTTP2_REFUSED_STREAM);
      return;
    }
    const call = new GuardedCall(connection, new StreamMessage(stream, headers, rawHeaders), this.#routing);
    call.authorize((refusal) => {
      if (stream.destroyed || stream.closed) return;
      try {
        if (refusal) return refuseStream(stream, headers, refusal);
        headers[':path'] = call.path;
        if (headers.host !== undefined) headers.host = call.host;
        showHeaders(headers, call.edits, call.headers);
        this.#onAllowed({ stream, headers, call, rawHeaders, deliver });
      } catch (thrown) {
        connection.guard.reporter.failure('starting a call', thrown);
        stream.close(constants.NGHTTP2_INTERNAL_ERROR);
      }
    });
  }
}

/** Turns Node's header object into the one that was judged. */
export function showHeaders(shown: HeaderValues, edits: readonly HeaderEdit[], judged: HeaderValues | undefined): void {
  for (const edit of edits) editValues(shown, edit);
  if (judged) showJudgedValues(shown, judged);
}

export function refuseStream(stream: ServerHttp2Stream, request: IncomingHttpHeaders, refusal: Refusal): void {
  const { status, headers, body } = replyTo(request['content-type'], refusal);
  stream.respond({ ...headers, ':status': status }, { endStream: body.length === 0 });
  if (!stream.writableEnded) stream.end(body);
  // The caller may give no window for the answer.
  const deadline = setTimeout(cancel, LINGER_MS, stream).unref();
  stream.once('close', () => clearTimeout(deadline));
  // Node stops the upload of a stream that was never read, but not of one whose body a hook looked at.
  if (stream.readableLength > 0 || stream.readableDidRead) {
    stream.resume().once('finish', () => setImmediate(() => stream.close()));
  }
}

class StreamMessage implements Message {
  readonly method: string | undefined;
  readonly host: string | undefined;
  readonly path: string | undefined;
  readonly isHttp2 = true;

  constructor(
    private readonly stream: ServerHttp2Stream,
    private readonly headers: IncomingHttpHeaders,
    readonly rawHeaders: readonly string[],
  ) {
    this.method = headers[':method'];
    this.host = validHost(headers[':authority'] ?? headers.host);
    this.path = headers[':path'];
  }

  readBody(maxBytes: number): Promise<Buffer> {
    if (this.headers.expect === '100-continue' && !this.stream.closed) {
      this.stream.additionalHeaders({ ':status': constants.HTTP_STATUS_CONTINUE });
      delete this.headers.expect;
    }
    return peekBody(this.stream, maxBytes);
  }
}

/** A stream's error is followed by its close, and must not end the process. */
function ignore(): void {}
