// Proves, in one pass, that the matcher can run these records without leaving them and in bounded time.
// Every reference points back at a record of the right kind, so there are no cycles.
import { MeshwardError } from '../errors.js';
import {
  DfaField,
  Flag,
  Format,
  Head,
  Header,
  Kind,
  MatchTest,
  NfaField,
  NfaOp,
  NfaStateField,
  Step,
  TestField,
  TrieNode,
} from './format.js';
import { childTableAt, isStep, isTest, recordSize } from './layout.js';
import { Scope } from './manifest.js';

export function damaged(problem: string): MeshwardError {
  return new MeshwardError('ERR_BYTECODE_INVALID', `the bytecode is damaged: ${problem}; compile the policies again`);
}

/** What is known of a record, kept at the record's own word offset. No record is under three words. */
const enum Note {
  /** The scope of all that it reads, and above it the nesting depth. For a trie node, its longest key. */
  REACH = 0,
  /** The most records that running it can visit. */
  COST = 1,
  /** One more than the highest rank that a search can report. */
  RANKS = 2,
  /** The last index that counted this step. */
  COUNTED_BY = 3,
}

const SCOPE_BITS = Scope.CONNECTION | Scope.CALL;
const ONE_LEVEL = 4;

function joinReach(left: number, right: number): number {
  return (Math.max(left, right) & ~SCOPE_BITS) | ((left | right) & SCOPE_BITS);
}

export class RecordVerifier {
  readonly #kinds: Uint8Array;
  readonly #notes: Uint32Array;
  /** Where the run of trie nodes began that the next index step will own. */
  #runStart = 0;

  constructor(
    private readonly file: DataView,
    end: number,
    private readonly slotScopes: readonly Scope[],
    private readonly factCount: number,
  ) {
    // Offsets 0 and 1 mean "none" or an answer, and share these blank first words.
    this.#kinds = new Uint8Array(end >> 2);
    this.#notes = new Uint32Array(end >> 2);
    for (let at: number = Header.SIZE; at < end; ) {
      const size = at + MatchTest.TEXT <= file.byteLength ? recordSize(file, at) : 0;
      if (size === 0 || at + size > end || !this.#record(at)) throw damaged(`the record at byte ${at} is invalid`);
      at += size;
    }
  }

  /** Whether a search starts here that reads nothing outside `scope` and reports only ranks below `rankCount`. */
  isSearch(offset: number, scope: Scope, rankCount: number): boolean {
    return (
      this.#isStep(offset) &&
      (this.#note(offset, Note.REACH) & SCOPE_BITS & ~scope) === 0 &&
      this.#note(offset, Note.RANKS) <= rankCount
    );
  }

  #u32(at: number): number {
    return this.file.getUint32(at, true);
  }

  #u16(at: number): number {
    return this.file.getUint16(at, true);
  }

