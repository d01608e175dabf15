// One line for each step, test and automaton of a verified file. A trie is shown as its keys, under its index.
import type { ByteString } from '../rules/bytes.js';
import {
  DfaField,
  Flag,
  Format,
  Head,
  Header,
  Kind,
  MatchTest,
  NfaField,
  RangeTest,
  Step,
  TestField,
  TrieNode,
} from './format.js';
import { childTableAt, isStep, isTest, recordSize } from './layout.js';
import { viewOf } from './program.js';

const INDEX_NAMES: ReadonlyMap<number, string> = new Map([
  [Kind.INDEX_FORWARD, 'by its start'],
  [Kind.INDEX_BACKWARD, 'by its end'],
  [Kind.INDEX_ANYWHERE, 'by what it contains'],
]);

export function offsetLabel(offset: number): string {
  return offset === 0 ? 'none' : `@${offset}`;
}

export function listRecords(bytes: Uint8Array, slotNames: readonly string[]): string[] {
  const file = viewOf(bytes);
  const u32 = (at: number): number => file.getUint32(at, true);
  const text = (at: number, length: number): ByteString =>
    Buffer.from(bytes.buffer, bytes.byteOffset + at, length).toString('latin1');
  const flagged = (at: number, flag: Flag): boolean => (file.getUint8(at + Head.FLAGS) & flag) !== 0;
  const slotName = (at: number): string => slotNames[file.getUint16(at + Head.SLOT, true)] ?? '';
  const subject = (at: number): string => slotName(at) + (flagged(at, Flag.FOLD) ? ' in lower case' : '');
  const lines: string[] = [];

  function listKeys(index: number, node: number, before: ByteString, seen: Set<number>): void {
    const kind = file.getUint8(index);
    const join = (more: ByteString, to: ByteString): ByteString =>
      kind === Kind.INDEX_BACKWARD ? more + to : to + more;
    const labelLength = file.getUint8(node + TrieNode.LABEL_LENGTH);
    const key = join(text(node + TrieNode.LABEL, labelLength), before);
    const shown = kind === Kind.INDEX_FACTS ? `fact ${Number.parseInt(hexOf(key), 16)}` : show(key, slotName(index));
    const [exact, prefix] = [u32(node + TrieNode.EXACT), u32(node + TrieNode.PREFIX)];
    if (exact !== 0) lines.push(`      is ${shown}: @${exact}`);
    if (prefix !== 0) lines.push(`      has ${shown}: @${prefix}`);
    // Only a forged trie shares nodes, and it could have more keys than can be listed.
    if (seen.has(node)) return;
    seen.add(node);
    const count = file.getUint16(node + TrieNode.CHILD_COUNT, true);
    [...text(node + TrieNode.LABEL + labelLength, count)].forEach((byte, place) => {
      listKeys(index, u32(node + childTableAt(labelLength, count) + 4 * place), join(byte, key), seen);
    });
  }

  function stepLine(at: number, kind: number): string {
    const walked = kind === Kind.INDEX_FACTS ? "the connection's facts" : `${subject(at)} ${INDEX_NAMES.get(kind)}`;
    const action = kind === Kind.RULE ? `matches if ${testLabel(u32(at + Step.OPERAND))}` : `on: look up ${walked}`;
    return `rank ${u32(at + Step.RANK)} ${action}; next ${offsetLabel(u32(at + Step.NEXT))}`;
  }

  function matchLine(at: number): string {
    const checks: string[] = [];
    let start = at + MatchTest.TEXT;
    const literals = { starts: MatchTest.PREFIX_LENGTH, ends: MatchTest.SUFFIX_LENGTH, holds: MatchTest.INFIX_LENGTH };
    for (const [verb, field] of Object.entries(literals)) {
      if (u32(at + field) > 0) checks.push(`${verb} ${show(text(start, u32(at + field)), slotName(at))}`);
      start += u32(at + field);
    }
    const max = u32(at + MatchTest.MAX_LENGTH);
    checks.push(`length ${u32(at + MatchTest.MIN_LENGTH)}..${max === Format.UNBOUNDED ? '' : max}`);
    if (flagged(at, Flag.LINE)) checks.push('one line');
    if (u32(at + MatchTest.AUTOMATON) !== 0) checks.push(`middle @${u32(at + MatchTest.AUTOMATON)}`);
    return `${subject(at)} ${checks.join(', ')}`;
  }

  function question(at: number, kind: number): string {
    if (kind === Kind.FACT) return `fact ${u32(at + TestField.OPERAND)}`;
    if (kind === Kind.ANY) return `any of ${offsetLabel(u32(at + TestField.OPERAND))}`;
    if (kind === Kind.MATCH) return matchLine(at);
    const bound = (field: RangeTest): number | bigint =>
      kind === Kind.INTEGER ? file.getBigInt64(at + field, true) : file.getFloat64(at + field, true);
    return `${subject(at)} in [${bound(RangeTest.MIN)}, ${bound(RangeTest.MAX)}${flagged(at, Flag.MAX_EXCLUDED) ? ')' : ']'}`;
  }

  function line(at: number, kind: number): string {
    if (isStep(kind)) return stepLine(at, kind);
    if (isTest(kind)) {
      return `${question(at, kind)} ? ${testLabel(u32(at + TestField.YES))} : ${testLabel(u32(at + TestField.NO))}`;
    }
    if (kind === Kind.NFA) return `NFA of ${u32(at + NfaField.STATE_COUNT)} states`;
    return `DFA of ${u32(at + DfaField.CELL_COUNT) / file.getUint16(at + DfaField.ROW_LENGTH, true)} states`;
  }

  for (let at: number = Header.SIZE; at < u32(Header.STAGES); at += recordSize(file, at)) {
    const kind = file.getUint8(at);
    if (kind !== Kind.NODE) lines.push(`  @${at} ${line(at, kind)}`);
    if (isStep(kind) && kind !== Kind.RULE) listKeys(at, u32(at + Step.OPERAND), '', new Set());
  }
  return lines;
}

function testLabel(offset: number): string {
  return offset > TestField.HOLDS ? `@${offset}` : String(offset === TestField.HOLDS);
}

function hexOf(nibbles: ByteString): string {
  return [...nibbles].map((nibble) => nibble.charCodeAt(0).toString(16)).join('');
}

function show(bytes: ByteString, slotName: string): string {
  if (slotName === 'port') return `0x${hexOf(bytes)}`;
  if (/^\w+ ip$/.test(slotName) && bytes !== '') return `IPv${bytes.charCodeAt(0)} 0x${hexOf(bytes.slice(1))}`;
  return JSON.stringify(Buffer.from(bytes, 'latin1').toString('utf8'));
}
