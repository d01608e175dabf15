// Chooses, for each rule, the literals under which an index will list it.
import type { ByteString } from '../../rules/bytes.js';
import { partsOf } from '../../rules/regex/syntax.js';
import { Format, Kind, Slot } from '../format.js';
import { nibblesOf } from '../layout.js';
import type { Pattern } from './pattern.js';
import { type Source, type Term, type TermOf, type Terms, TRUE } from './terms.js';

/** What one index step walks. */
export interface Axis {
  readonly kind: Kind;
  readonly source: Source | undefined;
  readonly fold: boolean;
  readonly keys: Map<string, Key>;
}

/** Something that a trie can look up. Equal keys are one object. */
export interface Key {
  readonly axis: Axis;
  readonly text: ByteString;
  /** The value must end where the text does. */
  readonly exact: boolean;
  /** Lower for keys that are cheaper to look up. */
  readonly bias: number;
  /** How many of the rules now being indexed have this key, when `countedIn` is that round. */
  count: number;
  countedIn: number;
}

/** A key that a test cannot hold without. When it is `enough`, the test holds whenever the key is found. */
interface Need {
  readonly key: Key;
  readonly enough: boolean;
}

/** One way for a condition to hold: the key is found, and the rest holds. */
export interface Branch {
  readonly key: Key;
  readonly rest: Term;
}

/** A key that up to this many rules share is as good as a unique one. */
export const FEW = 3;

/** Sharing a key among four times the rules outweighs any bias but that of the empty key. */
const enum Weight {
  PATH = 0,
  START = 1,
  END_OR_FACT = 2,
  ANYWHERE = 3,
  SHARING = 4,
  EMPTY = 100,
}

const MAX_MIDDLE_KEYS = 4;

export class Keys {
  readonly #axes = new Map<string, Axis>();
  readonly #needs = new Map<Term, readonly Need[]>();
  #round = 0;

  constructor(
    private readonly terms: Terms,
    private readonly factNumber: (fact: TermOf<'fact'>) => number,
  ) {}

  /** Counts how many of these conditions share each key. The choices that follow rest on it. */
  count(conditions: readonly Term[]): void {
    const round = ++this.#round;
    const visit = (term: Term): void => {
      if (term.kind === 'and' || term.kind === 'or') term.parts.forEach(visit);
      for (const { key } of this.#needsOf(term)) {
        key.count = key.countedIn === round ? key.count + 1 : 1;
        key.countedIn = round;
      }
    };
    conditions.forEach(visit);
  }

  /** Branches of which one holds exactly when the condition does, on its rarest keys. Nothing when it has no keys. */
  branches(term: Term, spent: readonly Key[]): Branch[] | undefined {
    if (this.#cost(term, spent) === Infinity) return undefined;
    const branches: Branch[] = [];
    const visit = (part: Term, others: readonly Term[]): void => {
      if (part.kind === 'or') {
        const shared = [this.terms.group('and', others)];
        for (const option of part.parts) visit(option, shared);
      } else if (part.kind === 'and') {
        const chosen = least(part.parts, (inner) => this.#cost(inner, spent));
        visit(chosen, [...others, ...part.parts.filter((inner) => inner !== chosen)]);
      } else {
        const { key, enough } = least(this.#needsOf(part), (need) => costOf(need.key, spent));
        branches.push({ key, rest: this.terms.group('and', enough ? others : [...others, part]) });
      }
    };
    visit(term, [TRUE]);
    return branches;
  }

  #cost(term: Term, spent: readonly Key[]): number {
    if (term.kind === 'or') return term.parts.reduce((most, part) => Math.max(most, this.#cost(part, spent)), 0);
    if (term.kind === 'and')
      return term.parts.reduce((best, part) => Math.min(best, this.#cost(part, spent)), Infinity);
    return this.#needsOf(term).reduce((best, { key }) => Math.min(best, costOf(key, spent)), Infinity);
  }

  #needsOf(term: Term): readonly Need[] {
    if (term.kind !== 'match' && term.kind !== 'fact') return [];
    let needs = this.#needs.get(term);
    if (!needs) {
      needs = term.kind === 'match' ? this.#needsOfMatch(term.source, term.pattern) : [this.#needOfFact(term)];
      this.#needs.set(term, needs);
    }
    return needs;
  }

  #needOfFact(fact: TermOf<'fact'>): Need {
    const text = nibblesOf(this.factNumber(fact), Format.FACT_NIBBLES);
    return { key: this.#key(Kind.INDEX_FACTS, undefined, false, text, true, Weight.END_OR_FACT), enough: true };
  }

  #needsOfMatch(source: Source, pattern: Pattern): Need[] {
    const { fold, prefix, suffix, infix, middle, minMiddle, maxMiddle, oneLine } = pattern;
    const literalsAlone = !middle && !oneLine && minMiddle === 0;
    const exact = literalsAlone && maxMiddle === 0 && suffix + infix === '';
    const need = (kind: Kind, text: ByteString, bias: number): Need => {
      const cut =
        kind === Kind.INDEX_BACKWARD ? text.slice(-Format.MAX_KEY_LENGTH) : text.slice(0, Format.MAX_KEY_LENGTH);
      const isAll = literalsAlone && cut.length === prefix.length + suffix.length + infix.length;
      const key = this.#key(kind, source, fold, cut, isAll && exact, bias);
      return { key, enough: isAll && (exact || maxMiddle === Format.UNBOUNDED) };
    };
    const inner = middle ? partsOf(middle).flatMap((part) => (part.kind === 'literal' ? [part.bytes] : [])) : [infix];
    const startBias = source.input === Slot.PATH ? Weight.PATH : Weight.START;
    const needs = inner
      .filter((text) => text.length > (middle ? 1 : 0))
      .slice(0, MAX_MIDDLE_KEYS)
      .map((text) => need(Kind.INDEX_ANYWHERE, text, Weight.ANYWHERE));
    if (suffix !== '') needs.push(need(Kind.INDEX_BACKWARD, suffix, Weight.END_OR_FACT));
    if (prefix !== '' || exact) needs.push(need(Kind.INDEX_FORWARD, prefix, startBias));
    return needs.length > 0 ? needs : [need(Kind.INDEX_FORWARD, '', Weight.EMPTY)];
  }

  #key(kind: Kind, source: Source | undefined, fold: boolean, text: ByteString, exact: boolean, bias: number): Key {
    const axisName = `${kind},${source?.id},${fold}`;
    const axis = this.#axes.get(axisName) ?? { kind, source, fold, keys: new Map<string, Key>() };
    this.#axes.set(axisName, axis);
    const name = (exact ? '=' : '*') + text;
    const key = axis.keys.get(name) ?? { axis, text, exact, bias, count: 0, countedIn: 0 };
    axis.keys.set(name, key);
    return key;
  }
}

function costOf(key: Key, spent: readonly Key[]): number {
  if (spent.includes(key)) return Infinity;
  const sharing = (31 - Math.clz32(key.count)) >> 1;
  return Weight.SHARING * sharing + key.bias;
}

/** The first of the cheapest. The list is not empty. */
function least<Item>(items: readonly Item[], cost: (item: Item) => number): Item {
  const costs = items.map(cost);
  return items[costs.indexOf(costs.reduce((best, next) => Math.min(best, next)))] as Item;
}
