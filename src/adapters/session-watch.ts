import { constants, type Http2Session, type ServerHttp2Stream } from 'node:http2';
import type { GuardedConnection } from '../guard/connection.js';
import { HALF_CLOSED_MS, type ProtocolWatch } from '../guard/watchdog.js';

/** Below Node's limits on unanswered PINGs and SETTINGS. */
const MAX_PROBES = 5;

/**
 * Finds the sessions that Node would hold for ever. Once nghttp2 is done with a session, after a protocol error or a
 * GOAWAY, Node stops reading and does not see the peer close. It then waits for streams that can never finish.
 */
export class SessionWatch implements ProtocolWatch {
  readonly #session: Http2Session;
  readonly #streams = new Set<ServerHttp2Stream>();
  readonly #forget: (this: ServerHttp2Stream) => void;
  #traffic = -1;
  #unansweredProbes = 0;
  /** The counters when the session last showed that it is alive, or was last asked to. */
  #probed = { bytesRead: -1, traffic: -1 };
  #spentMs = 0;

  constructor(
    session: Http2Session,
    readonly connection: GuardedConnection,
  ) {
    this.#session = session;
    const streams = this.#streams;
    this.#forget = function forget() {
      streams.delete(this);
    };
    session.once('goaway', () => setImmediate(() => this.#destroyResetStreams()));
    connection.watch(this);
  }

  add(stream: ServerHttp2Stream): void {
    this.#streams.add(stream.on('close', this.#forget));
  }

  waitsOnPeer(tickMs: number): boolean {
    this.#destroyResetStreams();
    if (this.#session.closed || this.#session.destroyed) this.#closeIfSpent(tickMs);
    if (this.#session.destroyed) return true;
    this.#probeIfQuiet();
    if (this.#unansweredProbes > 0) return true;
    for (const stream of this.#streams) if (waitsOnPeer(stream)) return true;
    return false;
  }

  endStalledCalls(): boolean {
    if (this.#session.destroyed || this.#unansweredProbes > 0) return false;
    for (const stream of this.#streams) if (waitsOnPeer(stream)) cancel(stream);
    this.connection.drain();
    return true;
  }

  /** After RST_STREAM with NO_ERROR, Node waits for writes that nghttp2 has dropped. */
  #destroyResetStreams(): void {
    if (this.connection.watchdog.isSending()) return;
    for (const stream of this.#streams) {
      // A handler may answer first and read the body later.
      if (isOver(stream) && (stream.aborted || stream.readableLength === 0)) stream.destroy();
    }
  }

  /** With nothing left to send, Node should have sent its FIN. Unread bodies or a failed write can hold that up. */
  #closeIfSpent(tickMs: number): void {
    const { connection } = this;
    const isSpent = !connection.hasSentFin() && !connection.watchdog.isSending() && [...this.#streams].every(isOver);
    this.#spentMs = isSpent ? this.#spentMs + tickMs : 0;
    if (this.#spentMs >= HALF_CLOSED_MS) connection.destroy();
  }

  /** A session that falls quiet is given one frame to send. A dead one never sends it. */
  #probeIfQuiet(): void {
    const { watchdog } = this.connection;
    const before = this.#traffic;
    this.#traffic = watchdog.traffic();
    if (this.#traffic !== before || watchdog.isSending()) return;
    const unanswered = this.#unansweredProbes > 0;
    if (unanswered && this.#session.state.outboundQueueSize) this.connection.refuse('it broke the HTTP/2 protocol');
    else if (unanswered ? watchdog.bytesRead() !== this.#probed.bytesRead : this.#traffic !== this.#probed.traffic) {
      this.#probe();
    }
  }

  #probe(): void {
    if (this.#unansweredProbes >= MAX_PROBES) return;
    const note = (): void => {
      const { watchdog } = this.connection;
      this.#probed = { bytesRead: watchdog.bytesRead(), traffic: watchdog.traffic() };
    };
    const answered = (): void => {
      this.#unansweredProbes--;
      note();
    };
    this.#unansweredProbes++;
    note();
    // Node sends no PING after a GOAWAY. Empty SETTINGS are acknowledged too.
    if (this.#session.closed) this.#session.settings({}, answered);
    else this.#session.ping(answered);
  }
}

/** Resets the stream now, also where Node would first wait for its writes. */
export function cancel(stream: ServerHttp2Stream): void {
  stream.close(constants.NGHTTP2_CANCEL);
  stream.destroy();
}

/** For a window to send in, or for the end of a request that has had its answer. */
function waitsOnPeer(stream: ServerHttp2Stream): boolean {
  return stream.writableLength > 0 || (stream.headersSent && stream.writableEnded);
}

/** Whether nghttp2 has let go of it. `closed` alone also holds while a stream that we closed is still sending. */
function isOver(stream: ServerHttp2Stream): boolean {
  if (!stream.closed) return false;
  const { state = constants.NGHTTP2_STREAM_STATE_CLOSED } = stream.state;
  return state === constants.NGHTTP2_STREAM_STATE_IDLE || state === constants.NGHTTP2_STREAM_STATE_CLOSED;
}
