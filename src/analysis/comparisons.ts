// Why a rule matches a request or does not, in the fields and values that its author wrote.
import { distance } from 'fastest-levenshtein';
import type { SourcePosition } from '../errors.js';
import type { RequestView } from '../rules/attributes.js';
import type { Request } from '../rules/request.js';
import type { Condition, Test } from '../rules/tree.js';
import { attributeName, isTest, partsOfCondition, remembered, testsIn } from './conditions.js';
import { candidatesOf, firstPassing, passes } from './evaluate.js';
import { fromBytes, isPath } from './sample-values.js';
import { shortlist } from './shortlist.js';

/** One field of a rule, beside what the request has. */
export interface Comparison {
  /** As the policy names it, such as `notPaths` or `request.headers[x-tenant]`. */
  readonly field: string;
  /** Whether the request must match none of `expected`, instead of one. */
  readonly negated: boolean;
  /** The values as written: those that matched, or else the ten that come nearest. */
  readonly expected: readonly string[];
  /** How many more values the field has. */
  readonly omitted: number;
  /** Each attribute that the field tests, as the rule saw it: `null` when absent. Credentials are hidden. */
  readonly actual: Readonly<Record<string, unknown>>;
  readonly position?: SourcePosition | undefined;
}

/** A condition that its author wrote as one field. */
export interface WrittenField {
  readonly condition: Condition;
  /** Whether an odd number of NOTs stands above it. */
  readonly isInverted: boolean;
}

const MAX_EXPECTED = 10;
/** Comparing texts takes time in the product of their lengths. */
const LONGEST_COMPARED = 200;
const CREDENTIAL_HEADER = /authorization|cookie|token|jwt|secret|api-?key/;

/** The fields that make a condition what it is of this request. Of alternatives that all fail, the nearest. */
export function decidingFields(condition: Condition, view: RequestView, isInverted = false): WrittenField[] {
  if (isField(condition)) return [{ condition, isInverted }];
  if (condition.kind === 'not') return decidingFields(condition.condition, view, !isInverted);
  const parts = partsOfCondition(condition);
  const fieldsOf = (part: Condition): WrittenField[] => decidingFields(part, view, isInverted);
  // All the parts that fail an AND are worth knowing; one is enough to make an OR hold.
  if (condition.kind !== 'or') {
    const result = passes(condition, view);
    return parts.filter((part) => passes(part, view) === result).flatMap(fieldsOf);
  }
  const passing = parts[firstPassing({ kind: 'or', conditions: parts }, view) ?? -1];
  if (passing) return fieldsOf(passing);
  return nearestFirst(shortlisted(parts, view).map(fieldsOf), (fields) => fields, view)[0] ?? [];
}

function shortlisted(conditions: readonly Condition[], view: RequestView): readonly Condition[] {
  return conditions.length <= 1
    ? conditions
    : shortlist(conditions, view).map((place) => conditions[place] as Condition);
}

/** Those with the fewest failed fields come first, and of them those whose values are most like the request's. */
export function nearestFirst<T>(
  items: readonly T[],
  failedIn: (item: T) => readonly WrittenField[],
  view: RequestView,
): T[] {
  const gapOf = ({ condition }: WrittenField): number =>
    shortlisted(valuesOf(condition), view).reduce((least, value) => Math.min(least, gapTo(value, view)), 1);
  return items
    .map((item) => ({
      item,
      count: failedIn(item).length,
      gap: failedIn(item).reduce((sum, one) => sum + gapOf(one), 0),
    }))
    .sort((a, b) => a.count - b.count || a.gap - b.gap)
    .map(({ item }) => item);
}

