import { createServer as createHttpServer } from 'node:http';
import { createServer as createHttpsServer } from 'node:https';
import type { Server as NetServer } from 'node:net';
import { createServer as createTlsServer, type Server as TlsServer } from 'node:tls';
import { Server, ServerCredentials } from '@grpc/grpc-js';
import { MeshwardError, messageOf } from '../errors.js';
import { generateKey } from '../pki/keys.js';
import { type PolicyBytes, readPolicyBytes } from '../policy/files.js';
import { type Address, openPort } from './address.js';
import { AdsService } from './ads-service.js';
import { Authority } from './ca/authority.js';
import { CitadelService } from './ca/citadel-service.js';
import { ServerCertificate } from './ca/server-certificate.js';
import { type Config, readConfig, risksOf } from './config/config.js';
import { type ConfigWatch, type Settings, watchConfig } from './config/watch-config.js';
import { Federation } from './federation.js';
import { Listeners } from './listener/listeners.js';
import type { Log } from './log.js';
import { bundlePage, HTTP_LIMITS, statusPage } from './pages.js';
import { Registry } from './registry.js';
import { StateStore } from './state/store.js';

const UPKEEP_MS = 1000;
const HANDSHAKE_TIMEOUT_MS = 10_000;
const DAY_MS = 24 * 3_600_000;
const EXPIRY_NOTICE_MS = 30 * DAY_MS;

const GRPC_LIMITS = {
  'grpc.enable_channelz': 0,
  // Envoy's node, which lists its extensions, is the largest request.
  'grpc.max_receive_message_length': 1 << 20,
  'grpc.max_concurrent_streams': 16,
  'grpc.max_connection_idle_ms': 60_000,
  'grpc.keepalive_time_ms': 30_000,
  'grpc.keepalive_timeout_ms': 10_000,
  // As with istiod, a workload must show a good token again this often.
  'grpc.max_connection_age_ms': 30 * 60_000,
  'grpc.max_connection_age_grace_ms': 10_000,
};

export interface ControlPlaneOptions {
  /** Paths. */
  readonly config: string;
  readonly policies: string;
  readonly state: string;
  readonly listen: Address;
  readonly status: Address;
  readonly bundleEndpoint?: Address | undefined;
  /** The DNS names and IP addresses in its certificate. */
  readonly serverNames: readonly string[];
  readonly log: Log;
}

/** A CA and an xDS server in one process. */
export class ControlPlane {
  /** Each as `host:port`, with the port that it was given. */
  readonly addresses: { grpc?: string; status?: string; bundle?: string } = {};
  readonly #log: Log;
  readonly #grpc = new Server(GRPC_LIMITS);
  readonly #authority: Authority;
  readonly #registry: Registry;
  readonly #federation: Federation;
  readonly #listeners: Listeners;
  readonly #citadel: CitadelService;
  readonly #ads: AdsService;
  /** Closed last to first. */
  readonly #open: { close(): unknown }[];
  #config: Config;
  #configWatch: ConfigWatch | undefined;
  #configError: string | undefined;
  #upkeepError: string | undefined;
  #noticeDueAt = 0;

  static async start(options: ControlPlaneOptions): Promise<ControlPlane> {
    const files = readPolicyBytes([options.config]);
    const config = readConfig(options.config, files);
    const store = await StateStore.open(options.state);
    let plane: ControlPlane | undefined;
    try {
      plane = new ControlPlane(config, store, options.log);
      await plane.#start(options, files);
      return plane;
    } catch (error) {
      await (plane ?? store).close();
      throw error;
    }
  }

