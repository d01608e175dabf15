import { MeshwardError, messageOf, printable } from '../../errors.js';
import { Backoff } from '../../network/backoff.js';
import type { Task } from '../../watch/subscription-task.js';
import { ApiError, type Cluster, getEvents, getJson, membersOf } from './api.js';
import { ObjectStore } from './object-store.js';

export interface Timing {
  readonly firstRetryMs: number;
  readonly longestRetryMs: number;
  /** A watch that ends sooner than this counts as a failure. */
  readonly steadyMs: number;
  /** The server is asked to end each watch after one to two times this, so that a dead connection shows. */
  readonly watchSeconds: number;
  /** For a whole list, for a watch to open, and for one to end when it should. */
  readonly replyMs: number;
  /** How long a change waits for those that were applied with it. */
  readonly settleMs: number;
}

export const TIMING: Timing = {
  firstRetryMs: 250,
  longestRetryMs: 15_000,
  steadyMs: 5_000,
  watchSeconds: 60,
  replyMs: 30_000,
  settleMs: 100,
};

const RESOURCES = {
  AuthorizationPolicy: 'authorizationpolicies',
  PeerAuthentication: 'peerauthentications',
  RequestAuthentication: 'requestauthentications',
} as const;

export const KINDS = Object.keys(RESOURCES) as (keyof typeof RESOURCES)[];

/** Small enough that parsing a page does not hold up calls. */
const PAGE_SIZE = '250';
const NOT_FOUND = 404;
const GONE = 410;

/** What a collection needs of its owner. */
export interface Owner extends Pick<Task<never>, 'signal' | 'pause' | 'report'> {
  readonly cluster: Cluster;
  readonly timing: Timing;
  /** The collection has news: of a change, or only that it is up to date. */
  heard(hasChanged: boolean): void;
}

/** Follows one kind in one namespace: a list, then watches from where the list left off. */
export class Collection {
  store: ObjectStore;
  readonly #backoff: Backoff;
  #apiVersion = 'v1';
  #resourceVersion = '';
  #listedAt = Number.NEGATIVE_INFINITY;
  #watchedSince: number | undefined;

  constructor(
    private readonly kind: keyof typeof RESOURCES,
    private readonly namespace: string,
    private readonly owner: Owner,
  ) {
    this.store = new ObjectStore(kind, namespace);
    this.#backoff = new Backoff(owner.timing.firstRetryMs, owner.timing.longestRetryMs);
  }

  get isWatching(): boolean {
    return this.#watchedSince !== undefined;
  }

  /** Whether the store holds what had happened by then, on the clock of `performance.now`. */
  isCurrentAt(time: number): boolean {
    return this.isWatching || this.#listedAt > time;
  }

