// How the workloads that two resources select relate to each other.
import type { Attachment } from '../policy/istio/resources.js';
import { describeWorkload } from '../policy/istio/workload.js';

/** Equal for resources with one namespace, selector and list of targets. */
export function nameOfScope({ namespace = '', selector, targetRefs }: Attachment): string {
  return describeWorkload({ namespace, labels: selector }) + JSON.stringify(targetRefs);
}

/** Whether one workload could be selected by both. */
export function canMeet(one: Attachment, other: Attachment, rootNamespace: string): boolean {
  return (
    (one.namespace === other.namespace || one.namespace === rootNamespace || other.namespace === rootNamespace) &&
    Object.entries(one.selector).every(([key, value]) => (other.selector[key] ?? value) === value)
  );
}

export function groupBy<T>(items: readonly T[], keyOf: (item: T) => string): Map<string, [T, ...T[]]> {
  const groups = new Map<string, [T, ...T[]]>();
  for (const item of items) if (!groups.get(keyOf(item))?.push(item)) groups.set(keyOf(item), [item]);
  return groups;
}
