import { printable } from '../errors.js';
import type { Reason } from '../rules/decision.js';
import type { Comparison } from './comparisons.js';
import type { ExplainedRule, Explanation } from './explainer.js';
import { describePlace, describeRule } from './located-rule.js';

/** How many rules an explanation shows when no ALLOW rule matches. */
export const DEFAULT_NEAREST = 3;

const LONGEST_VALUE = 200;

const REASONS: Readonly<Record<Reason, string>> = {
  'allow-rule-matched': 'it matches',
  'no-allow-policy': 'no rule refuses it, and no ALLOW policy applies to the workload',
  'deny-rule-matched': 'it matches',
  'no-allow-rule-matched': 'no ALLOW rule matches',
  'provider-refused': 'the provider refused it, for',
  'provider-missing': 'there is no provider to ask, for',
  'invalid-path': 'path normalisation refuses the path',
  'invalid-request': 'a field of the request has the wrong type, or an address does not parse',
  'request-too-large': 'the attributes that the rules read are over the limit of 1 MB',
};

/** One line that gives the cause of a verdict. */
export function describeCause({ reason, decidedBy }: Pick<Explanation, 'reason' | 'decidedBy'>): string {
  return printable(REASONS[reason] + (decidedBy ? ` ${describeRule(decidedBy)}` : ''));
}

/** The lines that go under `describeCause`, without an indent of their own. */
export function describeDetails({ decidedBy, nearest, alsoMatched, dryRun, notes }: Explanation): string[] {
  const unmatchedDryRun = dryRun.some(({ action, allowed }) => action === 'ALLOW' && !allowed);
  return [
    ...(decidedBy ? describeComparisons(decidedBy, 'the rule has no conditions') : []),
    ...nearest.flatMap((rule, place) => [
      `${place === 0 ? 'nearest' : 'then'}: ${describeRule(rule)}`,
      ...describeComparisons(rule, 'it allows nothing').map((line) => `  ${line}`),
    ]),
    ...alsoMatched.map((rule) => `also matches ${describeRule(rule)}`),
    ...(unmatchedDryRun ? ['no dry-run ALLOW rule matches, so the dry run would deny it'] : []),
    ...notes.map((note) => `note: ${note}`),
  ].map(printable);
}

function describeComparisons({ comparisons }: ExplainedRule, otherwise: string): string[] {
  return comparisons.length > 0 ? comparisons.map(describeComparison) : [otherwise];
}

function describeComparison({ field, negated, expected, omitted, actual, position }: Comparison): string {
  const values = [...expected.map(shown), ...(omitted > 0 ? [`${omitted} more`] : [])].join(' or ');
  const found = Object.entries(actual).map(([name, value]) => {
    if (value !== null) return `${name} is ${shown(value)}`;
    return name === 'peer.principal' ? `${name} is absent (plaintext)` : `${name} is absent`;
  });
  const sides = [`expected ${negated ? 'anything but ' : ''}${values}`, found.join(', ') || 'nothing here sets it'];
  return `${field}${describePlace(position)}: ${sides.join('; ')}`;
}

function shown(value: unknown): string {
  const json = JSON.stringify(value);
  return json.length > LONGEST_VALUE ? `${json.slice(0, LONGEST_VALUE)}...` : json;
}
