// Writes conditions as tests that each name the next test to run, so that they need no stack.
import { Flag, Format, Head, Kind, MatchTest, RangeTest, Slot, TestField } from '../format.js';
import type { Input } from '../manifest.js';
import { writeAutomaton } from './automata.js';
import { regexKey } from './pattern.js';
import type { Source, Term, TermOf } from './terms.js';
import { tooLarge, type Writer } from './writer.js';

/** An OR of more parts than this is searched through an index. */
const MAX_PLAIN_OR = 4;

export class TestWriter {
  readonly inputs: Input[] = [];
  /** The condition of each fact, by its number. */
  readonly facts: Term[] = [];
  readsRemoteIp = false;
  readonly #slots = new Map<Source, number>();
  readonly #factNumbers = new Map<Term, number>();
  readonly #written = new Map<string, number>();

  constructor(
    private readonly writer: Writer,
    private readonly writeAnyOf: (options: readonly Term[]) => number,
  ) {}

  slotOf(source: Source): number {
    this.readsRemoteIp ||= source.input === Slot.REMOTE_IP;
    if (typeof source.input === 'number') return source.input;
    const slot = this.#slots.get(source) ?? Slot.FIRST_NAMED + this.inputs.push(source.input) - 1;
    if (slot >= Format.MAX_SLOTS) throw tooLarge('65,000 different headers, claims and attributes');
    this.#slots.set(source, slot);
    return slot;
  }

  factNumber(fact: TermOf<'fact'>): number {
    const number = this.#factNumbers.get(fact) ?? this.facts.push(fact.part) - 1;
    this.#factNumbers.set(fact, number);
    return number;
  }

  /** The test to start at, given where to go when the term holds and when it does not. */
  write(term: Term, yes: number = TestField.HOLDS, no: number = TestField.FAILS): number {
    if (term.kind === 'not') return this.write(term.part, no, yes);
    if (term.kind === 'and') return cheapestLast(term.parts).reduce((next, part) => this.write(part, next, no), yes);
    if (term.kind === 'or' && term.parts.length <= MAX_PLAIN_OR) {
      return cheapestLast(term.parts).reduce((next, part) => this.write(part, yes, next), no);
    }
    return this.#once(`${term.id},${yes},${no}`, () => {
      const at = this.#record(term);
      this.writer.u32(at + TestField.YES, yes);
      this.writer.u32(at + TestField.NO, no);
      return at;
    });
  }

  #once(name: string, write: () => number): number {
    const at = this.#written.get(name) ?? write();
    this.#written.set(name, at);
    return at;
  }

  #record(term: Exclude<Term, { kind: 'not' }>): number {
    const { writer } = this;
    switch (term.kind) {
      case 'match':
        return this.#match(term);
      case 'integer': {
        const at = this.#comparison(Kind.INTEGER, RangeTest.SIZE, term.source, 0);
        writer.view.setBigInt64(at + RangeTest.MIN, term.min, true);
        writer.view.setBigInt64(at + RangeTest.MAX, term.max, true);
        return at;
      }
      case 'number': {
        const at = this.#comparison(Kind.NUMBER, RangeTest.SIZE, term.source, term.maxExcluded ? Flag.MAX_EXCLUDED : 0);
        writer.view.setFloat64(at + RangeTest.MIN, term.min, true);
        writer.view.setFloat64(at + RangeTest.MAX, term.max, true);
        return at;
      }
      default: {
        const operand =
          term.kind === 'fact' ? this.factNumber(term) : this.#once(`any${term.id}`, () => this.writeAnyOf(term.parts));
        const at = writer.record(term.kind === 'fact' ? Kind.FACT : Kind.ANY, TestField.SIZE);
        writer.u32(at + TestField.OPERAND, operand);
        return at;
      }
    }
  }

  #comparison(kind: Kind, size: number, source: Source, flags: number): number {
    const at = this.writer.record(kind, size);
    this.writer.u8(at + Head.FLAGS, flags);
    this.writer.u16(at + Head.SLOT, this.slotOf(source));
    return at;
  }

  #match({ source, pattern }: TermOf<'match'>): number {
    const { writer } = this;
    const { prefix, suffix, infix, middle } = pattern;
    const automaton = middle
      ? this.#once(`regex${source.scope}${regexKey(middle)}`, () => writeAutomaton(writer, middle, source.scope))
      : 0;
    const text = prefix + suffix + infix;
    const flags = (pattern.fold ? Flag.FOLD : 0) | (pattern.oneLine ? Flag.LINE : 0);
    const at = this.#comparison(Kind.MATCH, MatchTest.TEXT + text.length, source, flags);
    const edges = prefix.length + suffix.length;
    writer.u32(at + MatchTest.MIN_LENGTH, edges + pattern.minMiddle);
    writer.u32(at + MatchTest.MAX_LENGTH, Math.min(edges + pattern.maxMiddle, Format.UNBOUNDED));
    writer.u32(at + MatchTest.PREFIX_LENGTH, prefix.length);
    writer.u32(at + MatchTest.SUFFIX_LENGTH, suffix.length);
    writer.u32(at + MatchTest.INFIX_LENGTH, infix.length);
    writer.u32(at + MatchTest.AUTOMATON, automaton);
    writer.text(at + MatchTest.TEXT, text);
    return at;
  }
}

/** Tests point back, so what is written last runs first. */
function cheapestLast(parts: readonly Term[]): Term[] {
  return parts.toSorted((left, right) => effortOf(right) - effortOf(left));
}

function effortOf(term: Term): number {
  if (term.kind === 'not') return effortOf(term.part);
  if (term.kind === 'fact') return 0;
  return term.kind === 'match' && term.pattern.middle ? MAX_PLAIN_OR : Math.min(term.size, MAX_PLAIN_OR);
}
