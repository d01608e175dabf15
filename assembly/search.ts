// Runs searches and tests. It trusts the bytecode, because the host has verified it.
import { Format, Head, Kind, Step, TestField } from '../src/bytecode/format';
import { Scratch, Value } from '../src/engine/abi';
import { integerMatches, numberMatches, textMatches } from './compare';
import { hasFact, setFact } from './connection';
import { queueHits } from './tries';
import { firstValue } from './values';

/** As the rank to beat: record every rule that matches as a fact of the connection. */
export const COLLECT_FACTS = Format.UNBOUNDED - 1;

/** The least rank below `toBeat` of a rule that matches, or else `toBeat`. The queue is free from `bottom` on. */
export function search(program: i32, connection: i32, first: i32, toBeat: i32, bottom: i32): i32 {
  let best = toBeat;
  let top = bottom;
  let offset = first;
  while (true) {
    const step = program + offset;
    // Chains are in order of rank, so the rest of this one cannot win either.
    if (offset === 0 || load<i32>(step, Step.RANK) >= best) {
      if (top === bottom) return best;
      top -= 4;
      offset = load<i32>(top);
      continue;
    }
    offset = load<i32>(step, Step.NEXT);
    if (<i32>load<u8>(step, Head.KIND) !== Kind.RULE) {
      // The hits go first: one that matches spares the later rules of this chain.
      store<i32>(top, offset);
      top = inline.always(queueHits(program, connection, step, offset === 0 ? top : top + 4));
      offset = 0;
    } else if (inline.always(holds(program, connection, load<i32>(step, Step.OPERAND), top))) {
      if (toBeat === COLLECT_FACTS) setFact(connection, load<i32>(step, Step.RANK));
      else best = load<i32>(step, Step.RANK);
    }
  }
}

function holds(program: i32, connection: i32, first: i32, top: i32): bool {
  let offset = first;
  while (offset > TestField.HOLDS) {
    const test = program + offset;
    const passed =
      <i32>load<u8>(test, Head.KIND) === Kind.FACT
        ? inline.always(hasFact(connection, load<i32>(test, TestField.OPERAND)))
        : passes(program, connection, test, top);
    offset = load<i32>(test + (passed ? TestField.YES : TestField.NO));
  }
  return offset === TestField.HOLDS;
}

function passes(program: i32, connection: i32, test: i32, top: i32): bool {
  const kind = <i32>load<u8>(test, Head.KIND);
  // Under ANY, every rule has rank 0.
  if (kind === Kind.ANY) return search(program, connection, load<i32>(test, TestField.OPERAND), 1, top) === 0;
  for (let value = inline.always(firstValue(test)); value !== 0; value = load<i32>(value, Value.NEXT)) {
    if (kind === Kind.MATCH) {
      if (textMatches(program, test, value)) return true;
    } else if (kind === Kind.INTEGER ? integerMatches(test, value) : numberMatches(test, value)) {
      return true;
    }
  }
  return false;
}

export function searchFromTop(program: i32, connection: i32, first: i32, toBeat: i32): i32 {
  return first === 0 ? toBeat : search(program, connection, first, toBeat, Scratch.QUEUE);
}