  #note(offset: number, note: Note): number {
    return this.#notes[(offset >>> 2) + note] as number;
  }

  /** 0 unless a verified record starts here. */
  #kindAt(offset: number): number {
    return (offset & 3) === 0 && offset >>> 2 < this.#kinds.length ? (this.#kinds[offset >>> 2] as number) : 0;
  }

  #isStep(offset: number): boolean {
    return offset === 0 || isStep(this.#kindAt(offset));
  }

  #isTest(offset: number): boolean {
    return offset <= TestField.HOLDS || isTest(this.#kindAt(offset));
  }

  #record(at: number): boolean {
    const kind = this.file.getUint8(at);
    let valid: boolean;
    if (kind === Kind.NODE) valid = this.#node(at);
    else if (isStep(kind)) valid = this.#step(at, kind);
    else if (isTest(kind)) valid = this.#test(at, kind);
    else valid = kind === Kind.DFA ? this.#dfa(at) : this.#nfa(at);
    if (kind !== Kind.NODE) this.#runStart = 0;
    this.#kinds[at >> 2] = kind;
    return valid;
  }

  #settle(at: number, reach: number, cost: number, ranks: number): boolean {
    this.#notes[(at >> 2) + Note.REACH] = reach;
    this.#notes[(at >> 2) + Note.COST] = cost;
    this.#notes[(at >> 2) + Note.RANKS] = ranks;
    return reach < ONE_LEVEL * Format.MAX_DEPTH && cost <= Format.MAX_COST;
  }

  #node(at: number): boolean {
    this.#runStart ||= at;
    const labelLength = this.file.getUint8(at + TrieNode.LABEL_LENGTH);
    const count = this.#u16(at + TrieNode.CHILD_COUNT);
    const table = at + childTableAt(labelLength, count);
    let longestKey = labelLength;
    for (let place = 0; place < count; place++) {
      const child = this.#u32(table + 4 * place);
      if (child < this.#runStart || this.#kindAt(child) !== Kind.NODE) return false;
      longestKey = Math.max(longestKey, labelLength + 1 + this.#note(child, Note.REACH));
    }
    this.#notes[(at >> 2) + Note.REACH] = longestKey;
    return (
      count <= 256 &&
      longestKey <= Format.MAX_KEY_LENGTH &&
      this.#isStep(this.#u32(at + TrieNode.EXACT)) &&
      this.#isStep(this.#u32(at + TrieNode.PREFIX))
    );
  }

  #step(at: number, kind: number): boolean {
    const next = this.#u32(at + Step.NEXT);
    const operand = this.#u32(at + Step.OPERAND);
    if (!this.#isStep(next) || (this.file.getUint8(at + Head.FLAGS) & ~Flag.FOLD) !== 0) return false;
    let reach = this.#note(next, Note.REACH);
    let cost = 1 + this.#note(next, Note.COST);
    const rank = this.#u32(at + Step.RANK);
    let ranks = Math.max(rank + 1, this.#note(next, Note.RANKS));
    if (rank >= Format.MAX_FACTS) return false;
    if (kind === Kind.RULE) {
      if (!this.#isTest(operand)) return false;
      return this.#settle(
        at,
        joinReach(reach, this.#note(operand, Note.REACH)),
        cost + this.#note(operand, Note.COST),
        ranks,
      );
    }

    const scope = kind === Kind.INDEX_FACTS ? Scope.CALL : this.slotScopes[this.#u16(at + Head.SLOT)];
    if (!scope || this.#runStart === 0 || operand < this.#runStart || this.#kindAt(operand) !== Kind.NODE) return false;
    reach |= scope;
    for (let node = this.#runStart; node < at; node += recordSize(this.file, node)) {
      for (let field = TrieNode.EXACT; field <= TrieNode.PREFIX; field += 4) {
        const search = this.#u32(node + field);
        if (search === 0 || this.#note(search, Note.COUNTED_BY) === at) continue;
        this.#notes[(search >> 2) + Note.COUNTED_BY] = at;
        reach = joinReach(reach, this.#note(search, Note.REACH));
        cost += this.#note(search, Note.COST);
        ranks = Math.max(ranks, this.#note(search, Note.RANKS));
      }
    }
    return this.#settle(at, reach, cost, ranks);
  }

  #test(at: number, kind: number): boolean {
    const yes = this.#u32(at + TestField.YES);
    const no = this.#u32(at + TestField.NO);
    const operand = this.#u32(at + TestField.OPERAND);
    if (!this.#isTest(yes) || !this.#isTest(no)) return false;
    const reach = joinReach(this.#note(yes, Note.REACH), this.#note(no, Note.REACH));
    const cost = 1 + Math.max(this.#note(yes, Note.COST), this.#note(no, Note.COST));
    if (kind === Kind.FACT) return operand < this.factCount && this.#settle(at, reach | Scope.CALL, cost, 0);
    if (kind === Kind.ANY) {
      if (!this.#isStep(operand)) return false;
      const inner = this.#note(operand, Note.REACH) + ONE_LEVEL;
      return this.#settle(at, joinReach(reach, inner), cost + this.#note(operand, Note.COST), 0);
    }
    const scope = this.slotScopes[this.#u16(at + Head.SLOT)];
    return scope !== undefined && (kind !== Kind.MATCH || this.#match(at)) && this.#settle(at, reach | scope, cost, 0);
  }

  #match(at: number): boolean {
    const minLength = this.#u32(at + MatchTest.MIN_LENGTH);
    const automaton = this.#u32(at + MatchTest.AUTOMATON);
    return (
      minLength <= Format.UNBOUNDED &&
      minLength >= this.#u32(at + MatchTest.PREFIX_LENGTH) + this.#u32(at + MatchTest.SUFFIX_LENGTH) &&
      (automaton === 0 || this.#kindAt(automaton) >= Kind.DFA)
    );
  }

  #dfa(at: number): boolean {
    const rowLength = this.#u16(at + DfaField.ROW_LENGTH);
    const cellCount = this.#u32(at + DfaField.CELL_COUNT);
    const lastRow = cellCount - rowLength;
    for (let byte = 0; byte < 256; byte++)
      if (this.file.getUint8(at + DfaField.COLUMNS + byte) >= rowLength) return false;
    for (let cell = 0; cell < cellCount; cell++) if (this.#u16(at + DfaField.CELLS + 2 * cell) > lastRow) return false;
    return this.#u32(at + DfaField.START) <= lastRow;
  }

  #nfa(at: number): boolean {
    const stateCount = this.#u32(at + NfaField.STATE_COUNT);
    const setCount = this.#u32(at + NfaField.SET_COUNT);
    for (let place = 0; place < stateCount; place++) {
      const state = at + NfaField.STATES + place * NfaStateField.SIZE;
      const op = this.#u16(state + NfaStateField.OP);
      const operand = this.#u16(state + NfaStateField.OPERAND);
      if (op > NfaOp.ASSERT || this.#u16(state + NfaStateField.NEXT) >= stateCount) return false;
      if ((op === NfaOp.BYTE && operand >= setCount) || (op === NfaOp.FORK && operand >= stateCount)) return false;
    }
    return stateCount <= Format.MAX_NFA_STATES && this.#u32(at + NfaField.START) < stateCount;
  }
}
