// The request's values, which the host has written into slots.
import { Flag, Head } from '../src/bytecode/format';
import { Scratch, Value } from '../src/engine/abi';
import { copyFolded } from './bytes';

let derivedEnd: i32 = Scratch.DERIVED;

export function forgetDerived(): void {
  derivedEnd = Scratch.DERIVED;
}

/** Room until the next call. The request's limit keeps the total within `Scratch.DERIVED`. */
export function derive(length: i32): i32 {
  const start = derivedEnd;
  derivedEnd += length;
  return start;
}

export function slotValue(slot: i32): i32 {
  return Scratch.SLOTS + slot * Value.SIZE;
}

export function setValue(value: i32, start: i32, length: i32): void {
  store<i32>(value, start, Value.START);
  store<i32>(value, length, Value.LENGTH);
  store<i64>(value, 0, Value.NEXT);
}

/** The first value that a step or test reads, or 0. */
export function firstValue(record: i32): i32 {
  const value = inline.always(slotValue(<i32>load<u16>(record, Head.SLOT)));
  return load<i32>(value, Value.START) === 0 ? 0 : value;
}

/** The value's bytes as a step or test compares them. */
export function textFor(record: i32, value: i32): i32 {
  return (load<u8>(record, Head.FLAGS) & Flag.FOLD) === 0 ? load<i32>(value, Value.START) : foldedText(value);
}

function foldedText(value: i32): i32 {
  let folded = load<i32>(value, Value.FOLDED);
  if (folded === 0) {
    const length = load<i32>(value, Value.LENGTH);
    folded = derive(length);
    copyFolded(folded, load<i32>(value, Value.START), length);
    store<i32>(value, folded, Value.FOLDED);
  }
  return folded;
}
