import { constants } from 'node:crypto';
import type { Socket } from 'node:net';
import { createServer, type Server, type TLSSocket } from 'node:tls';
import type { Identity } from '../identity/identity-source.js';
import type { TrustStore } from '../spiffe/trust-store.js';
import { keepPeerChains } from './peer-chain.js';

export interface HandshakeListener {
  secured(socket: TLSSocket): void;
  failed(reason: string): void;
}

/**
 * `istio` is for a sidecar that takes the port for TCP: it offers no HTTP protocol, and Node cannot answer with none.
 * `istio-peer-exchange` must never be chosen, as the sidecar would then send a frame of metadata first.
 */
const PROTOCOLS = ['h2', 'http/1.1', 'istio'];

/** Those of TLS 1.3, and for TLS 1.2 those with forward secrecy and AEAD. */
const CIPHERS =
  'TLS_AES_128_GCM_SHA256:TLS_AES_256_GCM_SHA384:TLS_CHACHA20_POLY1305_SHA256:ECDHE+AESGCM:ECDHE+CHACHA20';

/** The caller has its own deadline, which covers more than the handshake. */
const NO_TIMEOUT_MS = 2 ** 31 - 1;

const listeners = new WeakMap<Socket, HandshakeListener>();

/** A TLS server that never listens: it is handed the sockets that start with a handshake. */
export function createTlsEndpoint(identity: Identity, trust: TrustStore, { offersHttp2 = true } = {}): Server {
  const server = createServer({
    ...trust.tlsOptions,
    cert: identity.certificateChain,
    key: identity.privateKey,
    requestCert: true,
    rejectUnauthorized: true,
    minVersion: 'TLSv1.2',
    ciphers: CIPHERS,
    ALPNProtocols: PROTOCOLS.filter((protocol) => offersHttp2 || protocol !== 'h2'),
    handshakeTimeout: NO_TIMEOUT_MS,
    // No session is resumed or renegotiated, so each connection proves one identity, by its whole chain.
    secureOptions: constants.SSL_OP_NO_TICKET | constants.SSL_OP_NO_RENEGOTIATION,
  });
  return keepPeerChains(server)
    .on('secureConnection', (socket) => {
      const listener = listenerOf(socket);
      if (listener) listener.secured(socket);
      else socket.destroy();
    })
    .on('tlsClientError', (error: Error & { reason?: string }, socket) => {
      listenerOf(socket)?.failed(String(socket.authorizationError ?? error.reason ?? error.message));
      socket.destroy();
    });
}

export function startHandshake(endpoint: Server, socket: Socket, listener: HandshakeListener): void {
  listeners.set(socket, listener);
  endpoint.emit('connection', socket);
}

/** Node has no public way from a TLS socket to the one under it, and an address and port can be reused. */
function listenerOf(socket: TLSSocket): HandshakeListener | undefined {
  const parent = (socket as TLSSocket & { _parent?: Socket })._parent;
  return parent && listeners.get(parent);
}
