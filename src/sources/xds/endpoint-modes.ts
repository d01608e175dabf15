// Under auto-mTLS istiod chooses for each endpoint. It leaves `tlsMode` out for a pod without that label, and for a
// port whose PeerAuthentication is DISABLE.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { quote } from '../../policy/nearest.js';
import { MessageDecoder, resourceName } from '../../xds/proto-json.js';
import type { Upstream } from '../snapshot.js';
import { socketFor } from './cluster.js';
import type { Upstreams } from './cluster-job.js';
import { digest } from './digest.js';
import type { Cluster, LoadAssignment, Metadata } from './messages.js';
import { within } from './refuse.js';

export const LOAD_ASSIGNMENT = 'envoy.config.endpoint.v3.ClusterLoadAssignment';

/** An auto-mTLS cluster whose endpoints come by EDS. */
export interface EdsCluster {
  /** Its place among the upstreams. */
  readonly upstream: number;
  readonly edsName: string;
  readonly sockets: SocketChoice;
}

/** A cluster's matches, with a socket only where it is TLS. */
export type SocketChoice = Pick<Cluster, 'transportSocket' | 'transportSocketMatches'>;

type Plaintext = Upstream['plaintextEndpoints'];

const SOCKET_MATCH = 'envoy.transport_socket_match';
/** How long the first snapshot waits for endpoints, so that the first calls go out the right way. */
const PATIENCE_MS = 1000;
/** How long one turn of the event loop may spend on decoding. */
const SLICE_MS = 2;

export function plaintextEndpointsOf(sockets: SocketChoice, { endpoints = [] }: LoadAssignment): Plaintext {
  const all = endpoints.flatMap(({ lbEndpoints = [], metadata: ofLocality }) =>
    lbEndpoints.map(({ endpoint, metadata }) => ({
      address: endpoint?.address?.socketAddress,
      // A sidecar reaches an ambient workload through a tunnel, and not in plaintext.
      isPlaintext: !matchOf(ofLocality) && !matchOf(metadata)?.tunnel && !socketFor(sockets, metadata),
    })),
  );
  const plaintext = all.filter(({ isPlaintext }) => isPlaintext);
  if (plaintext.length === 0) return undefined;
  if (plaintext.length === all.length) return 'all';
  return plaintext.flatMap(({ address }) => (address ? `${address.address}:${address.portValue}` : [])).sort();
}

function matchOf(metadata: Metadata | undefined): Readonly<Record<string, unknown>> | undefined {
  return metadata?.filterMetadata?.[SOCKET_MATCH];
}

/** Keeps which endpoints of each auto-mTLS cluster take plaintext, and no more, so most changes of pods change nothing. */
export class EndpointModes {
  #clusters: readonly EdsCluster[] = [];
  /** By EDS name and socket choice, as a verdict holds only for the matches that gave it. */
  #plaintext = new Map<string, Plaintext>();
  #isSettled = false;
  #timer: NodeJS.Timeout | undefined;

  /** `onTimeout` is called when the first snapshot is to wait no longer. */
  constructor(private readonly onTimeout: () => void) {}

  /** Gives the names to ask for. */
  follow(clusters: Upstreams | undefined): string[] {
    const next = clusters?.edsClusters ?? [];
    if (next !== this.#clusters && this.#plaintext.size > 0) {
      const keys = new Set(next.map(keyOf));
      this.#plaintext = new Map([...this.#plaintext].filter(([key]) => keys.has(key)));
    }
    this.#clusters = next;
    return [...new Set(next.map(({ edsName }) => edsName))].sort();
  }

  /** Whether a snapshot that is otherwise ready should wait. Only the first does. */
  holds(clusters: Upstreams | undefined): boolean {
    this.#isSettled ||= !clusters?.edsClusters?.length;
    if (this.#isSettled) return false;
    this.#timer ??= setTimeout(() => {
      this.stop();
      this.onTimeout();
    }, PATIENCE_MS);
    return true;
  }

  /** Reads an EDS response, which need not hold every cluster. Tells whether there is a new snapshot to give. */
  async take(resources: readonly Uint8Array[]): Promise<boolean> {
    const sent = new Map(resources.map((bytes) => [resourceName(bytes), bytes]));
    const decoder = new MessageDecoder();
    const next = new Map(this.#plaintext);
    let sliceEnd = performance.now() + SLICE_MS;
    for (const cluster of this.#clusters) {
      const bytes = sent.get(cluster.edsName);
      if (!bytes) continue;
      const place = `the endpoints of ${quote(cluster.edsName)}`;
      const assignment: LoadAssignment = within(place, () => decoder.decode(LOAD_ASSIGNMENT, bytes));
      // The calls to a service's last pod may still be finishing, and a change of mode would cut them.
      if (assignment.endpoints?.some(({ lbEndpoints }) => lbEndpoints)) {
        const plaintext = plaintextEndpointsOf(cluster.sockets, assignment);
        if (plaintext) next.set(keyOf(cluster), plaintext);
        else next.delete(keyOf(cluster));
      }
      if (performance.now() < sliceEnd) continue;
      await nextTurn();
      sliceEnd = performance.now() + SLICE_MS;
    }
    const isNews = !this.#isSettled || JSON.stringify([...next]) !== JSON.stringify([...this.#plaintext]);
    this.#plaintext = next;
    this.stop();
    return isNews;
  }

  /** The upstreams with what is known of their endpoints. */
  apply(clusters: Upstreams | undefined): Upstreams | undefined {
    if (!clusters || this.#plaintext.size === 0) return clusters;
    const upstreams = [...clusters.upstreams];
    const applied: string[] = [];
    for (const cluster of clusters.edsClusters ?? []) {
      const plaintextEndpoints = this.#plaintext.get(keyOf(cluster));
      if (!plaintextEndpoints) continue;
      upstreams[cluster.upstream] = { ...(upstreams[cluster.upstream] as Upstream), plaintextEndpoints };
      applied.push(JSON.stringify(upstreams[cluster.upstream]));
    }
    return applied.length > 0 ? { upstreams, digest: digest([clusters.digest, ...applied.sort()]) } : clusters;
  }

  /** Ends the wait for the first response. */
  stop(): void {
    this.#isSettled = true;
    clearTimeout(this.#timer);
  }
}

function keyOf({ edsName, sockets }: EdsCluster): string {
  return JSON.stringify([edsName, sockets]);
}
