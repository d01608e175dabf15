// Finds text that passes some matches and fails others, or shows that there is none.
import { type ByteString, utf8Bytes } from '../../rules/bytes.js';
import { withoutQuery } from '../../rules/path.js';
import { ALL_BYTES, type ByteSet, byteRange, hasByte, NEWLINE, WORD_BYTES } from '../../rules/regex/byte-set.js';
import type { StringMatch } from '../../rules/tree.js';
import { matchesText } from '../evaluate.js';
import { BYTES_BY_PREFERENCE } from '../sample-values.js';
import { ACCEPTED, type Automaton, automatonOf, REJECTED, type State } from './automaton.js';

export interface TextDemand {
  readonly match: StringMatch;
  readonly wanted: boolean;
  /** The match sees only what stands before the first `?`. */
  readonly ignoresQuery?: boolean | undefined;
}

/** `none` is a proof; `unknown` is a search that gave up. */
export type Found<T> = { readonly value: T } | 'none' | 'unknown';

export const ANY_TEXT: StringMatch = { kind: 'prefix', text: '', ignoreCase: false };

const QUESTION_MARK = 0x3f;
const MAX_STEPS = 2_000_000;

/** `form` is what all values of the field meet. The first guess that will do is taken; failing that, the shortest text. */
export function findText(
  demands: readonly TextDemand[],
  form: readonly TextDemand[],
  guesses: Iterable<ByteString>,
): Found<ByteString> {
  const seenBy = ({ ignoresQuery }: TextDemand, text: ByteString) => (ignoresQuery ? withoutQuery(text) : text);
  const willDo = (text: ByteString): boolean =>
    demands.every((demand) => matchesText(demand.match, seenBy(demand, text)) === demand.wanted) &&
    form.every((demand) => runs(automatonOf(demand.match), seenBy(demand, text)) === demand.wanted);

  if (demands.some(({ match, wanted }) => match === ANY_TEXT && !wanted)) return 'none';
  const exact = demands.find(({ match, wanted }) => wanted && isOneText(match));
  if (exact) {
    const value = utf8Bytes(exact.match.text);
    if (willDo(value)) return { value };
    if (!exact.ignoresQuery || demands.every(({ ignoresQuery }) => ignoresQuery)) return 'none';
  }
  for (const value of guesses) if (willDo(value)) return { value };
  return shortestText([...demands, ...form]);
}

export function isOneText(match: StringMatch): boolean {
  return match.kind === 'exact' && !match.ignoreCase;
}

function runs(automaton: Automaton, text: ByteString): boolean {
  let state = automaton.start;
  for (let at = 0; at < text.length; at++) state = automaton.step(state, text.charCodeAt(at));
  return state.accepts;
}

/** Walks all the automata together, breadth first. */
function shortestText(demands: readonly TextDemand[]): Found<ByteString> {
  const automata = demands.map(({ match }) => automatonOf(match));
  const bytes = distinctBytes(automata);
  const queue = [{ text: '', states: automata.map(({ start }) => start) }];
  const seen = new Set<string>();
  let steps = 0;
  for (const { text, states } of queue) {
    if (states.every(({ accepts }, at) => accepts === demands[at]?.wanted)) return { value: text };
    steps += bytes.length * demands.length;
    if (steps > MAX_STEPS) return 'unknown';
    for (const byte of bytes) {
      const next: State[] = [];
      const isAlive = demands.every(({ wanted, ignoresQuery }, at) => {
        const from = states[at] as State;
        const ended = from.accepts ? ACCEPTED : REJECTED;
        const state = ignoresQuery && byte === QUESTION_MARK ? ended : (automata[at] as Automaton).step(from, byte);
        next.push(state);
        return !state.isFinal || state.accepts === wanted;
      });
      if (!isAlive) continue;
      const key = next.map(({ number }) => number).join();
      if (!seen.has(key)) queue.push({ text: text + String.fromCharCode(byte), states: next });
      seen.add(key);
    }
  }
  return 'none';
}

/** One byte of each group that the automata cannot tell apart. */
function distinctBytes(automata: readonly Automaton[]): number[] {
  const sets = [WORD_BYTES, byteRange(NEWLINE), byteRange(QUESTION_MARK), ...automata.flatMap((one) => one.byteSets)];
  let groups: ByteSet[] = [ALL_BYTES];
  for (const set of new Set(sets)) groups = groups.flatMap((group) => [group & set, group & ~set]).filter(Boolean);
  const ranks = groups.map((group) => BYTES_BY_PREFERENCE.findIndex((byte) => hasByte(group, byte)));
  return ranks.sort((a, b) => a - b).map((rank) => BYTES_BY_PREFERENCE[rank] as number);
}
