// Regular expressions. Both automata read each byte once.
import { DfaField, Format, Head, Kind, NfaField, NfaOp, NfaStateField, Side } from '../src/bytecode/format';
import { Scratch } from '../src/engine/abi';
import { Char, isWordByte } from './ascii';
import { byteAt } from './bytes';

export function automatonAccepts(automaton: i32, start: i32, end: i32): bool {
  return <i32>load<u8>(automaton, Head.KIND) === Kind.DFA
    ? dfaAccepts(automaton, start, end)
    : nfaAccepts(automaton, start, end);
}

function dfaAccepts(dfa: i32, start: i32, end: i32): bool {
  let state = load<i32>(dfa, DfaField.START);
  for (let at = start; at < end; at++) {
    const column = <i32>load<u8>(dfa + byteAt(at), DfaField.COLUMNS);
    state = <i32>load<u16>(dfa + 2 * (state + column), DfaField.CELLS);
    if (state === 0) return false;
  }
  const lastColumn = <i32>load<u16>(dfa, DfaField.ROW_LENGTH) - 1;
  return load<u16>(dfa + 2 * (state + lastColumn), DfaField.CELLS) !== 0;
}

/** A state is marked with the position at which it was last reached. Counting on across runs saves clearing marks. */
let position = 0;
const RESTART_POSITIONS_AT = 0x40000000;

function sideOf(byte: i32): i32 {
  if (byte === Char.NEWLINE) return Side.NEWLINE;
  return isWordByte(byte) ? Side.WORD : Side.OTHER;
}

function nfaAccepts(nfa: i32, start: i32, end: i32): bool {
  if (position > RESTART_POSITIONS_AT) {
    memory.fill(Scratch.NFA_MARKS, 0, 4 * Format.MAX_NFA_STATES);
    position = 0;
  }
  const states = nfa + NfaField.STATES;
  const sets = states + load<i32>(nfa, NfaField.STATE_COUNT) * NfaStateField.SIZE;
  let pending: i32 = Scratch.NFA_PENDING;
  store<u16>(pending, load<i32>(nfa, NfaField.START));
  pending += 2;
  let before: i32 = Side.EDGE;
  for (let at = start; pending > Scratch.NFA_PENDING; at++) {
    const after = at < end ? sideOf(byteAt(at)) : Side.EDGE;
    const readersEnd = followForks(states, pending, 4 * before + after);
    if (at === end) return load<i32>(Scratch.NFA_MARKS) === position;

    const byte = byteAt(at);
    pending = Scratch.NFA_PENDING;
    for (let reader: i32 = Scratch.NFA_READERS; reader < readersEnd; reader += 4) {
      const state = load<i32>(reader);
      const set = sets + <i32>load<u16>(state, NfaStateField.OPERAND) * NfaField.SET_SIZE;
      if (((byteAt(set + (byte >> 3)) >> (byte & 7)) & 1) !== 0) {
        store<u16>(pending, load<u16>(state, NfaStateField.NEXT));
        pending += 2;
      }
    }
    before = after;
  }
  return false;
}

/** Marks all that the pending states reach without reading, and lists those that read. Returns the list's end. */
function followForks(states: i32, pendingEnd: i32, sides: i32): i32 {
  let pending = pendingEnd;
  let readers: i32 = Scratch.NFA_READERS;
  position++;
  while (pending > Scratch.NFA_PENDING) {
    pending -= 2;
    let index = <i32>load<u16>(pending);
    while (load<i32>(4 * index, Scratch.NFA_MARKS) !== position) {
      store<i32>(4 * index, position, Scratch.NFA_MARKS);
      const state = states + index * NfaStateField.SIZE;
      const op = <i32>load<u16>(state, NfaStateField.OP);
      const operand = <i32>load<u16>(state, NfaStateField.OPERAND);
      if (op === NfaOp.FORK) {
        store<u16>(pending, operand);
        pending += 2;
      } else if (op === NfaOp.BYTE) {
        store<i32>(readers, state);
        readers += 4;
        break;
      } else if (op === NfaOp.ACCEPT || ((operand >> sides) & 1) === 0) {
        break;
      }
      index = <i32>load<u16>(state, NfaStateField.NEXT);
    }
  }
  return readers;
}