  private constructor(config: Config, store: StateStore, log: Log) {
    const authority = new Authority(store, config.mesh.trustDomain, log);
    const [registry, federation] = [new Registry(log), new Federation(log)];
    const listeners = new Listeners(config, log, () => this.#ads.push(), {
      isPending: () => this.#configWatch?.isPending() ?? false,
    });
    const settings = () => this.#config.ca;
    this.#config = config;
    this.#log = log;
    this.#authority = authority;
    this.#registry = registry;
    this.#federation = federation;
    this.#listeners = listeners;
    this.#citadel = new CitadelService(this.#grpc, { authority, registry, federation, log, settings });
    this.#ads = new AdsService(this.#grpc, { registry, log, listenerOf: (entry) => listeners.of(entry) });
    this.#open = [store, registry, federation, listeners, { close: () => this.#grpc.forceShutdown() }];
  }

  status(): object {
    const { trustDomain, signers, current } = this.#authority;
    return {
      trustDomain,
      config: { error: this.#configError },
      policies: this.#listeners.status(),
      signers: signers.map((signer) => ({
        fingerprint: signer.certificate.fingerprint256,
        signing: signer === current,
        signsFrom: new Date(signer.stored.signsFrom),
        notAfter: new Date(signer.notAfter),
      })),
      federation: this.#federation.status(),
      workloads: this.#ads.status(),
      certificates: this.#citadel.status(),
    };
  }

  async close(): Promise<void> {
    for (const part of this.#open.splice(0).reverse()) await part.close();
  }

  async #start(options: ControlPlaneOptions, configFiles: readonly PolicyBytes[]): Promise<void> {
    const authority = this.#authority;
    await this.#listeners.follow(options.policies);
    authority.apply(await authority.plan(this.#config.ca));
    for (const message of risksOf(this.#config)) this.#log.warn({ message });
    this.#registry.configure(this.#config);
    this.#federation.configure(this.#config.federation);
    await this.#federation.settled();

    const certificate = new ServerCertificate(authority, await generateKey('p256'), options.serverNames);
    const tls = { ...certificate.renew(), handshakeTimeout: HANDSHAKE_TIMEOUT_MS };
    // TLS ends here and not in gRPC, so that the certificate can change under an open port.
    const injector = this.#grpc.createConnectionInjector(ServerCredentials.createInsecure());
    const grpc = createTlsServer({ ...tls, ALPNProtocols: ['h2'], noDelay: true }, (socket) =>
      injector.injectConnection(socket.on('error', () => socket.destroy())),
    );
    const bundle = createHttpsServer({ ...tls, ...HTTP_LIMITS }, bundlePage(authority));
    grpc.on('tlsClientError', (_error, socket) => socket.destroy());
    await this.#listen(
      'status',
      createHttpServer(
        HTTP_LIMITS,
        statusPage(() => this.status()),
      ),
      options.status,
    );
    if (options.bundleEndpoint) await this.#listen('bundle', bundle, options.bundleEndpoint);
    await this.#listen('grpc', grpc, options.listen);

    const timer = setInterval(() => this.#keepUp(certificate, [grpc, bundle]), UPKEEP_MS);
    const error = (fault: Error): void => {
      this.#configError = fault.message;
      this.#log.error('the config edit is refused', fault);
    };
    const atStart = { files: configFiles, config: this.#config };
    const update = (settings: Settings): void => this.#configure(settings);
    this.#configWatch = watchConfig(options.config, atStart, authority, { update, error });
    this.#open.push({ close: () => clearInterval(timer) }, this.#configWatch);
  }

  async #listen(name: keyof ControlPlane['addresses'], server: NetServer, address: Address): Promise<void> {
    const port = await openPort(server, address, (fault) => this.#log.warnOfCaller(fault.message));
    this.#open.push(port);
    this.addresses[name] = port.address;
  }

  #configure({ config, ca }: Settings): void {
    if (config.mesh.trustDomain !== this.#authority.trustDomain) {
      throw new MeshwardError('ERR_OPTION_INVALID', 'another trust domain needs a state folder of its own');
    }
    this.#authority.apply(ca);
    this.#configError = undefined;
    if (JSON.stringify(config) === JSON.stringify(this.#config)) return;
    const told = new Set(risksOf(this.#config));
    for (const message of risksOf(config)) if (!told.has(message)) this.#log.warn({ message });
    this.#config = config;
    this.#log.info(`the config is in force; entries: ${config.entries.length}`);
    if (this.#registry.configure(config)) this.#ads.dismissAll('the issuers have changed');
    this.#federation.configure(config.federation);
    this.#listeners.configure(config);
    this.#ads.push();
  }

  #keepUp(certificate: ServerCertificate, servers: readonly TlsServer[]): void {
    void this.#listeners.rediscoverKeys();
    const notAfter = Math.max(...this.#authority.signers.map((signer) => signer.notAfter));
    if (notAfter - Date.now() < EXPIRY_NOTICE_MS && Date.now() >= this.#noticeDueAt) {
      this.#noticeDueAt = Date.now() + DAY_MS;
      this.#log.warn({ message: `the signing certificate expires at ${new Date(notAfter).toISOString()}; rotate it` });
    }
    try {
      try {
        this.#authority.keepUp();
      } finally {
        // A full disk must not let our own certificate expire.
        const renewed = certificate.isDue() && certificate.renew();
        if (renewed) for (const server of servers) server.setSecureContext(renewed);
      }
      this.#upkeepError = undefined;
    } catch (thrown) {
      if (messageOf(thrown) !== this.#upkeepError) this.#log.error('the CA', thrown);
      this.#upkeepError = messageOf(thrown);
    }
  }
}
