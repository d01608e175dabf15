// Index steps: each walks a trie with the request's values, and queues the searches that it passes.
// The queue is a stack of steps. Each function takes its top, and returns the new one.
import { Flag, Format, Head, Kind, Step, TrieNode } from '../src/bytecode/format';
import { Scratch, Value } from '../src/engine/abi';
import { byteAt, equalBytes, findByte } from './bytes';
import { State } from './connection';
import { firstValue, textFor } from './values';

/** Set when the queue was full, which refuses the call. */
export let overflowed = false;

export function forgetOverflow(): void {
  overflowed = false;
}

export function queueHits(program: i32, connection: i32, index: i32, queued: i32): i32 {
  const kind = <i32>load<u8>(index, Head.KIND);
  const root = program + load<i32>(index, Step.OPERAND);
  let top = queued;
  if (kind === Kind.INDEX_FACTS) {
    top = walkFacts(program, root, connection, top);
  } else {
    for (let value = inline.always(firstValue(index)); value !== 0; value = load<i32>(value, Value.NEXT)) {
      const start = inline.always(textFor(index, value));
      const end = start + load<i32>(value, Value.LENGTH);
      if (kind === Kind.INDEX_FORWARD) top = inline.always(walkForward(program, root, start, end, top));
      else if (kind === Kind.INDEX_BACKWARD) top = walkBackward(program, root, start, end, top);
      else top = walkAnywhere(program, root, start, end, top);
    }
  }
  for (let at = queued; at < top; at += 4) {
    const step = program + load<i32>(at);
    store<u8>(step, load<u8>(step, Head.FLAGS) & ~Flag.QUEUED, Head.FLAGS);
  }
  return top;
}

/** However many values and places lead to a search, one index queues it once. The verifier's bound rests on that. */
function queue(program: i32, search: i32, top: i32): i32 {
  const flags = <i32>load<u8>(program + search, Head.FLAGS);
  if ((flags & Flag.QUEUED) !== 0) return top;
  // Each nested search may add one entry unchecked.
  if (top >= Scratch.QUEUE_END - 8 * Format.MAX_DEPTH) {
    overflowed = true;
    return top;
  }
  store<u8>(program + search, flags | Flag.QUEUED, Head.FLAGS);
  store<i32>(top, search);
  return top + 4;
}

/** The offset of the child for this byte, or 0. */
function childFor(node: i32, labelLength: i32, byte: i32): i32 {
  const count = <i32>load<u16>(node, TrieNode.CHILD_COUNT);
  const bytes = node + TrieNode.LABEL + labelLength;
  // Digits and nibbles often stand in a row, and then there is no need to wait for a search.
  let place = byte - byteAt(bytes);
  if (<u32>place >= <u32>count || byteAt(bytes + place) !== byte) place = inline.always(findByte(bytes, count, byte));
  return place < count ? load<i32>(((bytes + count + 3) & ~3) + 4 * place) : 0;
}

function walkForward(program: i32, root: i32, start: i32, end: i32, queued: i32): i32 {
  let top = queued;
  let node = root;
  let at = start;
  do {
    const labelLength = <i32>load<u8>(node, TrieNode.LABEL_LENGTH);
    if (labelLength !== 0) {
      if (labelLength > end - at || !inline.always(equalBytes(node + TrieNode.LABEL, at, labelLength))) break;
      at += labelLength;
    }
    const prefix = load<i32>(node, TrieNode.PREFIX);
    if (prefix !== 0) top = inline.always(queue(program, prefix, top));
    if (at === end) {
      const exact = load<i32>(node, TrieNode.EXACT);
      if (exact !== 0) top = inline.always(queue(program, exact, top));
      break;
    }
    node = program + inline.always(childFor(node, labelLength, byteAt(at++)));
  } while (node !== program);
  return top;
}

/** Labels are stored in reading order. Only `PREFIX` searches count: they hold the suffixes. */
function walkBackward(program: i32, root: i32, start: i32, end: i32, queued: i32): i32 {
  let top = queued;
  let node = root;
  let at = end;
  do {
    const labelLength = <i32>load<u8>(node, TrieNode.LABEL_LENGTH);
    at -= labelLength;
    if (at < start || !inline.always(equalBytes(node + TrieNode.LABEL, at, labelLength))) break;
    const suffix = load<i32>(node, TrieNode.PREFIX);
    if (suffix !== 0) top = inline.always(queue(program, suffix, top));
    if (at === start) break;
    node = program + inline.always(childFor(node, labelLength, byteAt(--at)));
  } while (node !== program);
  return top;
}

function walkAnywhere(program: i32, root: i32, start: i32, end: i32, queued: i32): i32 {
  const hasLabel = load<u8>(root, TrieNode.LABEL_LENGTH) !== 0;
  let top = queued;
  for (let at = start; at < end; at++) {
    // When all keys start alike, skip to where one could.
    if (hasLabel) at += inline.always(findByte(at, end - at, byteAt(root + TrieNode.LABEL)));
    if (at < end) top = walkForward(program, root, at, end, top);
  }
  return top;
}

const FACT_KEY = <i32>memory.data(32);

function walkFacts(program: i32, root: i32, connection: i32, queued: i32): i32 {
  const summary = load<i32>(connection, State.SUMMARY);
  const facts = load<i32>(connection, State.FACTS);
  let top = queued;
  for (let at = summary; at < facts; at += 8) {
    for (let words = load<i64>(at); words !== 0; words &= words - 1) {
      const word = 8 * (at - summary) + <i32>ctz(words);
      for (let bits = load<i64>(facts + 8 * word); bits !== 0; bits &= bits - 1) {
        v128.store(FACT_KEY, nibblesOf(64 * word + <i32>ctz(bits)));
        top = walkForward(program, root, FACT_KEY, FACT_KEY + Format.FACT_NIBBLES, top);
      }
    }
  }
  return top;
}

/** The fact's six nibbles, highest first. */
function nibblesOf(fact: i32): v128 {
  const bytes = i32x4.splat(fact);
  const high = i8x16.shr_u(bytes, 4);
  const low = v128.and(bytes, i8x16.splat(0xf));
  return i8x16.shuffle(high, low, 2, 18, 1, 17, 0, 16, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0);
}
