import type { ListenOptions, Server } from 'node:net';

/** What a Ward needs of a server that it made. */
export interface GuardedServer {
  /** Resolves with the socket that listens. */
  listen(address: ListenOptions): Promise<Server>;
  /** Stops listening, and asks the connections to finish their calls and close. */
  drain(): void;
  destroy(): void;
}
