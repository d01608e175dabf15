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

/** Says whether a resource {@link canMeet} any of these, without trying each. */
export function meetsAnyOf(others: readonly Attachment[], rootNamespace: string): (one: Attachment) => boolean {
  const keysOf = ({ selector }: Attachment): string[] => Object.keys(selector).sort();
  const valuesAt = (keys: string[], { selector }: Attachment): string =>
    JSON.stringify(keys.map((key) => selector[key]));
  // Selectors with the same keys form a shelf. Two selectors meet when they agree on the keys that both have.
  const shelvesIn = (members: readonly Attachment[]) =>
    [...groupBy(members, (other) => JSON.stringify(keysOf(other))).values()].map((shelf) => {
      const valuesByKeys = new Map<string, Set<string>>();
      return (one: Attachment): boolean => {
        const shared = keysOf(shelf[0]).filter((key) => Object.hasOwn(one.selector, key));
        const name = JSON.stringify(shared);
        const values = valuesByKeys.get(name) ?? new Set(shelf.map((other) => valuesAt(shared, other)));
        valuesByKeys.set(name, values);
        return values.has(valuesAt(shared, one));
      };
    });
  const everywhere = shelvesIn(others);
  const byNamespace = new Map(
    [...groupBy(others, ({ namespace = '' }) => namespace)].map(([name, members]) => [name, shelvesIn(members)]),
  );
  return (one) => {
    const { namespace = '' } = one;
    const shelves =
      namespace === rootNamespace
        ? everywhere
        : [namespace, rootNamespace].flatMap((name) => byNamespace.get(name) ?? []);
    return shelves.some((meets) => meets(one));
  };
}

export function groupBy<T>(items: readonly T[], keyOf: (item: T) => string): Map<string, [T, ...T[]]> {
  const groups = new Map<string, [T, ...T[]]>();
  for (const item of items) if (!groups.get(keyOf(item))?.push(item)) groups.set(keyOf(item), [item]);
  return groups;
}
