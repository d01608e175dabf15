import type { X509Certificate } from 'node:crypto';
import { isIP, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect, createSecureContext, type SecureContext, TLSSocket } from 'node:tls';
import { MeshwardError, printable } from '../errors.js';
import type { Identity } from '../identity/identity-source.js';
import type { PeerMatch, Upstream } from '../sources/snapshot.js';
import type { TrustStore, VerifiedPeer } from '../spiffe/trust-store.js';
import { presentedChain } from '../spiffe/x509-svid.js';
import type { Address, Expectations } from './options.js';
import { UpstreamIndex } from './upstreams.js';

/** What the workload holds now. */
export interface ClientState {
  readonly identity: Identity | undefined;
  readonly trust: TrustStore | undefined;
  readonly upstreams: readonly Upstream[];
  /** For services that are dialled by their name alone. Defaults to the one in our SPIFFE ID. */
  readonly namespace?: string | undefined;
}

/** One connection that a client wants. */
export interface Dial {
  readonly address: Address;
  readonly expected: Expectations;
  readonly protocol: keyof typeof ALPN;
  /** Why this connection may not be plaintext, whatever the mesh says. */
  readonly needsTls: string | undefined;
  /** Whether the connection has a call open, or is being made for one. */
  isBusy(socket: Socket): boolean;
}

interface MutualTls {
  readonly identity: Identity;
  readonly trust: TrustStore;
  readonly serverName: string | undefined;
  /** Empty accepts our own trust domain, and those that we hold a named bundle for. */
  readonly serverIds: readonly PeerMatch[];
  /** Set where a sidecar would send this upstream plaintext, so that a server without TLS may have it. */
  readonly optionalFor: Upstream | undefined;
}

/** A sidecar picks its filter chain by the first name, and then selects the last. */
const ALPN = { h2: ['istio-h2', 'istio', 'h2'], 'http/1.1': ['istio-http/1.1', 'istio', 'http/1.1'] };
/** Istio's default `connectTimeout`. */
const HANDSHAKE_TIMEOUT_MS = 10_000;
/** How a handshake ends with a server that speaks no TLS: it hangs up, or answers in its own protocol. */
const NO_TLS = ['ECONNRESET', 'EPIPE', 'ERR_SSL_WRONG_VERSION_NUMBER', 'ERR_SSL_PACKET_LENGTH_TOO_LONG'];
const IDLE_POLL_MS = 10;
/** How long a connection that was announced is waited for. We do not hear if it fails. */
const ANNOUNCED_MS = 1000;

/** Secures outgoing connections with the certificate, roots and mesh config of the moment. */
export class Dialer {
  /** Each open connection, and a check that throws if it could not be made today. */
  readonly #open = new Map<Socket, { readonly dial: Dial; check(): void }>();
  /** When each connection that a library is still opening was announced. */
  readonly #announced = new Map<Dial, number>();
  readonly #warned = new Set<string>();
  #index = new UpstreamIndex([]);
  #context: { readonly identity: Identity; readonly trust: TrustStore; readonly value: SecureContext } | undefined;
  #closed = false;

  constructor(
    private readonly state: () => ClientState,
    private readonly handshakeTimeoutMs = HANDSHAKE_TIMEOUT_MS,
    private readonly warn?: (message: string) => void,
  ) {}

  /**
   * Throws, before it asks for the socket, if the connection may not be made. TLS holds writes until the server passes.
   * Gives a promise where the server's answer decides between mTLS and plaintext, and may then ask for a second socket.
   */
  dial(dial: Dial, openSocket: () => Socket, reopenSocket = openSocket): Socket | Promise<Socket> {
    this.#announced.delete(dial);
    const tls = this.#plan(dial);
    if (!tls) return this.#plain(dial, openSocket);
    const socket = this.#secure(dial, tls, openSocket);
    const { optionalFor } = tls;
    if (!optionalFor) return socket;
    return handshakeOf(socket).catch((fault: NodeJS.ErrnoException) => {
      if (!NO_TLS.includes(fault.code ?? '')) throw fault;
      const plain = this.#plain(dial, reopenSocket);
      this.#warnOfPlaintext(optionalFor);
      return plain;
    });
  }

