import type { X509Certificate } from 'node:crypto';
import type { PeerCertificate, Server, TLSSocket } from 'node:tls';
import { presentedChain } from '../spiffe/x509-svid.js';

const presented = new WeakMap<TLSSocket, PeerCertificate | undefined>();

/**
 * Node 24.21 drops a client's intermediates just before `secureConnection`, so they are read ahead of that. `keylog` is
 * the one public event that gives the socket during every handshake. Its first argument is secret, and is never read.
 */
export function keepPeerChains(server: Server): Server {
  return server.on('keylog', (_secret, socket) => {
    if (presented.has(socket)) return;
    presented.set(socket, undefined);
    socket.prependOnceListener('secure', () => {
      try {
        presented.set(socket, socket.getPeerCertificate(true));
      } catch {
        // Nothing has verified this chain yet. With none kept, the peer is refused.
      }
    });
  });
}

/** What the client showed to a server of `keepPeerChains`. It is given once, as Node's form of it is large. */
export function takePeerChain(socket: TLSSocket): X509Certificate[] {
  const peer = presented.get(socket);
  presented.set(socket, undefined);
  return presentedChain(peer);
}
