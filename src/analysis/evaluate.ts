// The interpreter's `holds`, with the shortcuts that keep the tools quick on thousands of rules.
import type { RequestView } from '../rules/attributes.js';
import type { ByteString } from '../rules/bytes.js';
import { holds } from '../rules/interpreter.js';
import type { Condition, StringMatch, Test } from '../rules/tree.js';
import { ConditionIndex } from './condition-index.js';
import { remembered, requiredText } from './conditions.js';

/**
 * An OR that may leave some of its list out. All that share one list share its index.
 * Only this file and the search heed `admits`; the interpreter does not.
 */
export interface Alternatives {
  readonly kind: 'or';
  readonly conditions: readonly Condition[];
  readonly admits?: ((place: number) => boolean) | undefined;
}

const LONGEST_UNINDEXED = 16;

const indexOf = remembered((conditions: readonly Condition[]) => new ConditionIndex(conditions));
const lastAnswerOf = remembered((_: StringMatch): { text?: ByteString; answer?: boolean } => ({}));

export function passes(condition: Condition, view: RequestView): boolean {
  switch (condition.kind) {
    case 'and':
      return condition.conditions.every((part) => passes(part, view));
    case 'or':
      return firstPassing(condition, view) !== undefined;
    case 'not':
      return !passes(condition.condition, view);
    case 'string':
      return view.strings(condition.attribute).some((text) => matchesText(condition.match, text));
    default:
      return holds(condition, view);
  }
}

/** The place of the first alternative that holds. */
export function firstPassing({ conditions, admits }: Alternatives, view: RequestView): number | undefined {
  let first = conditions.length;
  // The lists are not merged: thousands of rules may share one clue, and the first of them often holds.
  for (const places of candidateLists(conditions, view)) {
    const stop = places.find(
      (place) => place >= first || ((admits?.(place) ?? true) && passes(conditions[place] as Condition, view)),
    );
    first = Math.min(first, stop ?? first);
  }
  return first < conditions.length ? first : undefined;
}

/** The places of the alternatives that may hold, when only the attributes that are `isSettled` stay as they are. */
export function candidatesOf(
  { conditions, admits }: Alternatives,
  view: RequestView,
  isSettled?: (test: Test) => boolean,
): number[] {
  const places = [...new Set(candidateLists(conditions, view, isSettled).flat())].sort((a, b) => a - b);
  return admits ? places.filter(admits) : places;
}

function candidateLists(
  conditions: readonly Condition[],
  view: RequestView,
  isSettled?: (test: Test) => boolean,
): (readonly number[])[] {
  return conditions.length > LONGEST_UNINDEXED
    ? indexOf(conditions).candidates(view, isSettled)
    : [[...conditions.keys()]];
}

export function matchesText(match: StringMatch, text: ByteString): boolean {
  if (match.kind !== 'regex' && match.kind !== 'template') return interpreted(match, text);
  if (!text.includes(requiredText(match))) return false;
  const last = lastAnswerOf(match);
  if (last.text !== text) Object.assign(last, { text, answer: interpreted(match, text) });
  return last.answer === true;
}

function interpreted(match: StringMatch, text: ByteString): boolean {
  const view = {
    refusal: undefined,
    port: undefined,
    strings: () => [text],
    claims: () => [],
    address: () => undefined,
  };
  return holds({ kind: 'string', attribute: { kind: 'sni' }, match }, view);
}
