import { hasSelector } from '../../policy/istio/select.js';
import { findWorkload } from '../../policy/istio/workload.js';
import { type Lowered, lowerPolicies } from '../../policy/lower.js';
import { DEFAULT_ROOT_NAMESPACE, type PolicyOptions } from '../../policy/options.js';
import { onceEach, type Warn } from '../../policy/problems.js';
import { readPolicies } from '../../policy/read.js';
import type { PolicyText } from '../../policy/text.js';

export interface Sides {
  readonly before: Lowered;
  readonly after: Lowered;
}

/**
 * Both versions for one workload, as each would otherwise pick its own. Where the workload is only implied by a
 * selector, they follow for its neighbours too: adding that selector to a policy changes nothing but their verdicts.
 */
export function lowerSides(
  oldTexts: readonly PolicyText[],
  newTexts: readonly PolicyText[],
  options: PolicyOptions,
  warn: Warn,
): Sides[] {
  const [before, after] = [readPolicies(oldTexts, warn), readPolicies(newTexts, warn)];
  const resources = [...before.resources, ...after.resources];
  const { namespace, labels } = findWorkload(resources, options, options.rootNamespace ?? DEFAULT_ROOT_NAMESPACE);
  const lowerBoth = (workload: PolicyOptions, tell: Warn): Sides => {
    const warnOf = (side: string): Warn =>
      onceEach((warning) => tell({ ...warning, message: `in ${side}, ${warning.message}` }));
    return {
      before: lowerPolicies(before, workload, warnOf('OLD')),
      after: lowerPolicies(after, workload, warnOf('NEW')),
    };
  };
  if (options.labels || Object.keys(labels).length === 0) return [lowerBoth({ ...options, namespace }, warn)];
  const implied = lowerBoth({ ...options, namespace, labels }, warn);
  return resources.every(hasSelector) ? [implied] : [implied, lowerBoth({ ...options, namespace }, () => {})];
}
