import { TLSSocket } from 'node:tls';
import { CallCredentials, ChannelCredentials, type ChannelOptions, type experimental } from '@grpc/grpc-js';
import { expectSession, hasOpenStreams } from './activity.js';
import type { Dial, Dialer } from './dialer.js';
import { type Address, type Expectations, parseAddress } from './options.js';

const DEFAULT_PORT = 443;

/** grpc-js's own credentials fix their certificate and offer only `h2`, which no sidecar takes for HTTP. */
export class MeshCredentials extends ChannelCredentials {
  constructor(
    private readonly dialer: Dialer,
    private readonly expected: Expectations,
  ) {
    super();
  }

  _isSecure(): boolean {
    return true;
  }

  /** Channels with equal credentials share connections, so each must have passed the same check. */
  _equals(other: ChannelCredentials): boolean {
    return other === this;
  }

  _createSecureConnector(
    target: experimental.GrpcUri,
    options: ChannelOptions,
    callCredentials?: CallCredentials,
  ): experimental.SecureConnector {
    const { dialer, expected } = this;
    const dial: Dial = {
      address: addressOf(target, options),
      expected: { ...expected, serverName: expected.serverName ?? options['grpc.ssl_target_name_override'] },
      protocol: 'h2',
      needsTls: callCredentials && 'call credentials are never sent in plaintext',
      isBusy: hasOpenStreams,
    };
    return {
      connect: (plain) =>
        new Promise((resolve, reject) => {
          const socket = dialer.dial(dial, () => plain);
          const connected = {
            secure: socket instanceof TLSSocket,
            // grpc-js reads this inside `http2.connect`.
            get socket() {
              return expectSession(socket);
            },
          };
          if (!connected.secure) return resolve(connected);
          socket.once('secureConnect', () => resolve(connected));
          socket.once('error', reject).once('close', () => reject(new Error('the connection closed in the handshake')));
        }),
      waitForReady: async () => dialer.announce(dial),
      getCallCredentials: () => callCredentials ?? CallCredentials.createEmpty(),
      destroy: () => dialer.withdraw(dial),
    };
  }
}

/** The channel's authority, which is what a sidecar routes by. Behind an HTTP proxy, `target` is the proxy. */
function addressOf({ path }: experimental.GrpcUri, options: ChannelOptions): Address {
  const proxied: string | undefined = options['grpc.http_connect_target'];
  const dialled = parseAddress(proxied?.replace(/^\w+:(\/\/[^/]*\/)?/, '') ?? path, DEFAULT_PORT);
  const authority = parseAddress(options['grpc.default_authority'] ?? '', dialled?.port ?? DEFAULT_PORT);
  return authority ?? dialled ?? { host: 'localhost', port: DEFAULT_PORT };
}
