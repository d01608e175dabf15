import type { Resource, Workload } from '../../policy/istio/resources.js';
import { selects } from '../../policy/istio/select.js';

/** Finds the resources that select a workload without trying them all, as both grow with the fleet. */
export class ResourceIndex {
  readonly #buckets = new Map<string, Resource[]>();

  constructor(
    resources: readonly Resource[],
    private readonly rootNamespace: string,
  ) {
    for (const resource of resources) {
      const label = resource.targetRefs.length > 0 ? undefined : Object.entries(resource.selector)[0];
      const key = JSON.stringify([resource.namespace, label]);
      if (!this.#buckets.get(key)?.push(resource)) this.#buckets.set(key, [resource]);
    }
  }

  selecting(workload: Workload): Resource[] {
    const labels = [undefined, ...Object.entries(workload.labels)];
    return [...new Set([this.rootNamespace, workload.namespace, undefined])]
      .flatMap((namespace) => labels.flatMap((label) => this.#buckets.get(JSON.stringify([namespace, label])) ?? []))
      .filter((resource) => selects(resource, workload, this.rootNamespace));
  }
}
