// The .mwb format, for both the compiler and the matcher: this file is also AssemblyScript, so it holds enums alone.
// docs/bytecode.md gives the meanings. Numbers are little-endian, and u32 unless a comment says otherwise.

export const enum Format {
  /** The bytes 89 `M` `W` `B`. */
  MAGIC = 0x42574d89,
  VERSION = 1,
  MAX_BYTES = 0x10000000,
  MAX_STAGES = 4096,
  MAX_SLOTS = 0x10000,
  MAX_FACTS = 0x400000,
  MAX_KEY_LENGTH = 255,
  /** Searches within tests within searches. */
  MAX_DEPTH = 256,
  /** Records that one search may visit. */
  MAX_COST = 0x8000000,
  MAX_NFA_STATES = 0xffff,
  /** As a length or a rank: none. */
  UNBOUNDED = 0x7fffffff,
  FACT_NIBBLES = 6,
  PORT_NIBBLES = 4,
}

/** header | records | stage table | rule table | names | manifest */
export const enum Header {
  MAGIC = 0,
  VERSION = 4,
  LENGTH = 8,
  /** CRC-32 of everything after it. */
  CHECKSUM = 12,
  PATH_FLAGS = 16,
  STAGES = 20,
  STAGE_COUNT = 24,
  STAGES_BEFORE_AUTHENTICATION = 28,
  RULE_COUNT = 32,
  FACT_COUNT = 36,
  FACT_SEARCH = 40,
  MANIFEST = 44,
  SIZE = 48,
}

export const enum PathFlag {
  DECODE_SLASHES = 1,
  REFUSE_ESCAPED_SLASHES = 2,
  CANONICALIZE = 4,
  MERGE_SLASHES = 8,
  ALL = 15,
}

export const enum StageEntry {
  /** u8 */
  ACTION = 0,
  /** u8 */
  DRY_RUN = 1,
  FIRST_RULE = 4,
  CONNECTION_SEARCH = 8,
  CALL_SEARCH = 12,
  SIZE = 16,
}

export const enum ActionCode {
  ALLOW = 0,
  DENY = 1,
  AUDIT = 2,
  CUSTOM = 3,
  AUTHENTICATE = 4,
}

export const enum RuleEntry {
  NAME = 0,
  NAME_LENGTH = 4,
  INDEX = 8,
  SIZE = 12,
}

/** Slots hold a request's values. The manifest names those from `FIRST_NAMED` on. */
export const enum Slot {
  PATH = 0,
  /** The path with its query. */
  TARGET = 1,
  REMOTE_IP = 2,
  PEER_IP = 3,
  LOCAL_IP = 4,
  FIRST_NAMED = 5,
}

/** An address is this byte, then one byte for each of its nibbles. */
export const enum Family {
  IPV4 = 4,
  IPV6 = 6,
}

/** A record's first byte. */
export const enum Kind {
  RULE = 1,
  INDEX_FORWARD = 2,
  INDEX_BACKWARD = 3,
  INDEX_ANYWHERE = 4,
  INDEX_FACTS = 5,
  NODE = 6,
  FACT = 7,
  MATCH = 8,
  ANY = 9,
  INTEGER = 10,
  NUMBER = 11,
  DFA = 12,
  NFA = 13,
}

/** Steps and tests start alike: kind u8 | flags u8 | slot u16. */
export const enum Head {
  KIND = 0,
  FLAGS = 1,
  SLOT = 2,
}

export const enum Flag {
  /** Compare the value with its ASCII letters in lower case. */
  FOLD = 1,
  /** The middle of the value holds no newline. */
  LINE = 2,
  MAX_EXCLUDED = 4,
  /** Never in a file. The matcher marks a step while it is queued. */
  QUEUED = 128,
}

/** A search is a chain of steps, in order of rank. */
export const enum Step {
  /** The rule's place in its stage, or the least such place under an index. */
  RANK = 4,
  NEXT = 8,
  /** A rule's test, or an index's root node. */
  OPERAND = 12,
  SIZE = 16,
}

/** kind u8 | label length u8 | child count u16 | exact | prefix | label | children's bytes | padding | children */
export const enum TrieNode {
  LABEL_LENGTH = 1,
  CHILD_COUNT = 2,
  /** The search for values that end here. */
  EXACT = 4,
  /** The search for values that get this far. */
  PREFIX = 8,
  LABEL = 12,
}

/** A test names the test to run next, or one of the two answers. */
export const enum TestField {
  FAILS = 0,
  HOLDS = 1,
  YES = 4,
  NO = 8,
  /** FACT: the fact. ANY: the search. */
  OPERAND = 12,
  SIZE = 16,
}

/** INTEGER: i64, both ends included. NUMBER: f64. */
export const enum RangeTest {
  MIN = 12,
  MAX = 20,
  SIZE = 28,
}

export const enum MatchTest {
  MIN_LENGTH = 12,
  MAX_LENGTH = 16,
  PREFIX_LENGTH = 20,
  SUFFIX_LENGTH = 24,
  INFIX_LENGTH = 28,
  /** Runs on the middle: what stands between prefix and suffix. */
  AUTOMATON = 32,
  /** prefix | suffix | infix */
  TEXT = 36,
}

/** A state is the place of its row's first cell. State 0 is dead. A row's last cell says whether it accepts. */
export const enum DfaField {
  /** u16 */
  ROW_LENGTH = 2,
  CELL_COUNT = 4,
  START = 8,
  /** 256 × u8 */
  COLUMNS = 12,
  /** u16 each */
  CELLS = 268,
}

/** head | states | byte sets. State 0 accepts. */
export const enum NfaField {
  STATE_COUNT = 4,
  START = 8,
  SET_COUNT = 12,
  STATES = 16,
  SET_SIZE = 32,
}

/** u16 each */
export const enum NfaStateField {
  OP = 0,
  NEXT = 2,
  /** BYTE: a set. FORK: the other state. ASSERT: bit `4 × before + after` is set for the sides that pass. */
  OPERAND = 4,
  SIZE = 8,
}

export const enum NfaOp {
  ACCEPT = 0,
  BYTE = 1,
  FORK = 2,
  ASSERT = 3,
}

export const enum Side {
  EDGE = 0,
  NEWLINE = 1,
  WORD = 2,
  OTHER = 3,
}
