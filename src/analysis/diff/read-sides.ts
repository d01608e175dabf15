import { findWorkload } from '../../policy/istio/workload.js';
import { type Lowered, lowerPolicies } from '../../policy/lower.js';
import { DEFAULT_ROOT_NAMESPACE, type PolicyOptions } from '../../policy/options.js';
import { onceEach, type Warn } from '../../policy/problems.js';
import { readPolicies } from '../../policy/read.js';
import type { PolicyText } from '../../policy/text.js';

/** Left to itself each side would pick its own workload, and a changed selector or namespace would go unseen. */
export function lowerForOneWorkload(
  oldTexts: readonly PolicyText[],
  newTexts: readonly PolicyText[],
  options: PolicyOptions,
  warn: Warn,
): [Lowered, Lowered] {
  const [before, after] = [readPolicies(oldTexts, warn), readPolicies(newTexts, warn)];
  const resources = [...before.resources, ...after.resources];
  const workload = findWorkload(resources, options, options.rootNamespace ?? DEFAULT_ROOT_NAMESPACE);
  const forWorkload = {
    ...options,
    ...workload,
    ...(Object.keys(workload.labels).length === 0 && { labels: options.labels }),
  };
  const warnOf = (side: string): Warn =>
    onceEach((warning) => warn({ ...warning, message: `in ${side}, ${warning.message}` }));
  return [lowerPolicies(before, forWorkload, warnOf('OLD')), lowerPolicies(after, forWorkload, warnOf('NEW'))];
}
