// The tests that compare one value.
import { Flag, Head, MatchTest, RangeTest } from '../src/bytecode/format';
import { Value } from '../src/engine/abi';
import { Char, isBlank, isDigit } from './ascii';
import { automatonAccepts } from './automata';
import { byteAt, containsBytes, equalBytes, findByte } from './bytes';
import { textFor } from './values';

export function textMatches(program: i32, test: i32, value: i32): bool {
  const length = load<i32>(value, Value.LENGTH);
  if (length < load<i32>(test, MatchTest.MIN_LENGTH) || length > load<i32>(test, MatchTest.MAX_LENGTH)) return false;
  const text = inline.always(textFor(test, value));
  const prefix = test + MatchTest.TEXT;
  const prefixLength = load<i32>(test, MatchTest.PREFIX_LENGTH);
  if (!inline.always(equalBytes(text, prefix, prefixLength))) return false;
  if (prefixLength === length)
    return load<i32>(test, MatchTest.INFIX_LENGTH) === 0 && middleAccepted(program, test, 0, 0);

  const suffix = prefix + prefixLength;
  const suffixLength = load<i32>(test, MatchTest.SUFFIX_LENGTH);
  const middle = text + prefixLength;
  const middleLength = length - prefixLength - suffixLength;
  if (suffixLength > 0 && !equalBytes(middle + middleLength, suffix, suffixLength)) return false;
  const infixLength = load<i32>(test, MatchTest.INFIX_LENGTH);
  if (infixLength > 0 && !containsBytes(middle, middleLength, suffix + suffixLength, infixLength)) return false;
  const oneLine = (load<u8>(test, Head.FLAGS) & Flag.LINE) !== 0;
  if (oneLine && findByte(middle, middleLength, Char.NEWLINE) < middleLength) return false;
  return middleAccepted(program, test, middle, middleLength);
}

function middleAccepted(program: i32, test: i32, middle: i32, length: i32): bool {
  const automaton = load<i32>(test, MatchTest.AUTOMATON);
  return automaton === 0 || automatonAccepts(program + automaton, middle, middle + length);
}

/** Blanks, a sign, decimal digits, blanks. */
export function integerMatches(test: i32, value: i32): bool {
  let at = load<i32>(value, Value.START);
  let end = at + load<i32>(value, Value.LENGTH);
  while (at < end && isBlank(byteAt(at))) at++;
  while (at < end && isBlank(byteAt(end - 1))) end--;
  const negative = at < end && byteAt(at) === Char.MINUS;
  if (negative || (at < end && byteAt(at) === Char.PLUS)) at++;
  if (at === end) return false;

  const most = <u64>i64.MAX_VALUE + (negative ? 1 : 0);
  let magnitude: u64 = 0;
  for (; at < end; at++) {
    if (!isDigit(byteAt(at)) || magnitude > most / 10) return false;
    magnitude = magnitude * 10 + <u64>(byteAt(at) - Char.ZERO);
  }
  const integer = <i64>(negative ? 0 - magnitude : magnitude);
  return magnitude <= most && integer >= load<i64>(test, RangeTest.MIN) && integer <= load<i64>(test, RangeTest.MAX);
}

/** The value is an f64. */
export function numberMatches(test: i32, value: i32): bool {
  const number = load<f64>(load<i32>(value, Value.START));
  const most = load<f64>(test, RangeTest.MAX);
  const excluded = (load<u8>(test, Head.FLAGS) & Flag.MAX_EXCLUDED) !== 0;
  return number >= load<f64>(test, RangeTest.MIN) && (excluded ? number < most : number <= most);
}
