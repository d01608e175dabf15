import type { Server as TlsServer } from 'node:tls';
import { printable } from '../errors.js';
import type { Identity } from '../identity/identity-source.js';
import { KeyStore } from '../jwt/key-store.js';
import type { Peer } from '../rules/request.js';
import type { SecuritySnapshot } from '../sources/snapshot.js';
import type { TrustBundle } from '../spiffe/bundle.js';
import { rootNamedBy, TrustStore } from '../spiffe/trust-store.js';
import type { GuardedConnection } from './connection.js';
import type { DubboService } from './dubbo-service.js';
import { createTlsEndpoint } from './handshake.js';
import type { CredentialFactory, CustomProvider } from './hooks.js';
import { LoadedPolicy } from './loaded-policy.js';
import type { RefusalShaper } from './refusal.js';
import type { Reporter } from './reporter.js';

export interface GuardSettings {
  readonly providers: ReadonlyMap<string, CustomProvider>;
  readonly credentials: CredentialFactory | undefined;
  readonly shapeRefusal: RefusalShaper | undefined;
  readonly dubboServices: readonly DubboService[];
  readonly providerTimeoutMs: number;
  readonly handshakeTimeoutMs: number;
  readonly recheckStreams: boolean;
  isTrustedProxy(peer: Peer): boolean;
}

/** Our certificate, with what is needed to end TLS by it and to judge peers. */
export interface MeshIdentity {
  readonly identity: Identity;
  readonly trust: TrustStore;
  readonly tls: TlsServer;
  /** Changes when our certificate comes from another root. */
  readonly root: string;
}

/** How long one turn of the event loop may spend on reviewing open connections. */
const REVIEW_SLICE_MS = 2;
const EXPIRY_CHECK_MS = 500;

/** The policy and identity in force, and the connections that they apply to. */
export class Guard {
  policy: LoadedPolicy | undefined;
  own: MeshIdentity | undefined;
  /** Grows with every change. A connection that was admitted in another epoch must be admitted again. */
  epoch = 0;
  readonly connections = new Set<GuardedConnection>();
  readonly #keys: KeyStore;
  readonly #unreviewed = new Set<GuardedConnection>();
  readonly #expiryCheck: NodeJS.Timeout | undefined;
  #review: NodeJS.Immediate | undefined;
  #onEmptied: (() => void) | undefined;

  constructor(
    readonly settings: GuardSettings,
    readonly reporter: Reporter,
  ) {
    this.#keys = new KeyStore({
      onError: (error) => reporter.fault(error),
      onWarning: (warning) => reporter.warn(warning),
      meshIdentity: () => this.own,
    });
    if (settings.recheckStreams) this.#expiryCheck = setInterval(() => this.#reviewAll(), EXPIRY_CHECK_MS).unref();
  }

  /** Swaps the whole snapshot in, or throws and changes nothing. */
  setPolicy(snapshot: SecuritySnapshot): void {
    const previous = this.policy;
    this.policy = new LoadedPolicy(snapshot, this.#keys);
    this.#changed();
    previous?.close();
    this.#warnOfMissingProviders(this.policy, previous);
  }

  /** Throws and changes nothing when these cannot be used. */
  setIdentity(identity: Identity | undefined, bundles: readonly TrustBundle[]): void {
    const trust = new TrustStore(bundles, identity);
    this.own = identity && {
      identity,
      trust,
      tls: createTlsEndpoint(identity, trust),
      root: rootNamedBy(identity.certificateChain),
    };
    this.#changed();
  }

  /** Our certificate, unless it has expired. */
  usableIdentity(): Identity | undefined {
    const identity = this.own?.identity;
    return identity && Date.now() < identity.notAfter.getTime() ? identity : undefined;
  }

  forget(connection: GuardedConnection): void {
    this.connections.delete(connection);
    if (this.connections.size === 0) this.#onEmptied?.();
  }

  /** Resolves when the last connection has closed, or the time is up. */
  async emptied(timeoutMs: number): Promise<void> {
    if (this.connections.size === 0) return;
    let timer: NodeJS.Timeout | undefined;
    await new Promise<void>((resolve) => {
      this.#onEmptied = resolve;
      timer = setTimeout(resolve, timeoutMs);
    });
    clearTimeout(timer);
  }

  close(): void {
    clearInterval(this.#expiryCheck);
    clearImmediate(this.#review);
    this.policy?.close();
    this.policy = undefined;
    this.epoch++;
    this.#keys.close();
  }

  /** Each name is warned of once, for as long as policies go on naming it. */
  #warnOfMissingProviders(policy: LoadedPolicy, previous: LoadedPolicy | undefined): void {
    const { providers } = this.settings;
    for (const name of policy.providers) {
      if (providers.has(name) || previous?.providers.has(name)) continue;
      const registered = providers.size > 0 ? `which has ${[...providers.keys()].join(', ')}` : 'which is empty';
      const message =
        `A CUSTOM policy names the provider "${name}", which is not registered, so the calls that it matches are ` +
        `refused. Add it to the option providers, ${registered}`;
      this.reporter.warn({ message: printable(message) });
    }
  }

  #changed(): void {
    this.epoch++;
    this.#reviewAll();
  }

  /** A call never waits for this: its connection notices the new epoch by itself. It is for the idle ones. */
  #reviewAll(): void {
    for (const connection of this.connections) this.#unreviewed.add(connection);
    this.#review ??= setImmediate(() => this.#reviewSome());
  }

  #reviewSome(): void {
    this.#review = undefined;
    const end = performance.now() + REVIEW_SLICE_MS;
    for (const connection of this.#unreviewed) {
      this.#unreviewed.delete(connection);
      connection.review();
      if (performance.now() > end) {
        this.#review ??= setImmediate(() => this.#reviewSome());
        return;
      }
    }
  }
}
