import type { Socket } from 'node:net';
import { type Server, TLSSocket } from 'node:tls';
import { messageOf } from '../errors.js';
import { GuardedConnection } from './connection.js';
import type { Guard, MeshIdentity } from './guard.js';
import { createTlsEndpoint, startHandshake } from './handshake.js';

const TLS_HANDSHAKE_RECORD = 0x16;
const HTTP2_PREFACE = Buffer.from('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n');
/** After this long a silence, TCP asks whether the peer's host is still there. */
const KEEP_ALIVE_MS = 60_000;

const http1Endpoints = new WeakMap<MeshIdentity, Server>();

export interface GateOptions {
  readonly offersHttp2?: boolean;
  /** False leaves TCP keepalive as the application has set it. */
  readonly setsKeepAlive?: boolean;
}

/** Takes over a connection that was admitted. Its first bytes are still to be read from the paused socket. */
export type Serve = (socket: Socket, connection: GuardedConnection, isHttp2: boolean) => void;

/** The way in to one server: tells TLS from plaintext, ends TLS, and lets through only what the policy admits. */
export class Gate {
  readonly #guard: Guard;
  readonly #serve: Serve;
  readonly #options: Required<GateOptions>;
  readonly #connections = new Set<GuardedConnection>();

  constructor(guard: Guard, serve: Serve, options?: GateOptions) {
    this.#options = { offersHttp2: true, setsKeepAlive: true, ...options };
    this.#guard = guard;
    this.#serve = serve;
  }

  accept(socket: Socket): void {
    if (socket.destroyed) return;
    const connection = new GuardedConnection(this.#guard, socket);
    this.#connections.add(connection);
    socket.once('close', () => this.#connections.delete(connection));
    socket.allowHalfOpen = false;
    // A server may be handed any duplex stream.
    if (this.#options.setsKeepAlive) socket.setKeepAlive?.(true, KEEP_ALIVE_MS);
    peek(socket, connection, (bytes) => {
      if (bytes[0] === TLS_HANDSHAKE_RECORD) return () => this.#endTls(socket, connection);
      return connection.admit() ? this.#protocolOf(bytes, socket, connection) : undefined;
    });
  }

  /** Asks every connection to finish its calls and close. */
  drain(): void {
    for (const connection of this.#connections) connection.drain();
  }

  destroy(): void {
    for (const connection of this.#connections) connection.destroy();
  }

  #endTls(socket: Socket, connection: GuardedConnection): void {
    const { own } = this.#guard;
    if (!connection.mayEndTls()) connection.refuse('TLS is not served on this port');
    else if (!own) connection.refuse('this workload has no certificate');
    else if (!this.#guard.usableIdentity()) connection.refuse("this workload's certificate has expired");
    else {
      startHandshake(this.#options.offersHttp2 ? own.tls : http1EndpointOf(own), socket, {
        failed: (reason) => connection.refuse(`the TLS handshake failed: ${reason}`),
        secured: (secure) => {
          if (connection.admit(secure))
            peek(secure, connection, (bytes) => this.#protocolOf(bytes, secure, connection));
        },
      });
    }
  }

  #protocolOf(bytes: Buffer, socket: Socket, connection: GuardedConnection): Step | undefined {
    const length = Math.min(bytes.length, HTTP2_PREFACE.length);
    const isHttp2 = HTTP2_PREFACE.compare(bytes, 0, length, 0, length) === 0;
    if (isHttp2 && length < HTTP2_PREFACE.length) return undefined;
    // Node's HTTP/2 server turns away a client that did not agree on `h2`, whatever it speaks.
    if (isHttp2 && socket instanceof TLSSocket) socket.alpnProtocol = 'h2';
    return () => this.#serve(socket, connection, isHttp2);
  }
}

function http1EndpointOf(own: MeshIdentity): Server {
  const endpoint = http1Endpoints.get(own) ?? createTlsEndpoint(own.identity, own.trust, { offersHttp2: false });
  http1Endpoints.set(own, endpoint);
  return endpoint;
}

type Step = () => void;

/** Reads until `choose` names the next step, puts the bytes back, and takes that step. */
function peek(socket: Socket, connection: GuardedConnection, choose: (bytes: Buffer) => Step | undefined): void {
  let bytes: Buffer | undefined;
  socket.on('data', function onData(chunk: Buffer) {
    try {
      bytes = bytes ? Buffer.concat([bytes, chunk]) : chunk;
      const step = choose(bytes);
      if (!step) return;
      socket.off('data', onData).pause().unshift(bytes);
      step();
    } catch (thrown) {
      connection.refuse(messageOf(thrown));
    }
  });
}
