import type { Http2Session } from 'node:http2';
import type { GuardedConnection } from '../guard/connection.js';

/**
 * After most protocol errors nghttp2 sends GOAWAY and stops. Node tells nobody and reads no more, so the socket would
 * stay open even once the peer has gone. A session that falls quiet gets one PING: a dead one never sends it.
 */
export function closeWhenDead(session: Http2Session, connection: GuardedConnection): void {
  let traffic = -1;
  let pinged = false;
  const timer = setInterval(() => {
    if (session.destroyed) return;
    if (connection.traffic() !== traffic) {
      traffic = connection.traffic();
      pinged = false;
    } else if (!pinged) {
      pinged = true;
      session.ping((error) => {
        if (!error) traffic = connection.traffic();
      });
    } else if (session.state.outboundQueueSize && !connection.isSending()) {
      connection.refuse('it broke the HTTP/2 protocol');
    }
  }, connection.guard.settings.handshakeTimeoutMs).unref();
  session.once('close', () => clearInterval(timer));
}
