import type { RequestView } from '../rules/attributes.js';
import { foldAscii } from '../rules/bytes.js';
import type { Condition, Test } from '../rules/tree.js';
import { remembered, requiredText, testsIn } from './conditions.js';

type Placement = 'exact' | 'prefix' | 'suffix' | 'contains';

/** Text that an attribute must hold for a test to pass. Case is folded, and an address is spelt in bits. */
interface Clue {
  readonly test: Test;
  readonly placement: Placement;
  readonly text: string;
  /** Equal for clues of one attribute and placement. */
  readonly table: string;
}

export interface Table extends Pick<Clue, 'test' | 'placement'> {
  readonly placesByText: Map<string, number[]>;
  readonly lengths: Set<number>;
}

/** Names the few conditions of a long list that can hold of a request, so that the tools need not try them all. */
export class ConditionIndex {
  private readonly tables = new Map<string, Table>();
  private readonly withoutClue: number[] = [];

  constructor(conditions: readonly Condition[]) {
    const uses = new Map<string, number>();
    for (const clue of conditions.flatMap(testsIn).map(clueOf)) {
      if (clue) uses.set(clue.table + clue.text, (uses.get(clue.table + clue.text) ?? 0) + 1);
    }
    const cost = (clues: Clue[]): number =>
      clues.reduce((sum, { table, text }) => sum + (uses.get(table + text) ?? 0), 0);
    conditions.forEach((condition, place) => {
      const clues = rarestClues(condition, cost);
      if (clues) for (const clue of clues) fileClue(this.tables, clue, place);
      else this.withoutClue.push(place);
    });
  }

  /** Lists of places, each in order. They may overlap. An attribute that is not `isSettled` may have any value. */
  candidates(view: RequestView, isSettled: (test: Test) => boolean = () => true): (readonly number[])[] {
    const lists = [this.withoutClue];
    for (const table of this.tables.values()) {
      const texts = isSettled(table.test)
        ? spelt(table.test, view).flatMap((value) => piecesOf(value, table))
        : table.placesByText.keys();
      for (const text of texts) lists.push(table.placesByText.get(text) ?? []);
    }
    return lists;
  }
}

export function fileClue(
  tables: Map<string, Table>,
  { test, placement, text, table: name }: Clue,
  place: number,
): void {
  const table = tables.get(name) ?? { test, placement, placesByText: new Map(), lengths: new Set() };
  tables.set(name, table);
  table.lengths.add(text.length);
  if (!table.placesByText.get(text)?.push(place)) table.placesByText.set(text, [place]);
}

/** Clues of which one must be found for the condition to hold, if it has such. */
function rarestClues(condition: Condition, cost: (clues: Clue[]) => number): Clue[] | undefined {
  if (condition.kind === 'not') return undefined;
  if (condition.kind !== 'and' && condition.kind !== 'or') {
    const clue = clueOf(condition);
    return clue && [clue];
  }
  const each = condition.conditions.map((part) => rarestClues(part, cost));
  const found = each.filter((clues) => clues !== undefined);
  if (condition.kind === 'or') return found.length === each.length ? found.flat() : undefined;
  return found.sort((a, b) => cost(a) - cost(b))[0];
}

export const clueOf = remembered((test: Test): Clue | undefined => {
  const clue = (placement: Placement, text: string): Clue => {
    return { test, placement, text, table: JSON.stringify([placement, 'attribute' in test && test.attribute]) };
  };
  if (test.kind === 'port') return test.end === test.start + 1 ? clue('exact', String(test.start)) : undefined;
  if (test.kind === 'ip') return clue('prefix', bitsOf(test.range.address).slice(0, test.range.prefixLength));
  if (test.kind !== 'string') return undefined;
  const { kind } = test.match;
  return clue(kind === 'regex' || kind === 'template' ? 'contains' : kind, foldAscii(requiredText(test.match)));
});

/** The request's values of a test's attribute, spelt as clues are. */
export function spelt(test: Test, view: RequestView): string[] {
  if (test.kind === 'port') return [String(view.port)];
  if (test.kind === 'ip') return [bitsOf(view.address(test.attribute) ?? [])];
  return view.strings(test.attribute).map(foldAscii);
}

function bitsOf(address: readonly number[]): string {
  return address.map((byte) => byte.toString(2).padStart(8, '0')).join('');
}

/** The table's texts that a value matches. */
export function piecesOf(value: string, { placement, lengths, placesByText }: Table): string[] {
  if (placement === 'exact') return [value];
  const pieces: string[] = [];
  for (const length of lengths) {
    const spare = value.length - length;
    const last = placement === 'prefix' ? Math.min(0, spare) : spare;
    for (let at = placement === 'suffix' ? Math.max(0, spare) : 0; at <= last; at++) {
      const piece = value.slice(at, at + length);
      if (placesByText.has(piece)) pieces.push(piece);
    }
  }
  return pieces;
}
