import type { ByteString } from '../../rules/bytes.js';
import { Kind, TrieNode } from '../format.js';
import { childTableAt } from '../layout.js';
import type { Writer } from './writer.js';

export interface TrieEntry {
  readonly text: ByteString;
  readonly exact: boolean;
  readonly search: number;
}

/** Writes the nodes, children first, and returns the root's offset. */
export function writeTrie(writer: Writer, given: readonly TrieEntry[], backward: boolean): number {
  const inWalkOrder = (text: ByteString): ByteString => (backward ? [...text].reverse().join('') : text);
  const entries = given
    .map((entry) => (backward ? { ...entry, text: inWalkOrder(entry.text) } : entry))
    .sort((left, right) => (left.text < right.text ? -1 : left.text > right.text ? 1 : 0));
  const entryAt = (place: number): TrieEntry => entries[place] as TrieEntry;

  /** The node for the entries from `start` up to `end`, which share their first `depth` bytes. */
  function writeNode(start: number, end: number, depth: number): number {
    const [first, last] = [entryAt(start).text, entryAt(end - 1).text];
    let shared = depth;
    while (shared < first.length && first[shared] === last[shared]) shared++;
    let place = start;
    while (place < end && entryAt(place).text.length === shared) place++;
    const endingHere = entries.slice(start, place);

    let childBytes = '';
    const children: number[] = [];
    while (place < end) {
      const from = place;
      const byte = entryAt(from).text.charAt(shared);
      while (place < end && entryAt(place).text[shared] === byte) place++;
      childBytes += byte;
      children.push(writeNode(from, place, shared + 1));
    }

    const label = inWalkOrder(first.slice(depth, shared));
    const table = childTableAt(label.length, children.length);
    const at = writer.record(Kind.NODE, table + 4 * children.length);
    writer.u8(at + TrieNode.LABEL_LENGTH, label.length);
    writer.u16(at + TrieNode.CHILD_COUNT, children.length);
    for (const { exact, search } of endingHere) writer.u32(at + (exact ? TrieNode.EXACT : TrieNode.PREFIX), search);
    writer.text(at + TrieNode.LABEL, label + childBytes);
    children.forEach((child, index) => {
      writer.u32(at + table + 4 * index, child);
    });
    return at;
  }

  return writeNode(0, entries.length, 0);
}
