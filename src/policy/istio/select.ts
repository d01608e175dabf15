import { PolicyError } from '../../errors.js';
import { readEach } from '../problems.js';
import { sortedByName } from '../text.js';
import type { Attachment, Labels, Resource, Workload } from './resources.js';

const GATEWAY_LABEL = 'gateway.networking.k8s.io/gateway-name';

/** Istio's policy attachment, for a workload that is no waypoint. */
export function selects(resource: Attachment, workload: Workload, rootNamespace: string): boolean {
  const { namespace = workload.namespace, targetRefs } = resource;
  if (targetRefs.length === 0) {
    return (
      (namespace === workload.namespace || namespace === rootNamespace) && hasLabels(workload.labels, resource.selector)
    );
  }
  const gateway = workload.labels[GATEWAY_LABEL];
  return (
    namespace === workload.namespace && targetRefs.some(({ kind, name }) => kind === 'Gateway' && name === gateway)
  );
}

export function hasLabels(labels: Labels, selector: Labels): boolean {
  return Object.keys(selector).every((key) => labels[key] === selector[key]);
}

export function hasSelector({ selector }: Attachment): boolean {
  return Object.keys(selector).length > 0;
}

/** Ties go by name. A resource that no API server has seen would be the newest once applied. */
export function oldestFirst<T extends Attachment>(resources: readonly T[]): T[] {
  const age = ({ createdAt }: T): number => createdAt ?? Number.MAX_SAFE_INTEGER;
  return sortedByName(resources, ({ name }) => name).sort((a, b) => age(a) - age(b));
}

/** Such as `AuthorizationPolicy shop/orders`. */
export function describe({ kind, namespace, name }: Resource): string {
  return `${kind} ${namespace ? `${namespace}/` : ''}${name}`;
}

/** A resource that is given twice counts once. If the two differ, applying them would silently lose the first. */
export function withoutDuplicates(resources: readonly Resource[]): Resource[] {
  const byName = new Map<string, Resource>();
  readEach(resources, (resource) => {
    const name = describe(resource);
    const first = byName.get(name);
    if (!first) {
      byName.set(name, resource);
    } else if (contentOf(first) !== contentOf(resource)) {
      const place = first.position ? ` (first at ${first.position.file}:${first.position.line})` : '';
      throw new PolicyError([
        { position: resource.position, message: `${name} is defined twice, differently${place}` },
      ]);
    }
  });
  return [...byName.values()];
}

export function contentOf(resource: Resource): string {
  // A label may be called "position" too, but its value is a string.
  return JSON.stringify(resource, (key, value) =>
    (key === 'position' || key === 'createdAt') && typeof value !== 'string' ? undefined : value,
  );
}
