import { type Diagnostic, MeshwardError, messageOf, printable } from '../../errors.js';
import { quote } from '../../policy/nearest.js';
import type { Warn } from '../../policy/problems.js';
import { parseSocketIp } from '../../rules/ip.js';
import { PATH_STEPS } from '../../rules/tree.js';
import { ADS_METHOD, DiscoveryStream, type ResourceHandler } from '../../xds/discovery-stream.js';
import { resourceName } from '../../xds/proto-json.js';
import type { PolicyContext, PolicySubscriber, PolicySubscription } from '../policy-source.js';
import { assemble, type Binding } from './assemble.js';
import { type ClusterSet, ClusterSetBuilder } from './cluster-set.js';
import { EndpointModes, LOAD_ASSIGNMENT } from './endpoint-modes.js';
import { describeGaps } from './gaps.js';
import { Introduction } from './introduction.js';
import { KeyClusterWait } from './key-cluster-wait.js';
import { KeyClusters, keyClusterNames } from './key-clusters.js';
import { buildsOf, ListenerBuilder, type Listeners, type Resources } from './listener-builder.js';
import { CLUSTER, LISTENER, ROUTE_CONFIGURATION } from './messages.js';
import { refuse } from './refuse.js';
import type { XdsSettings } from './settings.js';

const SIDECAR_LISTENER = 'virtualInbound';
/** A response may answer an earlier request than the last, so what it lacks is not reported at once. */
const PATIENCE_MS = 300;
const RECONNECT_PATIENCE_MS = 10_000;
const MAX_REMEMBERED_WARNINGS = 1000;
const EVICTION_ADVICE =
  'istio-agent serves one stream at a time, and ends it when another opens, so this pod may have several Wards, ' +
  "cluster workers or xDS clients. Run only one, or give each Ward istiod's own address, with a token and its root";

/** What the server has sent and we have accepted. */
interface State {
  readonly listeners: Listeners;
  readonly routes: Resources;
  readonly clusters?: ClusterSet | undefined;
  /** The last version of each cluster that a key set is fetched through. A deletion must not cost it its TLS. */
  readonly keyClusters: Resources;
}

