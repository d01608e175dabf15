import { PolicyError } from '../../errors.js';
import { readEach } from '../problems.js';
import { sortedByName } from '../text.js';
import type { Attachment, Labels, Resource, Workload } from './resources.js';

const GATEWAY_LABEL = 'gateway.networking.k8s.io/gateway-name';
export const REVISION_LABEL = 'istio.io/rev';

/** Istio's policy attachment, for a workload that is no waypoint. */
export function selects(resource: Attachment, workload: Workload, rootNamespace: string): boolean {
  const { namespace = workload.namespace, targetRefs } = resource;
  if (!isInRevision(resource, workload)) return false;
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

/** Absent when nothing says which istiod serves the workload. */
export function revisionOf({ revision, labels }: Partial<Workload>): string | undefined {
  return revision ?? (labels?.[REVISION_LABEL] || undefined);
}

/** Like an istiod that was given no revision, a workload without one takes the resources of all. */
export function isInRevision({ revision }: Attachment, workload: Partial<Workload>): boolean {
  return revision === undefined || revision === (revisionOf(workload) ?? revision);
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
export function describe({ kind, namespace, name }: Attachment & { readonly kind: string }): string {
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
    } else if (contentOf({ ...first, revision: undefined }) !== contentOf({ ...resource, revision: undefined })) {
      const place = first.position ? ` (first at ${first.position.file}:${first.position.line})` : '';
      throw new PolicyError([
        { position: resource.position, message: `${name} is defined twice, differently${place}` },
      ]);
    } else if (first.revision !== resource.revision) {
      // As with kubectl apply, the later label stands.
      byName.set(name, resource);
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