  /** Any fault leads to a new list: a resumed watch does not say when it has caught up. */
  async run(): Promise<void> {
    const { owner } = this;
    while (!owner.signal.aborted) {
      try {
        await this.#limited((signal) => this.#refill(signal));
        do await this.#limited((signal, allow) => this.#watch(signal, allow));
        while (this.#endedSteadily());
        throw new Error('the server ended the watch early');
      } catch (fault) {
        // Proxies cut long connections and servers forget old versions. Only what follows can be a fault.
        const isRoutine = this.#endedSteadily() && (!(fault instanceof ApiError) || fault.status === GONE);
        if (!isRoutine) owner.report(this.#explain(fault));
        await owner.pause(this.#backoff.next() + (fault instanceof ApiError ? fault.retryAfterMs : 0));
      }
    }
  }

  get #path(): string {
    const namespace = encodeURIComponent(this.namespace);
    return `/apis/security.istio.io/${this.#apiVersion}/namespaces/${namespace}/${RESOURCES[this.kind]}`;
  }

  async #refill(signal: AbortSignal): Promise<void> {
    const [old, startedAt] = [this.store, performance.now()];
    this.#apiVersion = 'v1';
    this.store = await this.#list(signal).catch((fault) => {
      if (!(fault instanceof ApiError) || fault.status !== NOT_FOUND) throw fault;
      // Istio before 1.22 serves only this version, which has the same fields.
      this.#apiVersion = 'v1beta1';
      return this.#list(signal);
    });
    this.#listedAt = startedAt;
    this.owner.heard(!this.store.equals(old));
  }

  /** Names no version, so that a server with an old cache cannot bring a deleted policy back. */
  async #list(signal: AbortSignal): Promise<ObjectStore> {
    const store = new ObjectStore(this.kind, this.namespace);
    let token = '';
    do {
      const query = { limit: PAGE_SIZE, ...(token && { continue: token }) };
      const page = membersOf(await getJson(this.owner.cluster, this.#path, query, signal));
      const next = membersOf(page.metadata).continue ?? '';
      // Were any other reply taken for an empty list, every call would be allowed.
      if (page.kind !== `${this.kind}List` || !Array.isArray(page.items) || typeof next !== 'string') {
        throw new Error('the reply is not a list of them');
      }
      if (next && next === token) throw new Error('the server gives the same page again');
      for (const item of page.items) store.put(item);
      this.#resourceVersion = versionOf(page);
      token = next;
    } while (token);
    return store;
  }

  async #watch(signal: AbortSignal, allow: (ms: number) => void): Promise<void> {
    const { cluster, timing } = this.owner;
    const seconds = Math.round(timing.watchSeconds * (1 + Math.random()));
    const from = { resourceVersion: this.#resourceVersion, timeoutSeconds: String(seconds) };
    const events = await getEvents(
      cluster,
      this.#path,
      { watch: 'true', allowWatchBookmarks: 'true', ...from },
      signal,
    );
    allow(seconds * 1000 + timing.replyMs);
    this.#watchedSince = performance.now();
    this.owner.heard(false);
    for await (const event of events) {
      const { type, object } = membersOf(event);
      if (apply(this.store, type, object)) this.owner.heard(true);
      this.#resourceVersion = versionOf(object);
    }
  }

  /** Whether a watch was open for a good while until now. That also starts the delays afresh. */
  #endedSteadily(): boolean {
    const wasSteady =
      performance.now() - (this.#watchedSince ?? Number.POSITIVE_INFINITY) >= this.owner.timing.steadyMs;
    this.#watchedSince = undefined;
    if (wasSteady) this.#backoff.reset();
    return wasSteady;
  }

  /** Stops the work at `close`, or once it overruns. `allow` sets a new time limit. */
  async #limited<Result>(work: (signal: AbortSignal, allow: (ms: number) => void) => Promise<Result>): Promise<Result> {
    this.owner.signal.throwIfAborted();
    const stop = new AbortController();
    const cancel = (): void => stop.abort();
    let timer: NodeJS.Timeout | undefined;
    const allow = (ms: number): void => {
      clearTimeout(timer);
      timer = setTimeout(() => stop.abort(new Error(`the reply did not end within ${ms} ms`)), ms);
    };
    allow(this.owner.timing.replyMs);
    this.owner.signal.addEventListener('abort', cancel);
    try {
      return await work(stop.signal, allow);
    } catch (fault) {
      throw stop.signal.aborted ? stop.signal.reason : fault;
    } finally {
      clearTimeout(timer);
      this.owner.signal.removeEventListener('abort', cancel);
    }
  }

  #explain(cause: unknown): MeshwardError {
    // A fault in the kubeconfig is no one collection's.
    if (cause instanceof MeshwardError && cause.code === 'ERR_OPTION_INVALID') return cause;
    const advice = (cause instanceof ApiError && ADVICE.get(cause.status)) || '';
    const message = `cannot follow ${RESOURCES[this.kind]} in ${this.namespace}: ${messageOf(cause)}${advice}`;
    return new MeshwardError(
      cause instanceof MeshwardError ? cause.code : 'ERR_SOURCE_UNAVAILABLE',
      printable(message),
      { cause },
    );
  }
}

const ADVICE = new Map([
  [401, '; the server does not accept the credentials'],
  [403, '; a Role in that namespace must allow list and watch'],
  [NOT_FOUND, "; are Istio's CustomResourceDefinitions installed?"],
]);

/** Whether the event changed anything. */
function apply(store: ObjectStore, type: unknown, object: unknown): boolean {
  if (type === 'ADDED' || type === 'MODIFIED') return store.put(object);
  if (type === 'DELETED') return store.delete(object);
  if (type === 'BOOKMARK') return false;
  if (type === 'ERROR') throw new ApiError(Number(membersOf(object).code), object);
  throw new Error('the server sent a line that is no watch event');
}

function versionOf(object: unknown): string {
  const { resourceVersion } = membersOf(membersOf(object).metadata);
  if (typeof resourceVersion === 'string' && resourceVersion) return resourceVersion;
  throw new Error('the server sent no resourceVersion');
}
