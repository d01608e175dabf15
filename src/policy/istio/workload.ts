import { MeshwardError, printable } from '../../errors.js';
import type { PolicyOptions } from '../options.js';
import type { Labels, Resource, Workload } from './resources.js';
import { hasLabels, hasSelector, isInRevision } from './select.js';

const MAX_LISTED = 20;

/** The workload that the options name, or else the only one that the resources can be meant for. */
export function findWorkload(resources: readonly Resource[], options: PolicyOptions, rootNamespace: string): Workload {
  const { namespace, labels, revision } = options;
  const isPolicy = (resource: Resource): boolean => resource.kind !== 'EnvoyFilter' && isInRevision(resource, options);
  const workload =
    namespace === undefined
      ? impliedWorkload(resources.filter(isPolicy), labels, rootNamespace)
      : { namespace, labels: labels ?? {} };
  return revision === undefined ? workload : { ...workload, revision };
}

function impliedWorkload(policies: readonly Resource[], labels: Labels | undefined, rootNamespace: string): Workload {
  const matching = labels ? policies.filter(({ selector }) => hasLabels(labels, selector)) : policies;
  const namespaces = namespacesOf(matching.length > 0 ? matching : policies, rootNamespace);

  const candidates = new Map<string, Workload>();
  const add = (workload: Workload): void => void candidates.set(describeWorkload(workload), workload);
  const [first] = namespaces;
  const narrowed = new Set<string>();
  for (const policy of labels ? [] : policies.filter(hasSelector)) {
    // A selector in the root namespace, or in none, is for whichever namespace the others name.
    const home = policy.namespace && policy.namespace !== rootNamespace ? policy.namespace : first;
    add({ namespace: home, labels: policy.selector });
    narrowed.add(home);
  }
  for (const home of namespaces) if (!narrowed.has(home)) add({ namespace: home, labels: labels ?? {} });

  const [only, another] = candidates.values();
  if (only && !another) return only;
  const listed = [...candidates.keys()].sort().slice(0, MAX_LISTED).map(printable);
  if (candidates.size > MAX_LISTED) listed.push(`and ${candidates.size - MAX_LISTED} more`);
  const advice = 'the policies are for several workloads; name one by its namespace and labels:';
  throw new MeshwardError('ERR_OPTION_INVALID', [advice, ...listed].join('\n  '));
}

export function namespacesOf(resources: readonly Resource[], rootNamespace: string): [string, ...string[]] {
  const named = new Set(resources.map(({ namespace }) => namespace));
  const [first, ...rest] = [...named].filter((name): name is string => name !== undefined && name !== rootNamespace);
  if (first) return [first, ...rest];
  return [named.size === 1 && named.has(rootNamespace) ? rootNamespace : 'default'];
}

/** In the command line's words, which an API caller can read as well. */
export function describeWorkload({ namespace, labels }: Workload): string {
  return [`--namespace ${namespace}`, ...pairsOf(labels).map((pair) => `--label ${pair}`)].join(' ');
}

function pairsOf(labels: Labels): string[] {
  return Object.keys(labels)
    .sort()
    .map((key) => `${key}=${labels[key]}`);
}