export function compare({ condition, isInverted }: WrittenField, view: RequestView, request: Request): Comparison {
  const values = valuesOf(condition);
  const matched = candidatesOf({ kind: 'or', conditions: values }, view)
    .map((place) => values[place] as Condition)
    .filter((value) => passes(value, view));
  const nearest = (): Condition[] =>
    nearestFirst(shortlisted(values, view), (value) => [{ condition: value, isInverted }], view);
  const shown = (matched.length > 0 ? matched : values.length > MAX_EXPECTED ? nearest() : values).slice(
    0,
    MAX_EXPECTED,
  );
  const tests = shown.flatMap(testsIn);
  const origin = (shown.length === 1 && shown[0]?.origin) || condition.origin || shown[0]?.origin;
  return {
    field: origin?.field ?? (tests[0] ? attributeName(tests[0]) : 'condition'),
    negated: isInverted !== (condition.kind === 'not' && condition.origin?.value === undefined),
    expected: shown.map(describeValue),
    omitted: values.length - shown.length,
    actual: Object.fromEntries(tests.map((test) => [attributeName(test), actualOf(test, view, request) ?? null])),
    position: origin?.position,
  };
}

function isField(condition: Condition): boolean {
  if (isTest(condition) || condition.origin?.value !== undefined) return true;
  if (condition.kind === 'not') return isList(condition.condition) || condition.condition.origin?.value !== undefined;
  return isList(condition);
}

/** An OR of values of one field. Sources of one value each can read as one, as their meaning is the same. */
const isList = remembered((condition: Condition): boolean => {
  const [first] = partsOfCondition(condition);
  const isLikeFirst = (part: Condition): boolean =>
    part.origin?.value !== undefined && part.origin.field === first?.origin?.field && readBy(part) === readBy(first);
  return condition.kind === 'or' && first !== undefined && condition.conditions.every(isLikeFirst);
});

const readBy = remembered((condition: Condition): string => [...new Set(testsIn(condition).map(attributeName))].join());

function valuesOf(field: Condition): readonly Condition[] {
  if (isTest(field) || field.origin?.value !== undefined) return [field];
  return field.kind === 'not' ? valuesOf(field.condition) : field.conditions;
}

/** From 0 for equal texts to 1 for those with nothing in common. */
function gapTo(value: Condition, view: RequestView): number {
  const test = testsIn(value)[0];
  if (test?.kind !== 'string') return 1;
  const [seen] = view.strings(test.attribute);
  if (seen === undefined) return 1;
  const expected = (value.origin?.value ?? test.match.text).slice(0, LONGEST_COMPARED);
  const actual = seen.replace(expected.startsWith('spiffe://') ? '' : 'spiffe://', '').slice(0, LONGEST_COMPARED);
  const compared = expected.endsWith('*') ? actual.slice(0, expected.length) : actual;
  return distance(expected, compared) / Math.max(1, expected.length, compared.length);
}

/** Istio's values say how they match. Envoy's say it in a field beside them, which is put in front here. */
function describeValue(value: Condition): string {
  const written = value.origin?.value;
  if (value.kind === 'not') return `not ${describeValue(value.condition)}`;
  if (value.kind !== 'string') return written ?? (value.kind === 'claimType' ? `a ${value.type}` : value.kind);
  const { kind, text } = value.match;
  if (written !== undefined && written !== text) return written;
  return kind === 'exact' ? text : `${kind} ${text}`;
}

function actualOf(test: Test, view: RequestView, { peer, local, remoteIp }: Request): unknown {
  if (test.kind === 'port') return view.port;
  if (test.kind === 'ip')
    return { peerIp: peer?.ip, localIp: local?.ip, remoteIp: remoteIp ?? peer?.ip }[test.attribute];
  const { attribute } = test;
  if (attribute.kind === 'claim') return view.claims({ ...attribute, listDepth: 0 })[0];
  const isSecret = attribute.kind === 'header' && CREDENTIAL_HEADER.test(attribute.name);
  const values = view.strings(attribute).map((bytes) => {
    if (isSecret) return `(${bytes.length} bytes, hidden)`;
    return fromBytes(isPath(attribute) ? bytes.replace(/(?<=[?&]access_token=)[^&]*/g, '(hidden)') : bytes);
  });
  return values.length > 1 ? values : values[0];
}
