// Ranking all of a long list for each of many requests is quadratic. This names the few that are worth ranking.
import type { RequestView } from '../rules/attributes.js';
import type { Condition } from '../rules/tree.js';
import { clueOf, fileClue, piecesOf, spelt, type Table } from './condition-index.js';
import { remembered, testsIn } from './conditions.js';

/** A list with no more tests than this is always ranked in full. */
const MAX_TESTS_RANKED = 256;
const SHORTLIST_LENGTH = 16;
/** How many texts on each side of the request's, in sorted order, count as near to it. */
const NEIGHBOURS = 3;
/** A text that more conditions share says little, so only the first of them get its vote. */
const MAX_VOTES_OF_TEXT = 256;

interface SortedTable extends Table {
  readonly forwards: readonly string[];
  /** Each text reversed, so that those with the same end are neighbours. */
  readonly backwards: readonly string[];
}

const isShort = remembered(
  (conditions: readonly Condition[]) =>
    Math.max(conditions.length, conditions.flatMap(testsIn).length) <= MAX_TESTS_RANKED,
);
const firstViews = new WeakMap<readonly Condition[], RequestView>();

const tablesOf = remembered((conditions: readonly Condition[]): SortedTable[] => {
  const tables = new Map<string, Table>();
  conditions.forEach((condition, place) => {
    for (const clue of testsIn(condition).map(clueOf)) if (clue) fileClue(tables, clue, place);
  });
  return [...tables.values()].map((table) => {
    const texts = [...table.placesByText.keys()];
    return { ...table, forwards: texts.toSorted(), backwards: texts.map(reversed).sort() };
  });
});

/**
 * The places, in order, of the conditions that may come nearest to holding. The first request to ask gets them all,
 * as one scan costs no more than the index.
 */
export function shortlist(conditions: readonly Condition[], view: RequestView, atLeast = 0): number[] {
  const length = Math.max(SHORTLIST_LENGTH, atLeast);
  if (conditions.length <= length || isShort(conditions) || isFirstToAsk(conditions, view))
    return [...conditions.keys()];

  const votes = new Map<number, number>();
  for (const table of tablesOf(conditions)) {
    const vote = (texts: readonly string[], weight: number): void => {
      const places = texts.flatMap((text) => table.placesByText.get(text)?.slice(0, MAX_VOTES_OF_TEXT) ?? []);
      for (const place of new Set(places)) votes.set(place, (votes.get(place) ?? 0) + weight);
    };
    for (const value of spelt(table.test, view)) {
      const matches = piecesOf(value, table);
      // A rare match outweighs a near miss, and that a common match such as the method.
      for (const text of new Set(matches)) vote([text], isRare(text, table) ? 4 : 1);
      const near = [...around(value, table.forwards), ...around(reversed(value), table.backwards).map(reversed)];
      vote(
        near.filter((text) => isRare(text, table) && !matches.includes(text)),
        2,
      );
    }
  }
  const best = [...votes].sort(([a, forA], [b, forB]) => forB - forA || a - b).slice(0, length);
  const places = new Set(best.map(([place]) => place));
  for (let place = 0; places.size < length; place++) places.add(place);
  return [...places].sort((a, b) => a - b);
}

function isFirstToAsk(conditions: readonly Condition[], view: RequestView): boolean {
  if (!firstViews.has(conditions)) firstViews.set(conditions, view);
  return firstViews.get(conditions) === view;
}

function isRare(text: string, { placesByText }: Table): boolean {
  return (placesByText.get(text)?.length ?? 0) <= MAX_VOTES_OF_TEXT;
}

function around(text: string, sorted: readonly string[]): string[] {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if ((sorted[middle] as string) < text) low = middle + 1;
    else high = middle;
  }
  return sorted.slice(Math.max(0, low - NEIGHBOURS), low + NEIGHBOURS);
}

function reversed(text: string): string {
  return [...text].reverse().join('');
}
