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
      keepFirstAnswer(socket);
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

/** Exactly the certificates that the client sent. `takePeerChain` orders them, and adds the root from our own store. */
export function sentChain(socket: TLSSocket): X509Certificate[] {
  const chain: X509Certificate[] = [];
  for (let next = socket.getPeerX509Certificate(); next; next = next.issuerCertificate) chain.push(next);
  return chain;
}

/** Before Node 26, only the first call of this method gives more than the leaf, and Node 24.21 makes that call itself. */
function keepFirstAnswer(socket: TLSSocket): void {
  const handle = (socket as TLSSocket & { _handle?: { getPeerX509Certificate?(): unknown } })._handle;
  const read = handle?.getPeerX509Certificate;
  if (!handle || !read) return;
  let leaf: unknown;
  handle.getPeerX509Certificate = () => {
    leaf ??= read.call(handle);
    return leaf;
  };
}
