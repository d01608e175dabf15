import { utf8Bytes } from '../../rules/bytes.js';
import { ALL_BYTES, type ByteSet, byteRange, withBothCases } from '../../rules/regex/byte-set.js';
import { advance, buildNfa, closure, type Neighbour, type Nfa, neighbourOf } from '../../rules/regex/nfa.js';
import { parseRegex } from '../../rules/regex/parse.js';
import { type Regex, sequence } from '../../rules/regex/syntax.js';
import { parseTemplate } from '../../rules/template.js';
import type { StringMatch } from '../../rules/tree.js';
import { remembered } from '../conditions.js';

export interface State {
  readonly number: number;
  readonly accepts: boolean;
  /** Set when no further byte can change `accepts`. */
  readonly isFinal: boolean;
  readonly threads: readonly number[];
  readonly before: Neighbour;
  readonly next: (State | undefined)[];
}

const settled = (number: number, accepts: boolean): State => {
  return { number, accepts, isFinal: true, threads: [], before: 'edge', next: [] };
};
export const REJECTED = settled(0, false);
export const ACCEPTED = settled(1, true);

const ANY_TEXT: Regex = { kind: 'repeat', body: { kind: 'set', set: ALL_BYTES }, min: 0, max: Infinity };

/** A match as a deterministic automaton, whose states are made as they are reached. */
export class Automaton {
  readonly start: State;
  /** Two bytes that are in the same of these sets lead to the same states, assertions aside. */
  readonly byteSets: readonly ByteSet[];
  private readonly nfa: Nfa;
  private readonly hasAssertions: boolean;
  private readonly states = new Map<string, State>();

  constructor(match: StringMatch) {
    this.nfa = buildNfa(regexOf(match));
    this.hasAssertions = this.nfa.states.some(({ kind }) => kind === 'assert');
    this.byteSets = [...new Set(this.nfa.states.flatMap((state) => (state.kind === 'byte' ? [state.set] : [])))];
    this.start = this.stateOf([this.nfa.start], 'edge');
  }

  step(state: State, byte: number): State {
    if (state.isFinal) return state;
    const known = state.next[byte];
    if (known) return known;
    const after = this.hasAssertions ? neighbourOf(byte) : 'edge';
    const threads = advance(this.nfa, closure(this.nfa, state.threads, state.before, after), byte);
    const next = threads.size === 0 ? REJECTED : this.stateOf([...threads], after);
    state.next[byte] = next;
    return next;
  }

  private stateOf(threads: number[], before: Neighbour): State {
    const key = `${before} ${threads.sort()}`;
    let state = this.states.get(key);
    if (!state) {
      const accepts = closure(this.nfa, threads, before, 'edge').has(0);
      state = { number: this.states.size + 2, accepts, isFinal: false, threads, before, next: [] };
      this.states.set(key, state);
    }
    return state;
  }
}

export const automatonOf = remembered((match: StringMatch) => new Automaton(match));

function regexOf(match: StringMatch): Regex {
  if (match.kind === 'regex') return parseRegex(match.text);
  if (match.kind === 'template') return parseTemplate(match.text);
  const bytes = Array.from(utf8Bytes(match.text), (character): Regex => {
    const set = byteRange(character.charCodeAt(0));
    return { kind: 'set', set: match.ignoreCase ? withBothCases(set) : set };
  });
  const head = match.kind === 'suffix' || match.kind === 'contains' ? [ANY_TEXT] : [];
  const tail = match.kind === 'prefix' || match.kind === 'contains' ? [ANY_TEXT] : [];
  return sequence([...head, ...bytes, ...tail]);
}
