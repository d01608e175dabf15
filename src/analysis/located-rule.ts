import type { SourcePosition } from '../errors.js';
import type { RuleName } from '../rules/decision.js';
import type { Action, Rule, Stage } from '../rules/tree.js';

/** A rule, and where it was written. */
export interface LocatedRule extends RuleName {
  readonly action: Action;
  readonly dryRun: boolean;
  /** Absent for a rule that did not come from text. */
  readonly position?: SourcePosition | undefined;
}

export function locatedRule({ action, dryRun }: Stage, { policy, index, position }: Rule): LocatedRule {
  return { action, dryRun, policy, rule: index, position };
}

/** Such as `DENY shop/admin rule 0 (admin.yaml:7)`. */
export function describeRule({ action, dryRun, policy, rule, position }: LocatedRule): string {
  return `${dryRun ? 'dry-run ' : ''}${action} ${policy} rule ${rule}${describePlace(position)}`;
}

export function describePlace(position: SourcePosition | undefined): string {
  return position ? ` (${position.file}:${position.line})` : '';
}
