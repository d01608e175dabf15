import type { PolicyRule } from '../../policy/istio/resources.js';
import type { Problem } from './finding.js';
import type { WrittenSubject } from './scopes.js';

/** A rule that opens only such paths to all, ahead of one that says who may call the rest, is a usual pair. */
const PUBLIC_PATH = /health|ready|readiness|live|ping|metrics|status|public|static|login|well-known/i;

/** Two neighbouring rules, of which one says only who calls and the other only what is called. */
export function checkStrayDash({ policy, rule, written }: WrittenSubject): Problem[] {
  const previous = policy.rules[rule.index - 1];
  if (!previous || isPublic(previous)) return [];
  const [before, own] = [partsOf(previous), partsOf(written)];
  const isTo = before.join() === 'from' && own[0] === 'to';
  const isFrom = before.join() === 'to' && own.join() === 'from';
  const isWhen = before.join() === 'to' && own.join() === 'when';
  if (!isTo && !isFrom && !isWhen) return [];
  return [
    {
      check: 'stray-dash',
      message: `the dash before "${own[0]}" starts a new rule, so a call that matches only this or only the "${before[0]}" above is enough`,
      fix: `to require both, remove the dash before "${own[0]}"`,
    },
  ];
}

function partsOf(rule: PolicyRule): string[] {
  return (['from', 'to', 'when'] as const).filter((part) => rule[part].length > 0);
}

function isPublic({ from, to }: PolicyRule): boolean {
  const isOpen = ({ key, negated, values }: PolicyRule['when'][number]): boolean =>
    !negated &&
    values.every(({ value }) => (key === 'methods' ? value === 'OPTIONS' : key === 'paths' && PUBLIC_PATH.test(value)));
  return from.length === 0 && to.length > 0 && to.every((operation) => operation.some(isOpen));
}