  /** grpc-js opens the TCP connection itself, and only then calls `dial`. */
  announce(dial: Dial): void {
    this.#announced.set(dial, performance.now());
  }

  withdraw(dial: Dial): void {
    this.#announced.delete(dial);
  }

  /** Resolves when no connection has a call open, or the time is up. */
  async idle(timeoutMs: number): Promise<void> {
    const end = performance.now() + timeoutMs;
    // Twice, as a call that was just made, or that follows from an answer, takes a few turns to reach its connection.
    for (let idlePolls = 0; idlePolls < 2 && performance.now() < end; ) {
      await sleep(Math.min(IDLE_POLL_MS, timeoutMs));
      idlePolls = this.#isBusy() ? 0 : idlePolls + 1;
    }
  }

  recheck(): void {
    for (const [socket, { check }] of this.#open) {
      try {
        check();
      } catch (fault) {
        socket.destroy(fault as Error);
      }
    }
  }

  close(): void {
    this.#closed = true;
    for (const socket of this.#open.keys()) socket.destroy();
  }

  #isBusy(): boolean {
    const recently = performance.now() - ANNOUNCED_MS;
    return (
      [...this.#announced.values()].some((time) => time > recently) ||
      [...this.#open].some(([socket, { dial }]) => !socket.destroyed && dial.isBusy(socket))
    );
  }

  /** Undefined means plaintext. */
  #plan(dial: Dial): MutualTls | undefined {
    if (this.#closed) throw new MeshwardError('ERR_CLOSED', 'the ward is closed');
    const { identity, trust, upstreams, namespace = namespaceOf(identity) } = this.state();
    const { address, expected, needsTls } = dial;
    if (this.#index.upstreams !== upstreams) this.#index = new UpstreamIndex(upstreams);
    const upstream = this.#index.find(expected.service ?? address, expected.subset, namespace);
    const serverIds = expected.serverIds ?? upstream?.acceptedPeers;
    if (!serverIds) throw invalid(`the mesh's config does not say who serves ${describe(dial)}; pass serverId`);
    if (!expected.serverIds && upstream?.mtls === 'never') {
      if (!needsTls) return undefined;
      throw invalid(`the mesh uses no mTLS for ${describe(dial)}, and ${needsTls}; pass serverId to insist on mTLS`);
    }
    // istiod marks a DISABLE port and a pod without the label alike, and the latter may well serve mTLS.
    const isOptional = !expected.serverIds && !needsTls && upstream && takesPlaintext(upstream, address);
    if (!identity || !trust) throw new MeshwardError('ERR_SVID_INVALID', 'this workload has no certificate to present');
    const serverName = expected.serverName ?? (upstream?.sni || hostName(expected.service ?? address));
    return { identity, trust, serverName, serverIds, optionalFor: isOptional ? upstream : undefined };
  }

  #plain(dial: Dial, openSocket: () => Socket): Socket {
    const check = (): void => {
      const tls = this.#plan(dial);
      if (tls && !tls.optionalFor) throw unexpected(`the mesh now asks for mTLS to ${describe(dial)}`);
    };
    check();
    return this.#track(dial, openSocket(), check);
  }

  #warnOfPlaintext({ host, port }: Upstream): void {
    const service = printable(`${host}:${port}`);
    if (this.#warned.has(service)) return;
    this.#warned.add(service);
    this.warn?.(
      `calls to ${service} go in plaintext, as a sidecar's would: the mesh does not ask for mTLS there, and the ` +
        'server took none. Pass serverId to insist on mTLS',
    );
  }

  #secure(dial: Dial, tls: MutualTls, openSocket: () => Socket): TLSSocket {
    const secureContext = this.#contextOf(tls);
    let server: { readonly chain: X509Certificate[]; readonly notAfter: Date } | undefined;
    const verify = (chain: X509Certificate[], now?: number): VerifiedPeer => {
      const current = this.#plan(dial);
      if (!current) throw unexpected(`the mesh no longer uses mTLS for ${describe(dial)}`);
      if (current.identity.spiffeId !== tls.identity.spiffeId) throw unexpected("this workload's own ID has changed");
      return verifyServer(chain, current, now);
    };
    // No session is ever offered: Node skips `checkServerIdentity` when it resumes one.
    const socket = connect({
      socket: openSocket(),
      secureContext,
      servername: tls.serverName,
      ALPNProtocols: ALPN[dial.protocol],
      rejectUnauthorized: true,
      checkServerIdentity(_, certificate) {
        try {
          const chain = presentedChain(certificate);
          server = { chain, notAfter: verify(chain).notAfter };
          return undefined;
        } catch (fault) {
          return fault as Error;
        }
      },
    });
    const timer = setTimeout(() => {
      const message = `no TLS handshake with ${describe(dial)} within ${this.handshakeTimeoutMs} ms`;
      socket.destroy(new MeshwardError('ERR_SOURCE_UNAVAILABLE', message));
    }, this.handshakeTimeoutMs).unref();
    for (const event of ['secureConnect', 'close']) socket.once(event, () => clearTimeout(timer));
    // As with a sidecar, a connection outlives the certificates that it began with.
    return this.#track(dial, socket, () => server && verify(server.chain, Math.min(Date.now(), +server.notAfter - 1)));
  }

  #contextOf({ identity, trust }: MutualTls): SecureContext {
    if (Date.now() >= +identity.notAfter) {
      throw new MeshwardError('ERR_SVID_INVALID', `this workload's certificate for ${identity.spiffeId} has expired`);
    }
    if (this.#context?.identity !== identity || this.#context.trust !== trust) {
      const own = { cert: identity.certificateChain, key: identity.privateKey };
      const value = createSecureContext({ ...trust.tlsOptions, ...own, minVersion: 'TLSv1.2' });
      this.#context = { identity, trust, value };
    }
    return this.#context.value;
  }

