import type { EventEmitter } from 'node:events';
import type { Socket } from 'node:net';
import type { GuardedConnection } from '../guard/connection.js';
import { HALF_CLOSED_MS, type ProtocolWatch } from '../guard/watchdog.js';
import { hasLastByte } from './body.js';

/** An HTTP/1 connection: its open calls, and what Node no longer watches once it is upgraded. */
export class Http1Connection implements ProtocolWatch {
  draining = false;
  upgraded = false;
  readonly #socket: Socket;
  #calls = 0;
  #traffic = -1;
  #halfClosedMs = 0;

  constructor(
    socket: Socket,
    readonly connection: GuardedConnection,
  ) {
    this.#socket = socket;
    connection.watch(this);
  }

  /** The call is open until `answer` closes. */
  startCall(answer: EventEmitter): void {
    this.connection.established(() => {
      this.draining = true;
      this.#endIfDrained();
    });
    this.#calls++;
    answer.once('close', () => {
      this.#calls--;
      this.#endIfDrained();
    });
  }

  waitsOnPeer(tickMs: number): boolean {
    if (!this.upgraded) return false;
    const socket = this.#socket;
    const { watchdog } = this.connection;
    const before = this.#traffic;
    this.#traffic = watchdog.traffic();
    const isLeft = hasLastByte(socket) && this.#traffic === before && !watchdog.isSending();
    this.#halfClosedMs = isLeft ? this.#halfClosedMs + tickMs : 0;
    if (this.#halfClosedMs >= HALF_CLOSED_MS) this.connection.destroy();
    // With its buffer full, Node reads no more and cannot see the peer close.
    return socket.readableLength >= socket.readableHighWaterMark;
  }

  #endIfDrained(): void {
    if (this.draining && this.#calls === 0) this.#socket.destroySoon();
  }
}
