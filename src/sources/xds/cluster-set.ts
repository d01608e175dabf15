import type { Warn } from '../../policy/problems.js';
import { resourceName } from '../../xds/proto-json.js';
import { JobWorker } from '../worker.js';
import { job, type Upstreams } from './cluster-job.js';
import { digest } from './digest.js';
import type { Resources } from './listener-builder.js';

/** An accepted CDS response. */
export interface ClusterSet extends Upstreams {
  /** Kept, as a later listener may fetch its keys through any of them. */
  readonly resources: Resources;
  readonly wireDigest: string;
}

/** Reads CDS responses on a thread. It holds no state of its own. */
export class ClusterSetBuilder {
  readonly #worker = new JobWorker(job);

  /** Without `hasUpstreams` the clusters are wanted only for key sets. */
  constructor(private readonly hasUpstreams: boolean) {}

  async build(
    sent: readonly Uint8Array[],
    keeps: (name: string) => boolean,
    before: ClusterSet | undefined,
    warn: Warn,
  ): Promise<ClusterSet> {
    const kept = [...(before?.resources ?? [])].filter(([name]) => keeps(name));
    const resources = new Map([...kept, ...sent.map((bytes) => [resourceName(bytes), bytes] as const)]);
    const wireDigest = digest(resources.values());
    if (wireDigest === before?.wireDigest) return before;
    const upstreams = this.hasUpstreams
      ? await this.#worker.run([...resources.values()], warn)
      : { upstreams: [], digest: '' };
    return { ...upstreams, resources, wireDigest };
  }

  close(): Promise<void> {
    return this.#worker.close();
  }
}
