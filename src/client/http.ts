import type { Agent, ClientRequestArgs } from 'node:http';
import { connect, Socket } from 'node:net';
import { Duplex, PassThrough } from 'node:stream';
import { expectSession, hasOpenStreams, isOutOfPool } from './activity.js';
import type { Dial, Dialer } from './dialer.js';
import type { Expectations } from './options.js';

/** For `http2.connect`. */
export interface Http2Options {
  readonly createConnection: (authority: URL) => Socket;
}

/** The config for a host outside the mesh also says "no mTLS": there the application's own TLS is meant to serve. */
const HTTPS_NEEDS_TLS = 'an https: URL is never fetched in plaintext';

/** @internal Makes an agent dial through the mesh. A request's TLS options are not read, so none weakens the check. */
export function meshAgent<Kind extends Agent>(agent: Kind, dialer: Dialer, expected: Expectations): Kind {
  const needsTls = 'protocol' in agent && agent.protocol === 'https:' ? HTTPS_NEEDS_TLS : undefined;
  const isBusy = (socket: Socket): boolean => isOutOfPool(agent, socket);
  const createConnection = (
    request: ClientRequestArgs,
    done: (error: Error | null, socket?: Socket) => void,
  ): Socket | undefined => {
    const { socketPath, lookup, family, hints, localAddress, localPort } = request;
    const address = { host: request.host ?? 'localhost', port: Number(request.port) };
    const route = socketPath ? { path: socketPath } : { ...address, lookup, family, hints, localAddress, localPort };
    try {
      const dial: Dial = { address, expected, protocol: 'http/1.1', needsTls, isBusy };
      const dialled = dialer.dial(dial, () => connect(route).setNoDelay());
      if (dialled instanceof Socket) return dialled;
      dialled.then((socket) => done(null, socket), done);
    } catch (fault) {
      done(fault as Error);
    }
    return undefined;
  };
  return Object.assign(agent, { createConnection });
}

/** @internal */
export function http2Options(dialer: Dialer, expected: Expectations): Http2Options {
  return {
    createConnection({ protocol, hostname, port }) {
      const isHttps = protocol === 'https:';
      const address = { host: hostname.replace(/^\[|\]$/g, ''), port: Number(port || (isHttps ? 443 : 80)) };
      const needsTls = isHttps ? HTTPS_NEEDS_TLS : undefined;
      let handed: Socket;
      const dial: Dial = { address, expected, protocol: 'h2', needsTls, isBusy: () => hasOpenStreams(handed) };
      try {
        const dialled = dialer.dial(dial, () => connect(address).setNoDelay());
        handed = dialled instanceof Socket ? dialled : standInFor(dialled);
        return expectSession(handed);
      } catch (fault) {
        return failingSocket(fault as Error);
      }
    },
  };
}

/** `http2.connect` needs its connection at once, and takes any duplex stream for one. */
function standInFor(dialled: Promise<Socket>): Socket {
  const [writable, readable] = [new PassThrough(), new PassThrough()];
  const standIn = Duplex.from({ writable, readable });
  dialled.then(
    (socket) => {
      if (standIn.destroyed) return void socket.destroy();
      writable.pipe(socket).pipe(readable);
      standIn.once('close', () => socket.destroy());
      socket.once('error', (fault) => standIn.destroy(fault)).once('close', () => readable.end());
    },
    (fault) => standIn.destroy(fault),
  );
  return standIn as Socket;
}

/** Callers expect a connection's faults as events on the session, not thrown from `http2.connect`. */
function failingSocket(fault: Error): Socket {
  const socket = Object.assign(new Socket(), { connecting: true });
  process.nextTick(() => socket.destroy(fault));
  return socket;
}