/** Follows one ADS stream, and turns what it brings into snapshots. An update takes effect whole, or not at all. */
export class XdsWatch implements PolicySubscription {
  readonly #stream: DiscoveryStream;
  readonly #introduction: Introduction;
  readonly #listenerBuilder: ListenerBuilder;
  readonly #clusterBuilder: ClusterSetBuilder;
  readonly #keyClusterWait = new KeyClusterWait(() => this.#deliverAgain());
  readonly #endpoints = new EndpointModes(() => this.#deliverAgain());
  readonly #bindings: Binding[] = [];
  readonly #waiting = new Set<{ readonly name: string; resolve(): void; reject(error: Error): void }>();
  readonly #warned = new Set<string>();
  readonly #labelRefresh: NodeJS.Timeout | undefined;
  #state: State = { listeners: new Map(), routes: new Map(), keyClusters: new Map() };
  /** The digest of the snapshot in force. */
  #delivered: string | undefined;
  /** The listeners of the last accepted response. */
  #sent: ReadonlySet<string> = new Set();
  /** Counts the streams that we opened in place of a working one. */
  #reconnects = 0;
  /** Since the last of those no listener has come, so the one in hand may be for other labels. */
  #awaitsListener = false;
  #keyWarnings: ReadonlySet<string> = new Set();
  /** The gaps that the subscriber was last told of, unless another fault has come since. */
  #gaps = '';
  #gapTimer: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(
    private readonly settings: XdsSettings,
    private readonly context: PolicyContext,
    private readonly subscriber: PolicySubscriber,
  ) {
    const { channel, bootstrap, clusters, ignoredFilters, labelRefreshMs } = settings;
    const hasToken = channel.token !== undefined || channel.tokenFile !== undefined;
    // istiod tells only sidecars the mesh's normalisation.
    const pathSteps = bootstrap && PATH_STEPS[context.workload.pathNormalization ?? 'BASE'];
    const providers = context.providers ?? [];
    this.#listenerBuilder = new ListenerBuilder({
      ignoredFilters,
      pathSteps,
      providers,
      proxyless: Boolean(bootstrap),
    });
    this.#clusterBuilder = new ClusterSetBuilder(clusters.length > 0);
    this.#introduction = new Introduction(settings, context);
    this.#stream = new DiscoveryStream({
      // A certificate from another CA than the server's would fail a handshake that the token alone passes.
      channel: hasToken ? channel : { ...channel, certificate: () => context.certificate() },
      method: ADS_METHOD,
      node: () => this.#introduction.node(),
      evictionAdvice: EVICTION_ADVICE,
      onError: (error) => {
        this.#gaps = '';
        subscriber.error(error);
      },
      onSound: () => this.#reportRecovery(),
    });
    // Asked for first and so answered first, the clusters are in the first snapshot.
    this.#subscribe(CLUSTER, clusters, this.#onClusters);
    if (!bootstrap) this.#bind({ name: SIDECAR_LISTENER });
    // No address is known yet, so the first snapshot serves nothing.
    else if (clusters.length === 0) queueMicrotask(() => this.#deliverAgain());
    if (!bootstrap && labelRefreshMs > 0) {
      // With jitter, so that the pods of one rollout do not reconnect in step.
      this.#labelRefresh = setInterval(() => this.#refreshLabels(), labelRefreshMs * (0.9 + 0.1 * Math.random()));
    }
  }

  async cover(address: { readonly ip: string; readonly port: number }): Promise<void> {
    if (this.#closed) throw closedError();
    const name = this.settings.bootstrap?.listenerName(address);
    if (name === undefined) return;
    const bytes = parseSocketIp(address.ip);
    const ip = bytes?.some(Boolean) ? { address: bytes, prefixLength: bytes.length * 8 } : undefined;
    const binding = { name, address: { port: address.port, ip } };
    if (!this.#bindings.some((other) => JSON.stringify(other) === JSON.stringify(binding))) this.#bind(binding);
    await new Promise<void>((resolve, reject) => {
      this.#waiting.add({ name, resolve, reject });
      // A template without %s gives every address the same listener.
      if (this.#state.listeners.get(name)?.serving) this.#commit(this.#state);
    });
  }

  /** istiod reads a node's labels only when its stream opens, and pushes a pod's to at most one stream. */
  workloadChanged(): void {
    if (this.#closed) return;
    if (this.#introduction.isOutdated()) this.#reconnect();
    const { fault } = this.#stream;
    if (fault) this.subscriber.error(fault);
    else if (this.#gaps && !this.#awaitsListener && this.#findGaps()) this.#reportGaps({ again: true });
    // Otherwise what is awaited gives the answer.
    else this.#reportRecovery();
  }

  async close(): Promise<void> {
    if (!this.#closed) this.#introduction.close();
    this.#closed = true;
    this.#stream.close();
    this.#keyClusterWait.stop();
    this.#endpoints.stop();
    clearTimeout(this.#gapTimer);
    clearInterval(this.#labelRefresh);
    for (const { reject } of this.#waiting) reject(closedError());
    this.#waiting.clear();
    await Promise.all([this.#listenerBuilder.close(), this.#clusterBuilder.close()]);
  }

  #subscribe(type: string, names: readonly string[] | 'all', handler: ResourceHandler): void {
    this.#stream.subscribe(type, names, async (resources, keeps) => {
      try {
        await handler(resources, keeps);
      } catch (error) {
        // A compile that ran out of memory is a refused update too, and no outage.
        if (!(error instanceof MeshwardError) || error.code !== 'ERR_SOURCE_UNAVAILABLE') throw error;
        throw new MeshwardError('ERR_POLICY_INVALID', error.message, { cause: error });
      }
    });
  }

  #bind(binding: Binding): void {
    this.#bindings.push(binding);
    this.#subscribe(LISTENER, this.settings.bootstrap ? [...this.#listenerNames()] : 'all', this.#onListeners);
  }

  #listenerNames(): Set<string> {
    return new Set(this.#bindings.map(({ name }) => name));
  }

  #refreshLabels(): void {
    if (!this.#awaitsListener && this.#introduction.missesRelabelling()) this.#reconnect();
  }

  #reconnect(): void {
    this.#reconnects++;
    this.#awaitsListener = true;
    this.#stream.restart();
    this.#checkGapsIn(RECONNECT_PATIENCE_MS);
  }

  readonly #onListeners: ResourceHandler = async (resources, keeps) => {
    this.#awaitsListener = false;
    const reconnects = this.#reconnects;
    const picked = pick(resources, this.#listenerNames());
    const sent = new Set([...picked.keys(), ...[...this.#sent].filter(keeps)]);
    const kept = [...this.#latestListeners()].filter(
      ([name]) => sent.has(name) || !this.settings.bootstrap?.obeysDeletion,
    );
    let verdict: ReturnType<Introduction['review']> | undefined;
    // An empty response may be an expiry, which mends nothing that was refused.
    await this.#update(resources.length > 0 ? LISTENER : undefined, async (warn) => {
      const state = await this.#rebuild(new Map([...kept, ...picked]), this.#state.routes, warn);
      if (reconnects !== this.#reconnects) return undefined;
      const origin =
        !this.settings.bootstrap && picked.size > 0 && state.listeners.get(SIDECAR_LISTENER)?.latest.origin;
      verdict = origin ? this.#introduction.review(origin) : 'apply';
      return verdict === 'discard' ? undefined : state;
    });
    if (verdict && verdict !== 'discard') this.#sent = sent;
    if (verdict && verdict !== 'apply') this.#reconnect();
  };

  /** Unlike listeners, routes that a response leaves out are not deleted. */
  readonly #onRoutes: ResourceHandler = (resources) => {
    const routes = new Map([...this.#state.routes, ...pick(resources, routeNamesOf(this.#state.listeners))]);
    return this.#update(resources.length > 0 ? ROUTE_CONFIGURATION : undefined, (warn) =>
      this.#rebuild(this.#latestListeners(), routes, warn),
    );
  };

  readonly #onClusters: ResourceHandler = (resources, keeps) =>
    this.#update(resources.length > 0 ? CLUSTER : undefined, async (warn) => {
      const clusters = await this.#clusterBuilder.build(resources, keeps, this.#state.clusters, warn);
      return { ...this.#state, clusters };
    });

  readonly #onEndpoints: ResourceHandler = (resources) =>
    this.#update(LOAD_ASSIGNMENT, async () => ((await this.#endpoints.take(resources)) ? this.#state : undefined));

  #latestListeners(): Resources {
    return new Map([...this.#state.listeners].map(([name, { latest }]) => [name, latest.bytes]));
  }

  async #rebuild(wanted: Resources, routes: Resources, warn: Warn): Promise<State> {
    const listeners = await this.#listenerBuilder.build(wanted, routes, this.#state.listeners, warn);
    const names = routeNamesOf(listeners);
    return { ...this.#state, listeners, routes: new Map([...routes].filter(([name]) => names.has(name))) };
  }

  /** Warnings are passed on only for an update that is accepted, and repeated only if it changes something. */
  async #update(type: string | undefined, next: (warn: Warn) => Promise<State | undefined>): Promise<void> {
    const warnings: Diagnostic[] = [];
    const state = await next((warning) => warnings.push(warning));
    if (!state || this.#closed) return;
    const before = this.#delivered;
    this.#commit(state, type);
    this.#askForDependencies();
    const isChange = before === undefined || before !== this.#delivered;
    if (this.#warned.size > MAX_REMEMBERED_WARNINGS) this.#warned.clear();
    for (const warning of warnings) {
      if (isChange || !this.#warned.has(warning.message)) this.context.warn(warning);
      this.#warned.add(warning.message);
    }
  }

  #askForDependencies(): void {
    const { listeners } = this.#state;
    const { clusters } = this.settings;
    this.#subscribe(ROUTE_CONFIGURATION, [...routeNamesOf(listeners)].sort(), this.#onRoutes);
    this.#subscribe(LOAD_ASSIGNMENT, this.#endpoints.follow(this.#state.clusters), this.#onEndpoints);
    const forKeys = keyClusterNames(listeners);
    // The last names stay asked for, as a request without any would be one for all.
    if (clusters !== 'all' && forKeys.length > 0) {
      this.#subscribe(CLUSTER, [...new Set([...clusters, ...forKeys])], this.#onClusters);
    }
  }

  /**
   * Throws, and keeps the state as it was, if the subscriber refuses the snapshot.
   * `type` is that of the response being accepted, which ends any refusal of its own type.
   */
  #commit(next: State, type?: string): void {
    if (this.#closed) return;
    const state = this.#withKeyClusters(next);
    const canServe = this.settings.bootstrap || state.listeners.get(SIDECAR_LISTENER)?.serving;
    const delivers = canServe && !this.#isHolding() && !this.#endpoints.holds(state.clusters);
    if (delivers) this.#deliver(state, type);
    const hasNewListeners = state.listeners !== this.#state.listeners;
    this.#state = state;
    if (hasNewListeners && !this.#awaitsListener) this.#checkGapsIn(PATIENCE_MS);
    for (const waiter of delivers ? this.#waiting : []) {
      if (state.listeners.get(waiter.name)?.serving && this.#waiting.delete(waiter)) waiter.resolve();
    }
  }

  #deliver(state: State, type: string | undefined): void {
    const refused = this.#stream.refusedTypes().filter((other) => other !== type);
    const clusters = this.#endpoints.apply(state.clusters);
    const keys = new KeyClusters(
      state.keyClusters,
      clusters?.upstreams ?? [],
      !!clusters && !refused.includes(CLUSTER),
    );
    const { snapshot, digest } = assemble(this.#bindings, state.listeners, clusters, keys);
    const partial = refused.length > 0 || (type !== LISTENER && this.#gaps !== '' && this.#findGaps() !== '');
    if (digest !== this.#delivered) this.subscriber.update(snapshot, { partial });
    this.#delivered = digest;
    for (const message of keys.warnings) if (!this.#keyWarnings.has(message)) this.context.warn({ message });
    this.#keyWarnings = keys.warnings;
  }

  #withKeyClusters(state: State): State {
    const keyClusters = new Map<string, Uint8Array>();
    const missing: string[] = [];
    for (const name of keyClusterNames(state.listeners)) {
      const bytes = state.clusters?.resources.get(name) ?? state.keyClusters.get(name);
      if (bytes) keyClusters.set(name, bytes);
      else missing.push(name);
    }
    this.#keyClusterWait.expect(missing);
    return { ...state, keyClusters };
  }

  #isHolding(): boolean {
    return this.#awaitsListener || this.#keyClusterWait.isRunning;
  }

  #deliverAgain(): void {
    try {
      const { fault } = this.#stream;
      this.#commit(this.#state);
      // An update ends an outage in the subscriber's eyes, and this one did not come from the server.
      if (fault && this.#stream.refusedTypes().length === 0) this.subscriber.error(fault);
      else this.#reportRecovery();
    } catch (thrown) {
      this.subscriber.error(thrown instanceof Error ? thrown : new Error(messageOf(thrown)));
    }
  }

  #reportRecovery(): void {
    if (this.#closed || this.#delivered === undefined || this.#isHolding()) return;
    if (!this.#stream.fault && !this.#findGaps()) this.subscriber.recovered?.();
  }

  #findGaps(): string {
    if (this.#awaitsListener) return "has sent no listener since it was asked to read the workload's labels again";
    return describeGaps(this.#listenerNames(), this.#state.listeners, this.#sent, Boolean(this.settings.bootstrap));
  }

  #checkGapsIn(delayMs: number): void {
    clearTimeout(this.#gapTimer);
    if (!this.#closed) this.#gapTimer = setTimeout(() => this.#reportGaps(), delayMs);
  }

  /** A refusal or an outage says more than the gap that it leaves. */
  #reportGaps({ again = false } = {}): void {
    const text = this.#findGaps();
    if (text && this.#stream.fault) {
      this.#checkGapsIn(RECONNECT_PATIENCE_MS);
      return;
    }
    if (text && (again || text !== this.#gaps)) {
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
