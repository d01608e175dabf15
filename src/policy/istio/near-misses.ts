// Resources whose selection may not be what their author, or istiod, takes it to be.
import { quote } from '../nearest.js';
import { DEFAULT_ROOT_NAMESPACE, type PolicyOptions } from '../options.js';
import type { Warn } from '../problems.js';
import type { Attachment, Labels, Workload } from './resources.js';
import { describe, hasSelector, isInRevision, REVISION_LABEL, revisionOf, selects } from './select.js';

/** istiod adds these from the pod's node and cluster before it selects, so the pod itself need not have them. */
const TOPOLOGY_LABELS = [
  'kubernetes.io/hostname',
  'topology.kubernetes.io/region',
  'topology.kubernetes.io/zone',
  'topology.istio.io/subzone',
  'topology.istio.io/cluster',
  'topology.istio.io/network',
];
/** Of each sort of doubt. */
const MAX_NAMED = 10;

export type Candidate = Attachment & { readonly kind: string; readonly action?: string | undefined };

/** Names the first resource of each sort that its author may well believe to apply. */
export function warnOfNearMisses(
  resources: readonly Candidate[],
  workload: Workload,
  options: PolicyOptions,
  warn: Warn,
): void {
  const { rootNamespace = DEFAULT_ROOT_NAMESPACE } = options;
  const missed = resources.filter(
    (resource) =>
      resource.kind !== 'EnvoyFilter' &&
      (resource.namespace ?? workload.namespace) === workload.namespace &&
      isInRevision(resource, workload) &&
      !selects(resource, workload, rootNamespace),
  );
  const report = (resource: Candidate | undefined, why: string): void => {
    if (resource) warn({ position: resource.position, message: `${describe(resource)} does not apply: ${why}` });
  };
  report(
    missed.find(({ targetRefs }) => targetRefs.length > 0),
    'targetRefs bind only the gateways and waypoints that they name; use a selector for a workload',
  );
  if (!options.labels) report(missed.find(hasSelector), 'it has a selector, and the workload was given no labels');
}

/** Names the resources that istiod selects by something that we were not told. */
export function warnOfUnknowns(
  resources: readonly Candidate[],
  workload: Workload,
  rootNamespace: string,
  warn: Warn,
): void {
  for (const doubtOf of [revisionDoubt, topologyDoubt]) {
    const doubts = resources.flatMap((resource) => {
      const doubt = doubtOf(resource, workload, rootNamespace);
      return doubt ? [{ position: resource.position, message: `${describe(resource)} ${doubt}` }] : [];
    });
    for (const doubt of doubts.slice(0, MAX_NAMED)) warn(doubt);
    if (doubts.length > MAX_NAMED) warn({ message: `the same holds of ${doubts.length - MAX_NAMED} more resources` });
  }
}

function revisionDoubt(resource: Candidate, workload: Workload, rootNamespace: string): string | undefined {
  const { revision } = resource;
  if (revision === undefined || workload.revision !== undefined) return undefined;
  if (!selects(resource, { ...workload, revision }, rootNamespace)) return undefined;
  const own = revisionOf(workload);
  const labelled = `is labelled ${REVISION_LABEL}: ${quote(revision)}`;
  if (own === undefined) {
    return `${labelled}, and applies only because the workload's revision is unknown; set workload.revision`;
  }
  // A pod's label may name a tag, which istiod resolves and we cannot.
  if (own === revision || resource.action === 'ALLOW') return undefined;
  return `${labelled}, so it does not apply; if the workload's own ${quote(own)} is a tag, set workload.revision`;
}

function topologyDoubt(resource: Candidate, workload: Workload, rootNamespace: string): string | undefined {
  const { selector } = resource;
  const unknown = TOPOLOGY_LABELS.filter((key) => selector[key] !== undefined && workload.labels[key] === undefined);
  if (unknown.length === 0) return undefined;
  const assumed: Labels = Object.fromEntries(unknown.map((key) => [key, selector[key] as string]));
  if (!selects(resource, { ...workload, labels: { ...workload.labels, ...assumed } }, rootNamespace)) return undefined;
  const advice = "istiod adds that to a pod's labels, so add it to the workload's";
  return `does not apply, but may in the mesh: it selects by ${unknown.join(' and ')}; ${advice}`;
}
