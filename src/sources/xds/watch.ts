import { type Diagnostic, MeshwardError, messageOf, printable } from '../../errors.js';
import { quote } from '../../policy/nearest.js';
import type { Warn } from '../../policy/problems.js';
import { parseSocketIp } from '../../rules/ip.js';
import { PATH_STEPS } from '../../rules/tree.js';
import type { Subscriber } from '../../watch/subscription.js';
import { ADS_METHOD, DiscoveryStream } from '../../xds/discovery-stream.js';
import { resourceName } from '../../xds/proto-json.js';
import type { PolicyContext, PolicySubscription } from '../policy-source.js';
import type { SecuritySnapshot } from '../snapshot.js';
import { JobWorker } from '../worker.js';
import { assemble, type Binding } from './assemble.js';
import { job as clusterJob, type Upstreams } from './cluster-job.js';
import { digest } from './digest.js';
import { buildsOf, ListenerBuilder, type Listeners, type Resources } from './listener-builder.js';
import { CLUSTER, LISTENER, ROUTE_CONFIGURATION } from './messages.js';
import { refuse } from './refuse.js';
import type { XdsSettings } from './settings.js';

const SIDECAR_LISTENER = 'virtualInbound';
/** A response may answer an earlier request than the last, so what it lacks is not reported at once. */
const PATIENCE_MS = 300;

/** What the server has sent and we have accepted. */
interface State {
  readonly listeners: Listeners;
  readonly routes: Resources;
  readonly clusters?: (Upstreams & { readonly wireDigest: string }) | undefined;
}

