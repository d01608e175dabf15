import type { Socket } from 'node:net';

/** What a protocol adds to the watch over its connection. */
export interface ProtocolWatch {
  /** Called at each tick. Tells whether something cannot go on until the peer acts. */
  waitsOnPeer(tickMs: number): boolean;
  /** Ends the calls that are stalled, if the connection itself is sound. Otherwise gives false, and it is closed. */
  endStalledCalls?(): boolean;
}

/** The counters of a TCP handle. HTTP/2 and TLS write past the socket's own, public, buffer. */
interface CountingHandle {
  readonly bytesRead: number;
  readonly bytesWritten: number;
  readonly writeQueueSize: number;
}

export const TICK_MS = 1000;
/** How long a connection stays once its peer has ended it and nothing moves. */
export const HALF_CLOSED_MS = 5000;
/** While something waits on the peer, this much must move in each period. Keepalive frames alone stay below it. */
const STALL = { ms: 900_000, bytes: 16_384 };

/** Looks at a connection once a tick, as Node has no event for most of the ways in which one gets stuck. */
export class Watchdog {
  readonly #socket: Socket;
  #timer: NodeJS.Timeout | undefined;
  #stalledMs = 0;
  #trafficAtStall = 0;

  /** `socket` is the one beneath any TLS. */
  constructor(socket: Socket) {
    this.#socket = socket;
  }

  start(tickMs: number, protocol: ProtocolWatch, close: (reason: string) => void): void {
    this.#timer = setInterval(() => {
      const waiting = protocol.waitsOnPeer(tickMs) || this.isSending();
      if (!this.#hasStalled(waiting, tickMs)) return;
      if (this.isSending() || !protocol.endStalledCalls?.()) close(`it stalled for ${STALL.ms / 60_000} minutes`);
    }, tickMs).unref();
  }

  stop(): void {
    clearInterval(this.#timer);
  }

  bytesRead(): number {
    return (this.#handle() ?? this.#socket).bytesRead;
  }

  /** The bytes that were read, and those that the system has taken to send. */
  traffic(): number {
    const { bytesRead, bytesWritten } = this.#handle() ?? this.#socket;
    return bytesRead + bytesWritten - (this.#handle()?.writeQueueSize ?? 0);
  }

  /** Whether bytes wait for the peer to read. */
  isSending(): boolean {
    return Boolean(this.#handle()?.writeQueueSize);
  }

  #hasStalled(waiting: boolean, tickMs: number): boolean {
    if (!waiting) {
      this.#stalledMs = 0;
      return false;
    }
    if (this.#stalledMs === 0 || !(this.traffic() - this.#trafficAtStall < STALL.bytes)) {
      this.#stalledMs = 0;
      this.#trafficAtStall = this.traffic();
    }
    this.#stalledMs += tickMs;
    if (this.#stalledMs <= STALL.ms) return false;
    this.#stalledMs = 0;
    return true;
  }

  #handle(): CountingHandle | undefined {
    return (this.#socket as Socket & { _handle?: CountingHandle | null })._handle ?? undefined;
  }
}
