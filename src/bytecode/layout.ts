// What the compiler, the verifier and the listing all need to know beyond format.ts.
import type { ByteString } from '../rules/bytes.js';
import type { Action } from '../rules/tree.js';
import {
  DfaField,
  Header,
  Kind,
  MatchTest,
  NfaField,
  NfaStateField,
  RangeTest,
  Step,
  TestField,
  TrieNode,
} from './format.js';

/** By `ActionCode`. */
export const ACTIONS: readonly Action[] = ['ALLOW', 'DENY', 'AUDIT', 'CUSTOM', 'AUTHENTICATE'];

export function aligned(offset: number): number {
  return offset + (-offset & 3);
}

export function checksumOf(file: Uint8Array): number {
  // Not an import, which a bundler would turn into a `require` that ES modules lack.
  return process.getBuiltinModule('node:zlib').crc32(file.subarray(Header.CHECKSUM + 4));
}

/** How ports and facts are spelt: a byte for each nibble, highest first. */
export function nibblesOf(number: number, count: number): ByteString {
  let nibbles = '';
  for (let place = count - 1; place >= 0; place--) nibbles += String.fromCharCode((number >> (4 * place)) & 0xf);
  return nibbles;
}

export function isStep(kind: number): boolean {
  return kind >= Kind.RULE && kind <= Kind.INDEX_FACTS;
}

export function isTest(kind: number): boolean {
  return kind >= Kind.FACT && kind <= Kind.NUMBER;
}

/** Where a trie node's child offsets start, from the node's own start. */
export function childTableAt(labelLength: number, childCount: number): number {
  return aligned(TrieNode.LABEL + labelLength + childCount);
}

/** The size of the record at `at`, or 0 for an unknown kind. Reads at most `MatchTest.TEXT` bytes. */
export function recordSize(file: DataView, at: number): number {
  const kind = file.getUint8(at);
  if (isStep(kind)) return Step.SIZE;
  switch (kind) {
    case Kind.NODE: {
      const count = file.getUint16(at + TrieNode.CHILD_COUNT, true);
      return childTableAt(file.getUint8(at + TrieNode.LABEL_LENGTH), count) + 4 * count;
    }
    case Kind.FACT:
    case Kind.ANY:
      return TestField.SIZE;
    case Kind.INTEGER:
    case Kind.NUMBER:
      return RangeTest.SIZE;
    case Kind.MATCH:
      return aligned(
        MatchTest.TEXT +
          file.getUint32(at + MatchTest.PREFIX_LENGTH, true) +
          file.getUint32(at + MatchTest.SUFFIX_LENGTH, true) +
          file.getUint32(at + MatchTest.INFIX_LENGTH, true),
      );
    case Kind.DFA:
      return aligned(DfaField.CELLS + 2 * file.getUint32(at + DfaField.CELL_COUNT, true));
    case Kind.NFA:
      return (
        NfaField.STATES +
        NfaStateField.SIZE * file.getUint32(at + NfaField.STATE_COUNT, true) +
        NfaField.SET_SIZE * file.getUint32(at + NfaField.SET_COUNT, true)
      );
    default:
      return 0;
  }
}
