import { once } from 'node:events';
import { type AddressInfo, isIPv6, type Server, type Socket } from 'node:net';
import { fileError } from '../policy/files.js';

const MAX_CONNECTIONS = 10_000;

export interface Address {
  readonly host: string;
  readonly port: number;
}

/** An open port. */
export interface Port {
  readonly address: string;
  /** Ends its connections too. */
  close(): void;
}

/** Reads `host:port` or `[address]:port`. */
export function parseAddress(text: string): Address | undefined {
  const [, bracketed, plain, digits] = /^(?:\[([^\]]+)\]|([^:[\]/\s]+)):(\d{1,5})$/.exec(text) ?? [];
  const [host, port] = [bracketed ?? plain, Number(digits)];
  return host && port <= 0xffff ? { host, port } : undefined;
}

function formatAddress({ host, port }: Address): string {
  return `${isIPv6(host) ? `[${host}]` : host}:${port}`;
}

export async function openPort(server: Server, { host, port }: Address, report: (fault: Error) => void): Promise<Port> {
  const sockets = new Set<Socket>();
  server.maxConnections = MAX_CONNECTIONS;
  server.on('connection', (socket: Socket) => sockets.add(socket.once('close', () => sockets.delete(socket))));
  // A whole fleet comes back at once after a restart.
  await once(server.listen({ host, port, backlog: 4096 }), 'listening').catch((cause) => {
    throw fileError(formatAddress({ host, port }), cause, 'listen on');
  });
  server.on('error', report);
  return {
    address: formatAddress({ host, port: (server.address() as AddressInfo).port }),
    close() {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}