/** Follows one ADS stream, and turns what it brings into snapshots. An update takes effect whole, or not at all. */
export class XdsWatch implements PolicySubscription {
  readonly #stream: DiscoveryStream;
  readonly #builder: ListenerBuilder;
  readonly #clusterWorker = new JobWorker(clusterJob);
  readonly #bindings: Binding[] = [];
  readonly #waiting = new Set<{ readonly name: string; resolve(): void; reject(error: Error): void }>();
  #state: State = { listeners: new Map(), routes: new Map() };
  /** The digest of the snapshot in force. */
  #delivered: string | undefined;
  /** The listeners of the last accepted response. */
  #sent: ReadonlySet<string> = new Set();
  #gaps = '';
  #gapTimer: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(
    private readonly settings: XdsSettings,
    private readonly context: PolicyContext,
    private readonly subscriber: Subscriber<SecuritySnapshot>,
  ) {
    const { channel, bootstrap, clusters, ignoredFilters } = settings;
    const hasToken = channel.token !== undefined || channel.tokenFile !== undefined;
    // istiod tells only sidecars the mesh's normalisation.
    const pathSteps = bootstrap && PATH_STEPS[context.workload.pathNormalization ?? 'BASE'];
    this.#builder = new ListenerBuilder({ ignoredFilters, pathSteps });
    this.#stream = new DiscoveryStream({
      // A certificate from another CA than the server's would fail a handshake that the token alone passes.
      channel: hasToken ? channel : { ...channel, certificate: () => context.certificate() },
      method: ADS_METHOD,
      node: () => settings.node(context.workload),
      onError: (error) => subscriber.error(error),
      onSound: () => {
        if (this.#delivered !== undefined && !this.#findGaps()) subscriber.recovered?.();
      },
    });
    // Asked for first and so answered first, the clusters are in the first snapshot.
    this.#stream.subscribe(CLUSTER, clusters, (resources) => this.#onClusters(resources));
    if (!bootstrap) this.#bind({ name: SIDECAR_LISTENER });
    // No address is known yet, so the first snapshot serves nothing.
    else if (clusters.length === 0) queueMicrotask(() => this.#deliverAgain());
  }

  async cover(address: { readonly ip: string; readonly port: number }): Promise<void> {
    if (this.#closed) throw closedError();
    const name = this.settings.bootstrap?.listenerName(address);
    if (name === undefined) return;
    const bytes = parseSocketIp(address.ip);
    const ip = bytes?.some(Boolean) ? { address: bytes, prefixLength: bytes.length * 8 } : undefined;
    const binding = { name, address: { port: address.port, ip } };
    if (!this.#bindings.some((other) => JSON.stringify(other) === JSON.stringify(binding))) this.#bind(binding);
    // A template without %s gives every address the same listener.
    if (this.#state.listeners.get(name)?.serving) return this.#commit(this.#state);
    await new Promise<void>((resolve, reject) => this.#waiting.add({ name, resolve, reject }));
  }

  async close(): Promise<void> {
    this.#closed = true;
    this.#stream.close();
    clearTimeout(this.#gapTimer);
    for (const { reject } of this.#waiting) reject(closedError());
    this.#waiting.clear();
    await Promise.all([this.#builder.close(), this.#clusterWorker.close()]);
  }

  #bind(binding: Binding): void {
    this.#bindings.push(binding);
    const names = this.settings.bootstrap ? [...this.#listenerNames()] : 'all';
    this.#stream.subscribe(LISTENER, names, (resources) => this.#onListeners(resources));
  }

  #listenerNames(): Set<string> {
    return new Set(this.#bindings.map(({ name }) => name));
  }

  async #onListeners(resources: readonly Uint8Array[]): Promise<void> {
    const sent = pick(resources, this.#listenerNames());
    const kept = this.settings.bootstrap?.obeysDeletion ? [] : this.#latestListeners();
    await this.#rebuild(new Map([...kept, ...sent]), this.#state.routes);
    this.#sent = new Set(sent.keys());
  }

  /** Unlike listeners, routes that a response leaves out are not deleted. */
  #onRoutes(resources: readonly Uint8Array[]): Promise<void> {
    const { listeners, routes } = this.#state;
    return this.#rebuild(this.#latestListeners(), new Map([...routes, ...pick(resources, routeNamesOf(listeners))]));
  }

  async #onClusters(resources: readonly Uint8Array[]): Promise<void> {
    const wireDigest = digest(resources);
    if (wireDigest === this.#state.clusters?.wireDigest) return;
    await this.#update(async (warn) => {
      const clusters = await this.#clusterWorker.run(resources, warn);
      return { ...this.#state, clusters: { ...clusters, wireDigest } };
    });
  }

  #latestListeners(): Resources {
    return new Map([...this.#state.listeners].map(([name, { latest }]) => [name, latest.bytes]));
  }

  async #rebuild(wanted: Resources, routes: Resources): Promise<void> {
    await this.#update(async (warn) => {
      const listeners = await this.#builder.build(wanted, routes, this.#state.listeners, warn);
      const names = routeNamesOf(listeners);
      return { ...this.#state, listeners, routes: new Map([...routes].filter(([name]) => names.has(name))) };
    });
    const names = [...routeNamesOf(this.#state.listeners)].sort();
    this.#stream.subscribe(ROUTE_CONFIGURATION, names, (resources) => this.#onRoutes(resources));
    clearTimeout(this.#gapTimer);
    if (!this.#closed) this.#gapTimer = setTimeout(() => this.#reportGaps(), PATIENCE_MS);
  }

  /** Warnings are passed on only for an update that is accepted and changes something. */
  async #update(next: (warn: Warn) => Promise<State>): Promise<void> {
    const warnings: Diagnostic[] = [];
    const state = await next((warning) => warnings.push(warning));
    const before = this.#delivered;
    this.#commit(state);
    if (this.#closed || (before !== undefined && before === this.#delivered)) return;
    for (const warning of warnings) this.context.warn(warning);
  }

  /** Throws, and keeps the state as it was, if the subscriber refuses the snapshot. */
  #commit(state: State): void {
    if (this.#closed) return;
    if (this.settings.bootstrap || state.listeners.get(SIDECAR_LISTENER)?.serving) {
      const { snapshot, digest } = assemble(this.#bindings, state.listeners, state.clusters);
      if (digest !== this.#delivered) this.subscriber.update(snapshot);
      this.#delivered = digest;
    }
    this.#state = state;
    for (const waiter of this.#waiting) {
      if (state.listeners.get(waiter.name)?.serving && this.#waiting.delete(waiter)) waiter.resolve();
    }
  }

  #deliverAgain(): void {
    try {
      this.#commit(this.#state);
    } catch (thrown) {
      this.subscriber.error(thrown instanceof Error ? thrown : new Error(messageOf(thrown)));
    }
  }

  /** What the server should have sent and has not. */
  #findGaps(): string {
    const gaps = [...this.#listenerNames()].flatMap((name) => {
      const { latest, serving } = this.#state.listeners.get(name) ?? {};
      if (latest && this.#sent.has(name)) {
        return [...latest.routes].flatMap(([routes, bytes]) =>
          bytes ? [] : [`sent no routes named ${quote(routes)} yet`],
        );
      }
      if (serving) return [`no longer sends the listener ${quote(name)}, whose last version stays in force`];
      const hint = this.settings.bootstrap ? '; istiod has one only for a port that a service targets' : '';
      return [`sent no listener named ${quote(name)}${hint}`];
    });
    return gaps.join(', and ');
  }

  #reportGaps(): void {
    const text = this.#findGaps();
    if (text && text !== this.#gaps) {
      const message = printable(`${this.settings.channel.address} ${text}`);
      this.subscriber.error(new MeshwardError('ERR_SOURCE_UNAVAILABLE', message));
    }
    this.#gaps = text;
  }
}

/** Copies, as a view would keep the whole response alive, and take all of it to the other thread. */
function pick(resources: readonly Uint8Array[], names: ReadonlySet<string>): Resources {
  const picked = new Map<string, Uint8Array>();
  for (const bytes of resources) {
    const name = resourceName(bytes);
    if (picked.has(name)) refuse(`the response holds ${quote(name)} twice`);
    if (names.has(name)) picked.set(name, new Uint8Array(bytes));
  }
  return picked;
}

function routeNamesOf(listeners: Listeners): Set<string> {
  return new Set(buildsOf(listeners).flatMap(({ routes }) => [...routes.keys()]));
}

function closedError(): MeshwardError {
  return new MeshwardError('ERR_CLOSED', 'the policy source is closed');
}
