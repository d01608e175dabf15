import { EventEmitter } from 'node:events';
import type { Agent as HttpAgent, Server as HttpServer, RequestListener } from 'node:http';
import type { Agent as HttpsAgent } from 'node:https';
import type { AddressInfo, Server as NetServer } from 'node:net';
import type { ChannelCredentials, Server as GrpcServer, ServerOptions as GrpcServerOptions } from '@grpc/grpc-js';
import { createGrpcServer } from '../adapters/grpc.js';
import type { GuardedServer } from '../adapters/guarded-server.js';
import { createHttpServer, type HttpServerOptions } from '../adapters/http.js';
import { Clients } from '../client/clients.js';
import type { ClientOptions, Http2Options } from '../client/index.js';
import { MeshwardError } from '../errors.js';
import type { WardEvents } from '../guard/events.js';
import { Guard } from '../guard/guard.js';
import { Reporter } from '../guard/reporter.js';
import { defaultIdentitySource } from '../identity/default-source.js';
import { checkOptions, invalidOption } from '../identity/options.js';
import type { Endpoint } from '../rules/request.js';
import { defaultPolicySource } from '../sources/xds/default-source.js';
import { parseListenAddress } from './address.js';
import { Feeds } from './feeds.js';
import { globalMeterProvider, type Metrics, startMetrics } from './metrics.js';
import { DEFAULT_START_TIMEOUT_MS, DURATION, settingsOf, type WardOptions } from './options.js';
import { podLabels, withPodWorkload } from './pod-workload.js';
import { checkRuntime } from './runtime.js';
import { listenerStatus, problemAt, statusOf, type WardStatus } from './status.js';

const DEFAULT_GRACE_MS = 5000;
const GRACE = { mustBe: `0 or ${DURATION.mustBe}`, holds: (value: unknown) => value === 0 || DURATION.holds(value) };

/** Does for a process's servers what a sidecar does: mTLS, JWT and authorization, by config that it keeps current. */
export class Ward extends EventEmitter<WardEvents> {
  readonly #guard: Guard;
  readonly #feeds: Feeds;
  readonly #clients: Clients;
  readonly #metrics: Metrics | undefined;
  readonly #startTimeoutMs: number;
  readonly #maxRefusedUpdateAgeMs: number | undefined;
  readonly #servers = new Map<object, GuardedServer>();
  readonly #listeners = new Set<NetServer>();
  /** The servers that `listen` is opening, which hears of their faults itself. */
  readonly #opening = new Set<object>();
  #closing: Promise<void> | undefined;

  /**
   * Resolves once policy and identity are in hand. Rejects at once for a mistake in the options or the policy files,
   * and with `ERR_START_TIMEOUT` when a source gives nothing in time.
   */
  static async start(options: WardOptions = {}): Promise<Ward> {
    const ward = new Ward(options);
    try {
      options.signal?.throwIfAborted();
      await ward.#feeds.open(ward.#startTimeoutMs, options.signal);
    } catch (error) {
      await ward.close();
      throw error;
    }
    return ward;
  }

