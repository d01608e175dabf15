import type { ByteString } from '../bytes.js';
import { type ByteSet, byteRange, hasByte, NEWLINE, WORD_BYTES } from './byte-set.js';
import { type Assertion, childrenOf, type Regex } from './syntax.js';

/** The program size that Istio allows Envoy. */
export const MAX_NFA_STATES = 32_768;

export type NfaState =
  | { readonly kind: 'accept' }
  | { readonly kind: 'byte'; readonly set: ByteSet; readonly next: number }
  | { readonly kind: 'fork'; readonly next: number; readonly other: number }
  | { readonly kind: 'assert'; readonly assertion: Assertion; readonly next: number };

/** Thompson's automaton. State 0 accepts. */
export interface Nfa {
  readonly states: readonly NfaState[];
  readonly start: number;
}

/** What stands on one side of a position, as far as assertions care. */
export type Neighbour = 'edge' | 'newline' | 'word' | 'other';

/** At least the number of states that `buildNfa` makes, without making them. */
export function nfaSize(regex: Regex): number {
  const inner = childrenOf(regex).reduce((sum, child) => sum + nfaSize(child), 0);
  if (regex.kind === 'literal') return 1 + regex.bytes.length;
  if (regex.kind === 'choice') return inner + regex.options.length;
  if (regex.kind === 'sequence') return 1 + inner;
  if (regex.kind !== 'repeat') return 2;
  return 1 + inner * (regex.max === Infinity ? regex.min + 1 : regex.max);
}

export function buildNfa(regex: Regex): Nfa {
  const states: NfaState[] = [{ kind: 'accept' }];
  const add = (state: NfaState): number => states.push(state) - 1;

  /** The state that matches `node` and then goes on at `next`. */
  function before(node: Regex, next: number): number {
    switch (node.kind) {
      case 'literal':
        return [...node.bytes].reduceRight(
          (after, byte) => add({ kind: 'byte', set: byteRange(byte.charCodeAt(0)), next: after }),
          next,
        );
      case 'set':
        return add({ kind: 'byte', set: node.set, next });
      case 'assert':
        return add({ kind: 'assert', assertion: node.assertion, next });
      case 'sequence':
        return node.parts.reduceRight((after, part) => before(part, after), next);
      case 'choice':
        return node.options
          .map((option) => before(option, next))
          .reduce((other, start) => add({ kind: 'fork', next: start, other }));
      case 'repeat':
        return repeated(node.body, node.min, node.max, next);
    }
  }

  function repeated(body: Regex, min: number, max: number, next: number): number {
    let start = next;
    if (max === Infinity) {
      start = add({ kind: 'fork', next, other: next });
      states[start] = { kind: 'fork', next: before(body, start), other: next };
    } else {
      for (let copy = min; copy < max; copy++) start = add({ kind: 'fork', next: before(body, start), other: next });
    }
    for (let copy = 0; copy < min; copy++) start = before(body, start);
    return start;
  }

  return { start: before(regex, 0), states };
}

export function neighbourOf(byte: number | undefined): Neighbour {
  if (byte === undefined) return 'edge';
  if (byte === NEWLINE) return 'newline';
  return hasByte(WORD_BYTES, byte) ? 'word' : 'other';
}

export function assertionHolds(assertion: Assertion, before: Neighbour, after: Neighbour): boolean {
  switch (assertion) {
    case 'textStart':
      return before === 'edge';
    case 'textEnd':
      return after === 'edge';
    case 'lineStart':
      return before === 'edge' || before === 'newline';
    case 'lineEnd':
      return after === 'edge' || after === 'newline';
    case 'wordBoundary':
      return (before === 'word') !== (after === 'word');
    case 'notWordBoundary':
      return (before === 'word') === (after === 'word');
  }
}

/** Every state that can be reached from these without reading a byte. */
export function closure(nfa: Nfa, from: Iterable<number>, before: Neighbour, after: Neighbour): Set<number> {
  const reached = new Set(from);
  for (const index of reached) {
    const state = nfa.states[index];
    if (state?.kind === 'fork') reached.add(state.next).add(state.other);
    else if (state?.kind === 'assert' && assertionHolds(state.assertion, before, after)) reached.add(state.next);
  }
  return reached;
}

/** Where these states go on reading a byte. */
export function advance(nfa: Nfa, from: Iterable<number>, byte: number): Set<number> {
  const reached = new Set<number>();
  for (const index of from) {
    const state = nfa.states[index];
    if (state?.kind === 'byte' && hasByte(state.set, byte)) reached.add(state.next);
  }
  return reached;
}

export function accepts(nfa: Nfa, value: ByteString): boolean {
  let current = new Set([nfa.start]);
  let before: Neighbour = 'edge';
  for (let at = 0; at < value.length && current.size > 0; at++) {
    const byte = value.charCodeAt(at);
    const after = neighbourOf(byte);
    current = advance(nfa, closure(nfa, current, before, after), byte);
    before = after;
  }
  return closure(nfa, current, before, 'edge').has(0);
}
