import type { Condition } from '../rules/tree.js';

/** Bounds the work on two large, unlike conditions. */
const MAX_STEPS = 200_000;

/** Equal for conditions that differ only in where they were written. `JSON.parse` gives a condition fit for `implies`. */
export function textOfCondition(condition: Condition): string {
  return JSON.stringify(condition, (key, value) => {
    if (key === 'origin') return undefined;
    return typeof value === 'bigint' ? String(value) : value;
  });
}

/** True only if every request that meets `narrow` meets `wide`. It goes by their shapes, so false means "not shown". */
export function implies(narrow: Condition, wide: Condition): boolean {
  let steps = 0;
  const texts = new Map<Condition, string>();
  const textOf = (condition: Condition): string => {
    const text = texts.get(condition) ?? textOfCondition(condition);
    texts.set(condition, text);
    return text;
  };
  /** Drops the parts that the other side has too, so that an edit of a long list takes linear time. */
  const notIn = (other: Condition, kind: 'and' | 'or', parts: readonly Condition[]): Condition[] => {
    const shared = new Set((other.kind === kind ? other.conditions : [other]).map(textOf));
    steps += Math.floor((shared.size + parts.length) / 16);
    return parts.filter((part) => !shared.has(textOf(part)));
  };

  const shows = (a: Condition, b: Condition): boolean => {
    if (++steps > MAX_STEPS) return false;
    if (b.kind === 'or' && b.conditions.length === 1) return shows(a, b.conditions[0] as Condition);
    if (a.kind === 'or') return notIn(b, 'or', a.conditions).every((part) => shows(part, b));
    if (b.kind === 'and') return notIn(a, 'and', b.conditions).every((part) => shows(a, part));
    if (b.kind === 'or' && b.conditions.some((part) => shows(a, part))) return true;
    if (a.kind === 'and') return a.conditions.some((part) => shows(part, b));
    if (a.kind === 'not' && b.kind === 'not') return shows(b.condition, a.condition);
    return textOf(a) === textOf(b) || extendsPrefix(a, b);
  };
  return shows(narrow, wide);
}

function extendsPrefix(a: Condition, b: Condition): boolean {
  if (a.kind !== 'string' || b.kind !== 'string' || b.match.kind !== 'prefix') return false;
  if (a.match.kind !== 'exact' && a.match.kind !== 'prefix') return false;
  return (
    a.match.text.startsWith(b.match.text) &&
    a.match.ignoreCase === b.match.ignoreCase &&
    JSON.stringify(a.attribute) === JSON.stringify(b.attribute)
  );
}