  private constructor(options: WardOptions) {
    super();
    const settings = settingsOf(options);
    const runtimeWarning = checkRuntime(process.versions, options.identity !== false);
    const { env } = process;
    const workload = withPodWorkload(options.workload ?? {}, env);
    const sources = {
      workload,
      labels: workload.labels === options.workload?.labels ? undefined : podLabels(),
      policy: options.policy ?? defaultPolicySource(env),
      identity: options.identity ?? defaultIdentitySource(env),
      trust: [options.trust ?? []].flat(),
    };
    for (const [name, listener] of Object.entries(options.on ?? {})) {
      if (listener) (this as EventEmitter).on(name, listener);
    }
    const meterProvider = options.meterProvider ?? globalMeterProvider();
    this.#metrics = meterProvider ? startMetrics(meterProvider, () => this.status()) : undefined;
    this.#startTimeoutMs = options.startTimeoutMs ?? DEFAULT_START_TIMEOUT_MS;
    this.#maxRefusedUpdateAgeMs = options.maxRefusedUpdateAgeMs;

    const guard = new Guard(settings, new Reporter(this as EventEmitter, this.#metrics));
    const clientState = () => ({
      identity: guard.own?.identity,
      trust: guard.own?.trust,
      upstreams: guard.policy?.snapshot.upstreams ?? [],
      namespace: workload.namespace ?? env.POD_NAMESPACE,
    });
    this.#guard = guard;
    this.#clients = new Clients(clientState, settings.handshakeTimeoutMs, (message) =>
      guard.reporter.warn({ message }),
    );
    this.#feeds = new Feeds(guard, sources, () => this.#clients.recheck());
    if (runtimeWarning) guard.reporter.warn(runtimeWarning);
  }

  /** A `grpc.Server` of your own copy of grpc-js, to which only allowed calls get. Open its ports with `listen`. */
  grpcServer(options?: GrpcServerOptions): GrpcServer {
    this.#checkOpen();
    const [server, guarded] = createGrpcServer(this.#guard, options);
    this.#servers.set(server, guarded);
    return server;
  }

  /** An `http.Server` that speaks HTTP/1.1 and HTTP/2 on one port. Its listeners get only allowed requests. */
  httpServer(handler?: RequestListener, options?: HttpServerOptions): HttpServer {
    this.#checkOpen();
    const [server, guarded] = createHttpServer(this.#guard, handler, options);
    this.#servers.set(server, guarded);
    // Frameworks call the server's own `listen`.
    return server.on('listening', () => {
      if (!this.#opening.has(server)) this.#adopt(server).catch((error) => this.#guard.reporter.fault(error));
    });
  }

  /** Opens `host:port` for a server of this Ward, and resolves with the port once there is config for it. */
  async listen(server: GrpcServer | HttpServer, address: string): Promise<number> {
    this.#checkOpen();
    const guarded = this.#servers.get(server);
    if (!guarded) throw invalidOption("listen takes a server from this Ward's grpcServer() or httpServer()");
    const options = parseListenAddress(address);
    this.#opening.add(server);
    const listener = await guarded.listen(options).finally(() => this.#opening.delete(server));
    try {
      await this.#adopt(listener);
      this.#checkOpen();
    } catch (error) {
      listener.close();
      throw error;
    }
    return (listener.address() as AddressInfo).port;
  }

  /** For a readiness probe. */
  status(): WardStatus {
    const addresses = [...this.#listeners].filter(({ listening }) => listening).map(addressOf);
    return statusOf(this.#guard, this.#feeds, addresses, this.#closing !== undefined, this.#maxRefusedUpdateAgeMs);
  }

  /** Credentials for a grpc-js client, which present our SVID and check the server's. */
  grpcCredentials(options?: ClientOptions): ChannelCredentials {
    return this.#clients.grpcCredentials(options);
  }

  /** The same for `https:` URLs with `node:https`. */
  httpsAgent(options?: ClientOptions): HttpsAgent {
    return this.#clients.httpsAgent(options);
  }

  /** The same for `http:` URLs with `node:http`: mTLS, unless the mesh says that the service takes plaintext. */
  httpAgent(options?: ClientOptions): HttpAgent {
    return this.#clients.httpAgent(options);
  }

  /** The same as options of `http2.connect`. */
  http2Options(options?: ClientOptions): Http2Options {
    return this.#clients.http2Options(options);
  }

  /** Stops listening, gives calls in and out `graceMs` (default 5,000) to finish, and releases every socket and timer. */
  async close(options: { readonly graceMs?: number | undefined } = {}): Promise<void> {
    checkOptions('close', options, { graceMs: GRACE });
    this.#closing ??= this.#shutDown(options.graceMs ?? DEFAULT_GRACE_MS);
    await this.#closing;
  }

  async #shutDown(graceMs: number): Promise<void> {
    const end = performance.now() + graceMs;
    for (const server of this.#servers.values()) server.drain();
    // Calls that are finishing are still judged by current config, and may still call out.
    await this.#guard.emptied(graceMs);
    for (const server of this.#servers.values()) server.destroy();
    this.#servers.clear();
    await this.#clients.idle(end - performance.now());
    this.#clients.close();
    this.#metrics?.close();
    const sourcesClosed = this.#feeds.close();
    this.#guard.close();
    await sourcesClosed;
  }

  async #adopt(listener: NetServer): Promise<void> {
    this.#listeners.add(listener.once('close', () => this.#listeners.delete(listener)));
    const address = addressOf(listener);
    const { ip, port } = address;
    if (ip !== undefined && port !== undefined) await this.#feeds.cover({ ip, port }, this.#startTimeoutMs);
    this.#checkOpen();
    const message = problemAt(listenerStatus(this.#guard, address), this.#feeds);
    if (message) this.#guard.reporter.warn({ message });
  }

  #checkOpen(): void {
    if (this.#closing) throw new MeshwardError('ERR_CLOSED', 'this Ward is closed');
  }
}

function addressOf(listener: NetServer): Endpoint {
  const address = listener.address();
  return address && typeof address === 'object' ? { ip: address.address, port: address.port } : {};
}
