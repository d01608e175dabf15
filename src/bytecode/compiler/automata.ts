import type { ByteSet } from '../../rules/regex/byte-set.js';
import { assertionHolds, buildNfa, type Neighbour, type Nfa } from '../../rules/regex/nfa.js';
import type { Assertion, Regex } from '../../rules/regex/syntax.js';
import { DfaField, Kind, NfaField, NfaOp, NfaStateField } from '../format.js';
import { Scope } from '../manifest.js';
import { bitmapOf, buildDfa, type Dfa } from './dfa.js';
import type { Writer } from './writer.js';

/** By `Side`. */
const SIDES: readonly Neighbour[] = ['edge', 'newline', 'word', 'other'];

/** A DFA is faster, and larger. It pays only for what runs on every call. */
export function writeAutomaton(writer: Writer, regex: Regex, scope: Scope): number {
  const nfa = buildNfa(regex);
  const dfa = scope === Scope.CALL ? buildDfa(nfa) : undefined;
  return dfa ? writeDfa(writer, dfa) : writeNfa(writer, nfa);
}

function writeDfa(writer: Writer, { columnOfByte, rows, start }: Dfa): number {
  const rowLength = Math.max(...columnOfByte) + 2;
  const cells = rows.flatMap(({ next, accepts }) => [...next.map((row) => row * rowLength), Number(accepts)]);
  const at = writer.record(Kind.DFA, DfaField.CELLS + 2 * cells.length);
  writer.u16(at + DfaField.ROW_LENGTH, rowLength);
  writer.u32(at + DfaField.CELL_COUNT, cells.length);
  writer.u32(at + DfaField.START, start * rowLength);
  writer.text(at + DfaField.COLUMNS, String.fromCharCode(...columnOfByte));
  cells.forEach((cell, place) => {
    writer.u16(at + DfaField.CELLS + 2 * place, cell);
  });
  return at;
}

function writeNfa(writer: Writer, { states, start }: Nfa): number {
  const sets = new Map<ByteSet, number>();
  for (const state of states) if (state.kind === 'byte' && !sets.has(state.set)) sets.set(state.set, sets.size);
  const setTable = NfaField.STATES + states.length * NfaStateField.SIZE;
  const at = writer.record(Kind.NFA, setTable + sets.size * NfaField.SET_SIZE);
  writer.u32(at + NfaField.STATE_COUNT, states.length);
  writer.u32(at + NfaField.START, start);
  writer.u32(at + NfaField.SET_COUNT, sets.size);
  states.forEach((state, place) => {
    if (state.kind === 'accept') return;
    const entry = at + NfaField.STATES + place * NfaStateField.SIZE;
    const write = (op: NfaOp, operand: number): void => {
      writer.u16(entry + NfaStateField.OP, op);
      writer.u16(entry + NfaStateField.NEXT, state.next);
      writer.u16(entry + NfaStateField.OPERAND, operand);
    };
    if (state.kind === 'byte') write(NfaOp.BYTE, sets.get(state.set) as number);
    else if (state.kind === 'fork') write(NfaOp.FORK, state.other);
    else write(NfaOp.ASSERT, passingSides(state.assertion));
  });
  for (const [set, place] of sets) {
    writer.text(at + setTable + place * NfaField.SET_SIZE, String.fromCharCode(...bitmapOf(set)));
  }
  return at;
}

function passingSides(assertion: Assertion): number {
  const passes = SIDES.flatMap((before) => SIDES.map((after) => assertionHolds(assertion, before, after)));
  return passes.reduce((bits, passed, bit) => bits | (Number(passed) << bit), 0);
}