  #track<Kind extends Socket>(dial: Dial, socket: Kind, check: () => void): Kind {
    this.#open.set(socket, { dial, check });
    // An idle socket may have no other listener when `recheck` ends it.
    return socket.on('error', () => {}).once('close', () => this.#open.delete(socket));
  }
}

/** Resolves with a socket once it is secure, or at once if it is not meant to be. */
export function handshakeOf(socket: Socket): Promise<Socket> {
  return new Promise((resolve, reject) => {
    if (!(socket instanceof TLSSocket)) return resolve(socket);
    socket.once('secureConnect', () => resolve(socket));
    socket.once('error', reject).once('close', () => reject(new Error('the connection closed in the handshake')));
  });
}

/** Where endpoints differ, only a connection to one's own address is known to reach it. */
function takesPlaintext({ mtls, plaintextEndpoints }: Upstream, { host, port }: Address): boolean {
  return mtls === 'auto' && (plaintextEndpoints === 'all' || plaintextEndpoints?.includes(`${host}:${port}`) === true);
}

function verifyServer(chain: X509Certificate[], { trust, serverIds }: MutualTls, now?: number): VerifiedPeer {
  const accepts = (id: unknown): boolean => serverIds.some((match) => passes(String(id), match));
  return trust.verifyPeer(chain, { role: 'server', now, accepts: serverIds.length > 0 ? accepts : undefined });
}

function passes(id: string, { kind, text }: PeerMatch): boolean {
  if (kind === 'prefix') return id.startsWith(text);
  if (kind === 'suffix') return id.endsWith(text);
  return kind === 'contains' ? id.includes(text) : id === text;
}

function namespaceOf(identity: Identity | undefined): string | undefined {
  return identity && /^spiffe:\/\/[^/]+\/ns\/([^/]+)\//.exec(identity.spiffeId)?.[1];
}

/** SNI holds neither an address nor a final dot. */
function hostName({ host }: Address): string | undefined {
  return isIP(host) ? undefined : host.replace(/\.$/, '');
}

function describe({ address, expected: { service = address, subset } }: Dial): string {
  return printable(`${service.host}:${service.port}${subset && ` (subset ${subset})`}`);
}

function invalid(message: string): MeshwardError {
  return new MeshwardError('ERR_OPTION_INVALID', message);
}

function unexpected(message: string): MeshwardError {
  return new MeshwardError('ERR_PEER_UNEXPECTED', message);
}
