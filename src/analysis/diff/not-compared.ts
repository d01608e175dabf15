// Finds the changed resources whose effect a comparison of some workloads does not show.
import type { SourcePosition } from '../../errors.js';
import type { Resource, Workload } from '../../policy/istio/resources.js';
import { contentOf, describe, hasSelector, oldestFirst, revisionOf, selects } from '../../policy/istio/select.js';
import { describeWorkload } from '../../policy/istio/workload.js';
import { quote } from '../../policy/nearest.js';
import { canMeet, groupBy, nameOfScope } from '../attachments.js';

/** A resource that has changed, and may change verdicts that the report does not show. */
export interface NotCompared {
  /** Such as `AuthorizationPolicy shop/orders`. */
  readonly resource: string;
  readonly position: SourcePosition | undefined;
  readonly reason: string;
}

export interface Coverage {
  /** Those that were compared. The first gives its namespace to resources without one. */
  readonly workloads: readonly [Workload, ...Workload[]];
  readonly rootNamespace: string;
  /** Whether two sets of policies, with no others beside them, are proved to give a workload the same verdicts. */
  areEquivalent(before: readonly Resource[], after: readonly Resource[], workload: Workload): boolean;
}

export function notCompared(
  oldResources: readonly Resource[],
  newResources: readonly Resource[],
  { workloads, rootNamespace, areEquivalent }: Coverage,
): NotCompared[] {
  const placed = (resources: readonly Resource[]): Resource[] =>
    resources.filter(bearsOnVerdicts).map((one) => ({ ...one, namespace: one.namespace ?? workloads[0].namespace }));
  const [before, after] = [placed(oldResources), placed(newResources)];
  const [oldGroups, newGroups] = [groupBy(before, groupOf), groupBy(after, groupOf)];
  const workloadOf = (resource: Resource): Workload | undefined =>
    workloads.find((workload) => selects(resource, workload, rootNamespace));
  // A workload of unknown revision takes the resources of all revisions together, as no real one does.
  const isUnknownRevision = ({ revision }: Resource): boolean => revision !== undefined && !revisionOf(workloads[0]);
  const unseen = [...after, ...before].filter((resource) => !workloadOf(resource) || isUnknownRevision(resource));

  /** A union of rules that matches the same calls does so beside any other policy. An empty ALLOW group is no union. */
  const isSameEverywhere = (resource: Resource, workload: Workload): boolean => {
    if (resource.kind !== 'AuthorizationPolicy' || resource.action === 'CUSTOM') return false;
    const [was = [], is = []] = [oldGroups, newGroups].map((groups) => groups.get(groupOf(resource)));
    return (resource.action === 'DENY' || (was.length > 0 && is.length > 0)) && areEquivalent(was, is, workload);
  };

  const reasonFor = (resource: Resource): string | undefined => {
    const workload = workloadOf(resource);
    if (!workload) return `it is for ${describeReach(resource, rootNamespace)}`;
    // Another workload's policies can bring out a change that this one's hide.
    const other = unseen.find((one) => interacts(resource, one) && canMeet(one, resource, rootNamespace));
    if (!other || isSameEverywhere(resource, workload)) return undefined;
    return `it also reaches ${describeReach(other, rootNamespace)}`;
  };

  const found = new Map<string, NotCompared>();
  for (const group of groupBy(changedVersions(before, after), groupOf).values()) {
    const reason = reasonFor(group[0]);
    for (const one of group) {
      const resource = describe(one);
      if (reason && !found.has(resource)) found.set(resource, { resource, position: one.position, reason });
    }
  }
  return [...found.values()];
}

/** EnvoyFilters are compared as text, since only their selectors are read. */
function bearsOnVerdicts(resource: Resource): boolean {
  if (resource.kind === 'AuthorizationPolicy') return resource.action !== 'AUDIT' && !resource.dryRun;
  return resource.kind !== 'EnvoyFilter';
}

/** A RequestAuthentication also says how an AuthorizationPolicy sees a claim. */
function interacts(changed: Resource, { kind }: Resource): boolean {
  return kind === changed.kind || (changed.kind === 'RequestAuthentication' && kind === 'AuthorizationPolicy');
}

/** Equal for resources that do the same job for the same workloads. */
function groupOf(resource: Resource): string {
  const action = resource.kind === 'AuthorizationPolicy' && resource.action;
  return JSON.stringify([resource.kind, action, resource.revision, nameOfScope(resource)]);
}

/** The new versions of what was added or edited, and then the old versions of what was edited or removed. */
function changedVersions(before: readonly Resource[], after: readonly Resource[]): Resource[] {
  const [was, is] = [formsOf(before, after), formsOf(after, before)];
  const only = (side: Map<Resource, string>, other: Map<Resource, string>): Resource[] => {
    const forms = new Set(other.values());
    return [...side].flatMap(([resource, form]) => (forms.has(form) ? [] : resource));
  };
  return [...only(is, was), ...only(was, is)];
}

/** Of rival PeerAuthentications the oldest wins, so their order is a part of their content. */
function formsOf(side: readonly Resource[], otherSide: readonly Resource[]): Map<Resource, string> {
  const kept = new Set(otherSide.map(describe));
  const ordered = oldestFirst(side.filter((one) => one.kind !== 'AuthorizationPolicy' && kept.has(describe(one))));
  const olderRivals = new Map<Resource, string[]>();
  for (const rivals of groupBy(ordered, (one) => `${one.kind} ${one.namespace} ${hasSelector(one)}`).values()) {
    rivals.forEach((one, place) => {
      const older = rivals.slice(0, place).filter((other) => canMeet(one, other, ''));
      olderRivals.set(one, older.map(describe).sort());
    });
  }
  return new Map(
    side.map((one) => [one, nameOfScope(one) + contentOf({ ...one, selector: {} }) + (olderRivals.get(one) ?? '')]),
  );
}

function describeReach({ namespace = '', selector, targetRefs, revision }: Resource, rootNamespace: string): string {
  if (targetRefs.length > 0) return targetRefs.map(({ kind, name }) => `the ${kind} ${quote(name)}`).join(' and ');
  const flags = describeWorkload({ namespace: namespace === rootNamespace ? 'ANY' : namespace, labels: selector });
  return revision === undefined ? flags : `${flags} --revision ${revision}`;
}
