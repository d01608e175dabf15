import { connect, type Socket } from 'node:net';
import { TLSSocket } from 'node:tls';
import { CallCredentials, ChannelCredentials, type ChannelOptions, type experimental } from '@grpc/grpc-js';
import { MeshwardError } from '../errors.js';
import { expectSession, hasOpenStreams } from './activity.js';
import { type Dial, type Dialer, handshakeOf } from './dialer.js';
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
      async connect(plain) {
        const { remoteAddress: host, remotePort: port } = plain;
        const reopen = (): Socket => {
          if (port && !options['grpc.http_connect_target']) return connect({ host, port }).setNoDelay();
          throw new MeshwardError(
            'ERR_PEER_UNEXPECTED',
            'the server took no mTLS, and plaintext is not tried through a proxy or a Unix socket',
          );
        };
        const dialled = dialer.dial(dial, () => plain, reopen);
        const socket = await (dialled instanceof Promise ? dialled : handshakeOf(dialled));
        return {
          secure: socket instanceof TLSSocket,
          // grpc-js reads this inside `http2.connect`.
          get socket() {
            return expectSession(socket);
          },
        };
      },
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
