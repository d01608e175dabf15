import type { X509Certificate } from 'node:crypto';
import type { Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { isDeepStrictEqual } from 'node:util';
import type { Connection } from '../engine/index.js';
import { MeshwardError, messageOf, printable } from '../errors.js';
import type { Endpoint, Peer } from '../rules/request.js';
import { selectChain } from '../sources/select-chain.js';
import type { Chain, PeerMatch } from '../sources/snapshot.js';
import type { SpiffeId } from '../spiffe/spiffe-id.js';
import type { VerifiedPeer } from '../spiffe/trust-store.js';
import {
  type ClientCertHeader,
  clientCertHeader,
  FORWARDED_CLIENT_CERT,
  type MutualTlsPeer,
} from './client-cert-header.js';
import { isMtlsPeer } from './forwarding.js';
import type { Guard, MeshIdentity } from './guard.js';
import type { HeaderEdit } from './headers.js';
import type { LoadedProgram } from './loaded-policy.js';
import { sentChain, takePeerChain } from './peer-chain.js';
import { type ProtocolWatch, TICK_MS, Watchdog } from './watchdog.js';

/** What a connection's calls are judged by, in one epoch. */
export interface Standing {
  readonly program: LoadedProgram;
  /** Drops the headers that a caller must not supply, and describes its certificate. */
  readonly edit: HeaderEdit;
  readonly trustedProxy: boolean;
  readonly secure: boolean;
  readonly clientCert: ClientCertHeader;
}

/** A call that is judged again while it stays open. */
export interface OpenCall {
  review(): void;
}

/** What a peer's certificate last passed under. */
interface Proof {
  readonly own: MeshIdentity;
  readonly accepted: Pick<Chain, 'acceptedPeers' | 'acceptsFederated'>;
  readonly peer: MutualTlsPeer;
}

const LONGEST_TIMER_MS = 2 ** 31 - 1;
/** A connection is drained this long before its peer's certificate expires, so that no call meets the expiry. */
const DRAIN_LEAD_MS = 1000;
/** A connection that starts no call in one such period is drained. Envoy's default is at most two of them. */
const IDLE_MS = 1_800_000;
/** How long open calls may go on after their peer's root was removed. No new one starts. */
const DISMISSAL_MS = 1000;
/** How long a peer has to read the last bytes that it was sent. */
export const LINGER_MS = 30_000;

/** One socket, from its first byte to its close. The peer's identity lives here and nowhere else. */
export class GuardedConnection {
  readonly local: Endpoint;
  peer: Peer;
  sni: string | undefined;
  spiffeId: SpiffeId | undefined;
  /** When the peer's certificate expires. */
  notAfter = Number.POSITIVE_INFINITY;
  readonly openCalls = new Set<OpenCall>();
  readonly guard: Guard;
  readonly watchdog: Watchdog;
  /** Its peer is no longer trusted. A new call is sent back unread, to be repeated on another connection. */
  dismissed = false;
  readonly #socket: Socket;
  #secure: TLSSocket | undefined;
  #certificates: readonly X509Certificate[] = [];
  #proof: Proof | undefined;
  #standing: Standing | undefined;
  #matcher: Connection | undefined;
  #epoch = -1;
  #closed = false;
  #drain: (() => void) | undefined;
  #called = false;
  /** For the next thing that the peer must do: begin, call, or close. */
  #deadline: NodeJS.Timeout | undefined;
  #expiry: NodeJS.Timeout | undefined;

  constructor(guard: Guard, socket: Socket) {
    this.guard = guard;
    this.#socket = socket;
    this.watchdog = new Watchdog(socket);
    this.local = endpoint(socket.localAddress, socket.localPort);
    this.peer = endpoint(socket.remoteAddress, socket.remotePort);
    const { handshakeTimeoutMs } = guard.settings;
    this.#setDeadline(handshakeTimeoutMs, () => this.refuse(`it did not start within ${handshakeTimeoutMs} ms`));
    guard.connections.add(this);
    socket.on('error', () => this.destroy()).once('close', () => this.#release());
  }

  /** Whether a handshake is worth starting. The server name, which may pick the chain, is known only after it. */
  mayEndTls(): boolean {
    const named = this.guard.policy?.snapshot.chains.some(({ match }) => match.serverNames);
    return named === true || this.#chain('tls')?.serves === 'mtls';
  }

  /** Admits it as plaintext, or by the certificate that `secure` was shown. Otherwise closes it. */
  admit(secure?: TLSSocket): boolean {
    if (secure) {
      this.#secure = secure.on('error', () => this.destroy());
      const { servername } = secure as TLSSocket & { servername?: string | false };
      // As in Envoy, which folds only ASCII.
      this.sni = servername ? servername.replace(/[A-Z]+/g, (upper) => upper.toLowerCase()) : undefined;
    }
    return this.standing() !== undefined;
  }

  /** The peer has begun to speak the protocol. `drain` asks it to finish its calls and go. */
  established(drain: () => void): void {
    if (this.#drain || this.#closed) return;
    this.#drain = drain;
    this.#watchIdleness();
    this.#watchExpiry();
    // After sending its FIN, Node waits indefinitely for the peer to close.
    (this.#secure ?? this.#socket).once('finish', () => this.#setDeadline(LINGER_MS, () => this.destroy()));
  }

  /** From now on a connection that stalls is closed. */
  watch(protocol: ProtocolWatch): void {
    const tickMs = Math.min(TICK_MS, this.guard.settings.handshakeTimeoutMs);
    if (!this.#closed) this.watchdog.start(tickMs, protocol, (reason) => this.refuse(reason));
  }

  /** What applies to it now. When nothing admits it any more, it is closed. */
  standing(): Standing | undefined {
    if (this.#epoch !== this.guard.epoch && !this.#closed && !this.dismissed) {
      this.#epoch = this.guard.epoch;
      try {
        this.#stand(this.#admitAgain());
      } catch (thrown) {
        const lostTrust = thrown instanceof MeshwardError && thrown.code === 'ERR_SVID_INVALID';
        if (lostTrust && this.#drain) this.#dismiss(thrown.message);
        else this.refuse(messageOf(thrown));
      }
    }
    return this.#standing;
  }

  /** Made at the first call under each program, so that a swap costs idle connections nothing. */
  matcher({ program }: Standing): Connection {
    this.#called = true;
    this.#matcher ??= program.engine.connect({ peer: this.peer, local: this.local, sni: this.sni });
    return this.#matcher;
  }

  review(): void {
    if (this.#standing && this.standing()) for (const call of this.openCalls) call.review();
  }

  hasSentFin(): boolean {
    return (this.#secure ?? this.#socket).writableFinished;
  }

  drain(): void {
    if (this.#drain) this.#drain();
    else this.destroy();
  }

  refuse(reason: string): void {
    if (this.#closed) return;
    this.destroy();
    this.#report(reason);
  }

  destroy(): void {
    this.#release();
    (this.#secure ?? this.#socket).destroy();
  }

  /** The last step of a root rotation must fail no call, and the peer may well hold a new certificate by now. */
  #dismiss(reason: string): void {
    this.dismissed = true;
    this.#stand(undefined);
    this.#setDeadline(DISMISSAL_MS, () => this.destroy());
    this.drain();
    this.#report(reason);
  }

  #report(reason: string): void {
    this.guard.reporter.tally?.connectionRefused();
    this.guard.reporter.emit('connectionRefused', { peer: this.peer, local: this.local, reason: printable(reason) });
  }

  #admitAgain(): Standing {
    const { policy, settings } = this.guard;
    const chain = this.#chain(this.#secure ? 'tls' : 'raw');
    const program = chain && policy?.programs[chain.program];
    if (!program || chain.serves !== (this.#secure ? 'mtls' : 'plaintext')) {
      throw new Error(`${this.#secure ? 'TLS' : 'plaintext'} is not served on this port`);
    }
    const verified = this.#secure && this.#verifyPeer(this.#secure, chain);
    const trustedProxy = settings.isTrustedProxy(this.peer);
    // Without a list of proxies, the mode alone decides.
    const mayForward = trustedProxy || settings.isTrustedProxy === isMtlsPeer;
    const clientCert = clientCertHeader(chain.forwardClientCert, verified, mayForward);
    const edit: HeaderEdit = {
      removeHeaders: [FORWARDED_CLIENT_CERT, ...program.ownedHeaders],
      setHeaders: clientCert.element ? [[FORWARDED_CLIENT_CERT, clientCert.element]] : [],
    };
    return { program, edit, trustedProxy, secure: verified !== undefined, clientCert };
  }

  #verifyPeer(secure: TLSSocket, { acceptedPeers, acceptsFederated, minTlsVersion }: Chain): MutualTlsPeer {
    const { own } = this.guard;
    if (!own) throw new Error("this workload's certificate was withdrawn");
    if (minTlsVersion && secure.getProtocol() !== minTlsVersion) throw new Error(`this port needs ${minTlsVersion}`);
    // A new policy alone must not cost each connection a check of signatures.
    const proof = this.#proof;
    const accepted = { acceptedPeers, acceptsFederated };
    if (proof?.own === own && isDeepStrictEqual(proof.accepted, accepted)) return proof.peer;

    if (!this.spiffeId) this.#certificates = takePeerChain(secure);
    const { id, otherNames, notAfter }: VerifiedPeer = own.trust.verifyPeer(this.#certificates, {
      role: 'client',
      accepts:
        acceptedPeers &&
        ((id) =>
          acceptedPeers.length === 0 ||
          acceptedPeers.some(passes, id.toString()) ||
          (acceptsFederated === true && own.trust.hasNamedBundle(id.trustDomain))),
      // Expiry stops new calls. Open ones end with it only by `recheckStreams`, not by whatever else changes.
      now: Math.min(Date.now(), this.notAfter - 1),
    });
    if (!this.spiffeId) {
      this.spiffeId = id;
      this.peer = Object.freeze({ ...this.peer, principal: id.toString(), otherNames: Object.freeze(otherNames) });
    }
    this.notAfter = notAfter.getTime();
    if (this.#drain) this.#watchExpiry();
    // The peer saw our old certificate, and would cut the connection when that root goes.
    if (proof && proof.own.root !== own.root) this.#drain?.();
    const leaf = this.#certificates[0] as X509Certificate;
    const peer = { ownId: own.identity.spiffeId, peerId: id.toString(), leaf, sentChain: () => sentChain(secure) };
    this.#proof = { own, accepted, peer };
    return peer;
  }

  #chain(transport: 'tls' | 'raw'): Chain | undefined {
    const { policy } = this.guard;
    return policy && selectChain(policy.snapshot, { transport, local: this.local, peer: this.peer, sni: this.sni });
  }

  #stand(standing: Standing | undefined): void {
    if (standing?.program !== this.#standing?.program) {
      this.#matcher?.close();
      this.#matcher = undefined;
    }
    this.#standing = standing;
  }

  #setDeadline(ms: number, missed: () => void): void {
    clearTimeout(this.#deadline);
    if (!this.#closed) this.#deadline = setTimeout(missed, this.dismissed ? Math.min(ms, DISMISSAL_MS) : ms);
  }

  #watchIdleness(): void {
    this.#called = false;
    this.#setDeadline(IDLE_MS, () => (this.#called ? this.#watchIdleness() : this.drain()));
  }

  #watchExpiry(): void {
    clearTimeout(this.#expiry);
    const left = this.notAfter - Date.now();
    if (left > LONGEST_TIMER_MS) return;
    this.#expiry = setTimeout(() => this.drain(), Math.max(0, left > 2 * DRAIN_LEAD_MS ? left - DRAIN_LEAD_MS : left));
  }

  #release(): void {
    this.#closed = true;
    clearTimeout(this.#deadline);
    clearTimeout(this.#expiry);
    this.watchdog.stop();
    this.#stand(undefined);
    this.guard.forget(this);
  }
}

function passes(this: string, { kind, text }: PeerMatch): boolean {
  if (kind === 'prefix') return this.startsWith(text);
  if (kind === 'suffix') return this.endsWith(text);
  return kind === 'contains' ? this.includes(text) : this === text;
}

/** As in Envoy, a dual-stack socket's peer is IPv4, and an address has no zone. */
function endpoint(ip: string | undefined, port: number | undefined): Endpoint {
  return Object.freeze({ ip: ip?.replace(/^::ffff:(?=\d+\.)|%.*$/g, ''), port });
}
