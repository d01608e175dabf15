import { Agent as HttpAgent } from 'node:http';
import { Agent as HttpsAgent } from 'node:https';
import type { ChannelCredentials } from '@grpc/grpc-js';
import { type ClientState, Dialer } from './dialer.js';
import { MeshCredentials } from './grpc.js';
import { type Http2Options, http2Options, meshAgent } from './http.js';
import { type ClientOptions, readOptions } from './options.js';

/** As Node's global agent: an idle connection goes before the server is likely to drop it. */
const POOLING = { keepAlive: true, timeout: 5_000 };

/** Credentials for one workload's outgoing calls. `state` is read for each new connection, so they follow rotation. */
export class Clients {
  readonly #dialer: Dialer;
  #isUsed = false;

  constructor(state: () => ClientState, handshakeTimeoutMs?: number, warn?: (message: string) => void) {
    this.#dialer = new Dialer(state, handshakeTimeoutMs, warn);
  }

  grpcCredentials(options?: ClientOptions): ChannelCredentials {
    return new MeshCredentials(this.#lend(), readOptions(options));
  }

  httpsAgent(options?: ClientOptions): HttpsAgent {
    return meshAgent(new HttpsAgent(POOLING), this.#lend(), readOptions(options));
  }

  httpAgent(options?: ClientOptions): HttpAgent {
    return meshAgent(new HttpAgent(POOLING), this.#lend(), readOptions(options));
  }

  http2Options(options?: ClientOptions): Http2Options {
    return http2Options(this.#lend(), readOptions(options));
  }

  /** Ends the connections that the present state would not allow. */
  recheck(): void {
    this.#dialer.recheck();
  }

  /** Resolves when no outgoing call is open, or the time is up. */
  async idle(timeoutMs: number): Promise<void> {
    if (this.#isUsed) await this.#dialer.idle(timeoutMs);
  }

  close(): void {
    this.#dialer.close();
  }

  #lend(): Dialer {
    this.#isUsed = true;
    return this.#dialer;
  }
}
