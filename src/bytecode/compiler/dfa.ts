import { type ByteSet, byteRange, NEWLINE, WORD_BYTES } from '../../rules/regex/byte-set.js';
import { closure, type Neighbour, type Nfa, neighbourOf } from '../../rules/regex/nfa.js';

/** A table with a row for each state and a column for each class of bytes. Row 0 is dead. */
export interface Dfa {
  readonly columnOfByte: readonly number[];
  readonly rows: readonly { readonly next: readonly number[]; readonly accepts: boolean }[];
  readonly start: number;
}

const MAX_CELLS = 16_384;
const MAX_NFA_STATES = 512;

/** A set's 32 bytes, lowest first. */
export function bitmapOf(set: ByteSet): Uint8Array {
  return Buffer.from(set.toString(16).padStart(64, '0'), 'hex').reverse();
}

/** Nothing when the table would be much larger than the NFA: that is what bounds its growth. */
export function buildDfa(nfa: Nfa): Dfa | undefined {
  if (nfa.states.length > MAX_NFA_STATES) return undefined;
  const hasAssertions = nfa.states.some(({ kind }) => kind === 'assert');
  const sets = new Set(nfa.states.flatMap((state) => (state.kind === 'byte' ? [state.set] : [])));
  if (hasAssertions) sets.add(WORD_BYTES).add(byteRange(NEWLINE));
  const bitmaps = new Map([...sets].map((set) => [set, bitmapOf(set)]));
  const bitmapOfState = nfa.states.map((state) => (state.kind === 'byte' ? bitmaps.get(state.set) : undefined));
  const columnOfByte = classify([...bitmaps.values()]);
  const samples = [...new Set(columnOfByte)].map((column) => columnOfByte.indexOf(column));
  const maxRows = Math.min(4 * nfa.states.length + 8, MAX_CELLS / (samples.length + 1));

  const found: { states: readonly number[]; before: Neighbour }[] = [{ states: [], before: 'edge' }];
  const rowByName = new Map<string, number>();
  function rowFor(states: readonly number[], before: Neighbour): number {
    if (states.length === 0) return 0;
    const name = `${before}${states.join()}`;
    const row = rowByName.get(name) ?? found.push({ states, before }) - 1;
    rowByName.set(name, row);
    return row;
  }

  const start = rowFor([nfa.start], 'edge');
  const rows: Dfa['rows'][number][] = [];
  for (const { states, before } of found) {
    if (found.length > maxRows) return undefined;
    const atEnd = closure(nfa, states, before, 'edge');
    const closures: Partial<Record<Neighbour, typeof atEnd>> = { edge: atEnd };
    const next = samples.map((byte) => {
      const after = hasAssertions ? neighbourOf(byte) : 'edge';
      const reached = new Set<number>();
      closures[after] ??= closure(nfa, states, before, after);
      for (const index of closures[after]) {
        const [state, bitmap] = [nfa.states[index], bitmapOfState[index]];
        if (state?.kind === 'byte' && bitmap && holdsByte(bitmap, byte)) reached.add(state.next);
      }
      return reached.size === 0
        ? 0
        : rowFor(
            [...reached].sort((left, right) => left - right),
            after,
          );
    });
    rows.push({ next, accepts: atEnd.has(0) });
  }
  return { columnOfByte, rows, start };
}

function holdsByte(bitmap: Uint8Array, byte: number): boolean {
  return (((bitmap[byte >> 3] as number) >> (byte & 7)) & 1) === 1;
}

/** Gives one number to bytes that no set tells apart. Numbers first appear in ascending order. */
function classify(bitmaps: readonly Uint8Array[]): number[] {
  const classes = new Array<number>(256).fill(0);
  const renumbered = new Int16Array(2 * classes.length);
  for (const bitmap of bitmaps) {
    let count = 0;
    renumbered.fill(-1);
    for (let byte = 0; byte < classes.length; byte++) {
      const split = 2 * (classes[byte] as number) + (holdsByte(bitmap, byte) ? 1 : 0);
      if (renumbered[split] === -1) renumbered[split] = count++;
      classes[byte] = renumbered[split] as number;
    }
  }
  return classes;
}
