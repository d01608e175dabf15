// How the host and the matcher share memory. This file is also AssemblyScript, so it holds enums alone.

export const enum Limit {
  /** Bytes of one request's attributes. An empty value counts as one. */
  REQUEST_BYTES = 0x100000,
  LANES = 16,
  LANE_BYTES = 1024,
  /** SIMD loads read this far past the end of what they compare. */
  OVERREAD = 32,
}

/** Scratch space, reused by every call. Pages that are never touched cost nothing. The heap starts at `END`. */
export const enum Scratch {
  /** Set to 1 when normalisation changed the path. The host clears it. */
  REWRITTEN = 16,
  NOTE_COUNT = 20,
  /** The rules that matched in stages that give no verdict themselves. */
  NOTES = 0x100,
  ADDRESSES = 0x4200,
  /** Fixed places, so that the host can keep a view of each for `encodeInto`. */
  LANES = 0x5000,
  /** The first value of each slot. */
  SLOTS = 0x10000,
  TEXT = 0x110000,
  /** Further values of repeated attributes. */
  VALUES = 0x220000,
  /** Normalised and case-folded copies. */
  DERIVED = 0x1230000,
  QUEUE = 0x2230000,
  QUEUE_END = 0x2e00000,
  NFA_MARKS = QUEUE_END,
  NFA_PENDING = 0x2e40000,
  NFA_READERS = 0x2f00000,
  /** `memoryBase` in asconfig.json. */
  END = 0x3000000,
}

export const enum Value {
  /** 0 when the attribute is absent. */
  START = 0,
  LENGTH = 4,
  NEXT = 8,
  /** The case-folded copy, or 0 until one is needed. */
  FOLDED = 12,
  SIZE = 16,
}

/**
 * What `decide` returns. After these come one code for each stage (no ALLOW rule of it matched), then one for each
 * rule (it decided). With notes, the code's bits are inverted.
 */
export const enum Code {
  PASSED = 0,
  INVALID_PATH = 1,
  INVALID_REQUEST = 2,
  TOO_LARGE = 3,
  FIRST_STAGE = 4,
}
