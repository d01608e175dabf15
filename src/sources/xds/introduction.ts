import cluster from 'node:cluster';
import { isMainThread } from 'node:worker_threads';
import { quote } from '../../policy/nearest.js';
import type { PolicyContext } from '../policy-source.js';
import type { Node } from './node.js';
import type { Origin } from './origin.js';
import type { XdsSettings } from './settings.js';

/** What istiod calls its cluster unless it is told otherwise. */
const DEFAULT_CLUSTER = 'Kubernetes';

/**
 * istiod pushes a relabelled pod's config only to a node whose `CLUSTER_ID` is right. It finds the pod for a node that
 * sends none, but not for a wrong one, which loses its Services and each policy with a selector. So where the name is
 * not given, the default is tried, and kept only if the listener shows a Service.
 * - `trying`: the default is sent. `right`: it has been shown to be right.
 * - `checking`: it brought no Service, and now none is sent. `wrong`: that brought one. `undecided`: nor did that.
 */
type Guess = 'trying' | 'right' | 'checking' | 'wrong' | 'undecided';

let liveIntroductions = 0;

/** The node that a stream presents, and whether istiod can tell from it which policies select the workload. */
export class Introduction {
  #guess: Guess = 'trying';
  /** The node of the current stream, before the guess is added. */
  #node: Node | undefined;
  #workload = '';
  #isIstiod = false;
  readonly #warned = new Set<string>();

  constructor(
    private readonly settings: XdsSettings,
    private readonly context: PolicyContext,
  ) {
    liveIntroductions++;
  }

  /** For a new stream. */
  node(): Node {
    const node = this.settings.node(this.context.workload);
    this.#node = node;
    this.#workload = this.#describeWorkload();
    if (!this.#isGuessing() || !['trying', 'right'].includes(this.#guess)) return node;
    return { ...node, metadata: { ...node.metadata, CLUSTER_ID: DEFAULT_CLUSTER } };
  }

  /** Whether the current stream was opened with other labels, or another namespace, than the workload now has. */
  isOutdated(): boolean {
    return this.#node !== undefined && this.#workload !== this.#describeWorkload();
  }

  /** Learns from a sidecar's listener. `discard` and `reconnect` ask for a new stream, without or after applying it. */
  review({ server, hasService }: Origin): 'apply' | 'discard' | 'reconnect' {
    this.#isIstiod = server === 'istiod';
    const isGuessing = this.#isIstiod && this.#isGuessing();
    // Outside a pod the Service may be a ServiceEntry, which istiod matches by address whatever the cluster.
    const isProof = isGuessing && hasService && (this.#hasLabels() || this.settings.whereabouts() !== 'unknown');
    if (isGuessing && this.#guess === 'trying') {
      this.#guess = isProof ? 'right' : 'checking';
      if (!isProof) return 'discard';
    } else if (this.#guess === 'checking') {
      this.#guess = isProof ? 'wrong' : 'undecided';
      if (isProof) this.#warnOfCluster();
    } else if (this.#guess === 'undecided' && isProof) {
      this.#guess = 'trying';
      return 'reconnect';
    }
    if (server !== 'meshward') this.#warnOfPod(this.#isIstiod && !hasService);
    if (this.#isIstiod) this.#warnOfRevision();
    return 'apply';
  }

  /** Whether a change to the pod's labels could go unnoticed. istiod pushes it to only one stream of each address. */
  missesRelabelling(): boolean {
    const sharesAddress = cluster.isWorker || !isMainThread || liveIntroductions > 1;
    return this.#isIstiod && (sharesAddress || (this.#isGuessing() && this.#guess !== 'right'));
  }

  close(): void {
    liveIntroductions--;
  }

  #isGuessing(): boolean {
    return !this.settings.bootstrap && this.#node?.metadata?.CLUSTER_ID === undefined;
  }

  #hasLabels(): boolean {
    return Object.keys(this.#node?.metadata?.LABELS ?? {}).length > 0;
  }

  #describeWorkload(): string {
    const { namespace, labels = {} } = this.context.workload;
    return this.settings.bootstrap ? '' : JSON.stringify([namespace, Object.entries(labels).sort()]);
  }

  #warnOfCluster(): void {
    const { labelRefreshMs } = this.settings;
    const delay = labelRefreshMs ? `every ${labelRefreshMs / 1000} s` : 'when the stream reconnects';
    this.#warn(
      `istiod's cluster is not named "${DEFAULT_CLUSTER}", so it reads the pod's labels only ${delay}; ` +
        "set ISTIO_META_CLUSTER_ID to the cluster's name",
    );
  }

  /** Each revision has its own istiod, which leaves out the resources that are labelled for another. */
  #warnOfRevision(): void {
    const { labels, revision = labels?.['istio.io/rev'] ?? 'default' } = this.context.workload;
    if (revision === 'default' || !this.settings.channel.address.startsWith('istiod.')) return;
    this.#warn(
      `the workload's revision is ${quote(revision)}, and its policies come from the default revision's istiod; ` +
        `pass the address of its own, such as istiod-${revision}.istio-system.svc:15012`,
    );
  }

  /** istiod falls back on the node's labels for a pod that it cannot find, and says nothing. */
  #warnOfPod(lacksService: boolean): void {
    if (this.#hasLabels()) return;
    const pod = this.#node?.id.split('~')[2] ?? '';
    const doubt = [
      this.settings.whereabouts() !== 'named' && 'POD_NAME is not set, so the host name stands for it',
      pod.split('.').length > 2 && 'it cannot look up a name with a dot',
      lacksService && 'it knows of no Service for it',
    ].find(Boolean);
    if (!doubt) return;
    this.#warn(
      `istiod may not have found the pod ${quote(pod)}: ${doubt}. If it has not, NO POLICY WITH A SELECTOR APPLIES, ` +
        "STRICT mTLS and DENY included. Set POD_NAME to the pod's name, and pass its labels as workload.labels",
    );
  }

  #warn(message: string): void {
    if (!this.#warned.has(message)) this.context.warn({ message });
    this.#warned.add(message);
  }
}
