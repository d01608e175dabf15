import type { Workload } from '../../policy/istio/resources.js';
import { lowerPolicies } from '../../policy/lower.js';
import { DEFAULT_ROOT_NAMESPACE, type PolicyOptions } from '../../policy/options.js';
import type { Warn } from '../../policy/problems.js';
import { readPolicies } from '../../policy/read.js';
import type { PolicyText } from '../../policy/text.js';
import { type DiffReport, type DiffSettings, diff } from './diff.js';
import { type Coverage, type NotCompared, notCompared } from './not-compared.js';
import { lowerSides } from './read-sides.js';
import { unreadChanges } from './unread-changes.js';

export interface VersionReport extends DiffReport {
  readonly workload: Workload | undefined;
  /** With any of these, the report is neither equivalent nor exhaustive. */
  readonly notCompared: readonly NotCompared[];
}

/** The gravest result among the workloads that were compared, and the others of them whose verdicts may change. */
export function compareVersions(
  oldTexts: readonly PolicyText[],
  newTexts: readonly PolicyText[],
  options: PolicyOptions,
  settings: DiffSettings & { readonly warn: Warn },
): { report: VersionReport; alsoAffected: Workload[] } {
  const [before, after] = [readPolicies(oldTexts, settings.warn), readPolicies(newTexts, settings.warn)];
  const results = lowerSides(before, after, options, settings.warn).map((sides) => ({
    workload: sides.after.workload ?? sides.before.workload,
    ...diff(sides.before, sides.after, settings),
  }));

  const areEquivalent: Coverage['areEquivalent'] = (was, is, workload) => {
    const lower = (resources: typeof was) =>
      lowerPolicies({ resources, filters: [] }, { ...options, ...workload }, () => {});
    return diff(lower(was), lower(is), { limit: 1, timeLimitSeconds: settings.timeLimitSeconds }).equivalent;
  };
  const [first, ...neighbours] = results.flatMap(({ workload }) => workload ?? []);
  const { rootNamespace = DEFAULT_ROOT_NAMESPACE } = options;
  const missed = [
    ...(first
      ? notCompared(before.resources, after.resources, {
          workloads: [first, ...neighbours],
          rootNamespace,
          areEquivalent,
        })
      : []),
    ...unreadChanges(oldTexts, newTexts),
  ];

  type Result = (typeof results)[number];
  const [gravest, ...others] = results.toSorted((a, b) => gravityOf(b) - gravityOf(a)) as [Result, ...Result[]];
  const incomplete = { equivalent: false, exhaustive: false, gaps: [...gravest.gaps, 'not-compared' as const] };
  return {
    report: { ...gravest, ...(missed.length > 0 && incomplete), notCompared: missed },
    alsoAffected: others.flatMap(({ workload, equivalent }) => (workload && !equivalent ? workload : [])),
  };
}

function gravityOf({ equivalent, newlyAllowed }: DiffReport): number {
  return Number(!equivalent) + Number(newlyAllowed.length > 0);
}
