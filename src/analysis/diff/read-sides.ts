import type { Resource, Workload } from '../../policy/istio/resources.js';
import { hasSelector } from '../../policy/istio/select.js';
import { findWorkload } from '../../policy/istio/workload.js';
import { type Lowered, lowerPolicies } from '../../policy/lower.js';
import { DEFAULT_ROOT_NAMESPACE, type PolicyOptions } from '../../policy/options.js';
import { onceEach, type Warn } from '../../policy/problems.js';
import type { Policies } from '../../policy/read.js';

export interface Sides {
  readonly before: Lowered;
  readonly after: Lowered;
}

/**
 * Both versions for one workload, as each would otherwise pick its own. Where the workload is only implied, they follow
 * for its neighbours too: adding a selector to a policy, or moving it out of the root namespace, changes nothing but
 * their verdicts.
 */
export function lowerSides(before: Policies, after: Policies, options: PolicyOptions, warn: Warn): Sides[] {
  const resources = [...before.resources, ...after.resources];
  const { rootNamespace = DEFAULT_ROOT_NAMESPACE } = options;
  const workload = findWorkload(resources, options, rootNamespace);
  const lowerBoth = (whose: PolicyOptions, tell: Warn, applies = (_: Resource) => true): Sides => {
    const lower = (side: string, { resources, filters }: Policies): Lowered =>
      lowerPolicies(
        { resources: resources.filter(applies), filters },
        { ...options, ...whose },
        onceEach((warning) => tell({ ...warning, message: `in ${side}, ${warning.message}` })),
      );
    return { before: lower('OLD', before), after: lower('NEW', after) };
  };
  // With only a namespace given, lowering warns of the selectors that it passes over.
  const sides = [lowerBoth(options.namespace === undefined ? workload : {}, warn)];
  // Envoy filters are one workload's, so its neighbours have nothing to be compared with.
  if (options.labels || options.namespace !== undefined || before.filters.length + after.filters.length > 0)
    return sides;

  const addNeighbour = (neighbour: Workload, applies?: (resource: Resource) => boolean): void =>
    void sides.push(lowerBoth(neighbour, () => {}, applies));
  if (resources.some(hasSelector) && !resources.every(hasSelector)) addNeighbour({ ...workload, labels: {} });
  const isMeshWide = ({ namespace }: Resource): boolean => namespace === rootNamespace;
  const meshWide = resources.filter(isMeshWide);
  if (meshWide.length > 0 && meshWide.length < resources.length) {
    const namespace = [workload.namespace, rootNamespace].includes('other') ? 'elsewhere' : 'other';
    if (!meshWide.every(hasSelector)) addNeighbour({ namespace, labels: {} }, isMeshWide);
    if (meshWide.some(hasSelector)) addNeighbour({ ...workload, namespace }, isMeshWide);
  }
  return sides;
}
