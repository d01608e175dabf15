import { Code, Limit, Scratch, Value } from './abi.js';
import type { Matcher } from './matcher.js';

/** Below this length, copying characters in a loop beats the call into `encodeInto`. */
const SHORT_TEXT = 29;

const encoder = new TextEncoder();
const numberBytes = Buffer.alloc(Float64Array.BYTES_PER_ELEMENT);

/** How a string's characters become bytes: see `Call`. The number is the last character that stands for itself. */
export const enum Encoding {
  UTF8 = 0x7f,
  WIRE = 0xff,
}

/** Writes a request's values into the matcher's memory. For ASCII text it allocates nothing. */
export class SlotWriter {
  #refusal: number = Code.PASSED;
  #room = 0;
  #lane = 0;
  #textEnd = 0;
  #valuesEnd = 0;
  #slot = 0;
  /** The value last added to the open slot, or 0. */
  #last = 0;

  constructor(private readonly matcher: Matcher) {}

  /** Starts a request, and returns its epoch. */
  begin(): number {
    this.#refusal = Code.PASSED;
    this.#room = Limit.REQUEST_BYTES;
    this.#lane = 0;
    this.#textEnd = Scratch.TEXT;
    this.#valuesEnd = Scratch.VALUES;
    return this.matcher.nextEpoch();
  }

  /** The code that refuses the request begun in this epoch, or 0. */
  refusal(epoch: number): number {
    return epoch === this.matcher.epoch ? this.#refusal : Code.INVALID_REQUEST;
  }

  refuse(code: Code): void {
    this.#refusal ||= code;
  }

  /** A slot that has one string, or none. */
  set(slot: number, text: unknown, encoding: Encoding): void {
    const value = Scratch.SLOTS + slot * Value.SIZE;
    if (text === undefined || text === null) this.matcher.words[(value + Value.START) >> 2] = 0;
    else this.#write(value, text, encoding);
  }

  /** Empties a slot. The values added next are its own. */
  open(slot: number): void {
    this.set(slot, undefined, Encoding.UTF8);
    this.#slot = slot;
    this.#last = 0;
  }

  add(text: unknown, encoding: Encoding): void {
    // Each value takes a byte of room, so there is a place for every one until the request is refused.
    if (this.#refusal !== Code.PASSED) return;
    let value = Scratch.SLOTS + this.#slot * Value.SIZE;
    if (this.#last !== 0) {
      value = this.#valuesEnd;
      this.#valuesEnd += Value.SIZE;
      this.matcher.words[(this.#last + Value.NEXT) >> 2] = value;
    }
    this.#last = value;
    this.#write(value, text, encoding);
  }

  addNumber(value: number): void {
    numberBytes.writeDoubleLE(value);
    this.add(numberBytes.toString('latin1'), Encoding.WIRE);
  }

  /**
   * One function on purpose. V8 does not inline one this long, so it always has room to inline `encodeInto` here, and
   * only then is that call's result not allocated. `npm run bench` shows when this stops being true.
   */
  #write(value: number, text: unknown, encoding: Encoding): void {
    if (typeof text !== 'string') {
      this.refuse(Code.INVALID_REQUEST);
      return;
    }
    const { matcher } = this;
    const { view } = matcher;
    let { length } = text;
    let start = 0;
    if (length >= SHORT_TEXT && length <= Limit.LANE_BYTES && this.#lane < Limit.LANES) {
      const { read, written } = encoder.encodeInto(text, matcher.lanes[this.#lane] as Uint8Array);
      if (read === length && written === length) start = Scratch.LANES + this.#lane++ * Limit.LANE_BYTES;
    }
    if (start === 0 && length <= this.#room) {
      start = this.#textEnd;
      let allBits = 0;
      let at = 0;
      for (; at + 4 <= length; at += 4) {
        const first = text.charCodeAt(at);
        const second = text.charCodeAt(at + 1);
        const third = text.charCodeAt(at + 2);
        const fourth = text.charCodeAt(at + 3);
        allBits |= first | second | third | fourth;
        view.setInt32(start + at, first | (second << 8) | (third << 16) | (fourth << 24), true);
      }
      for (; at < length; at++) {
        const character = text.charCodeAt(at);
        allBits |= character;
        view.setUint8(start + at, character);
      }
      if (allBits > encoding) {
        const { read, written } = encoder.encodeInto(text, matcher.bytes.subarray(start, start + this.#room));
        length = read === length ? written : this.#room + 1;
      }
      this.#textEnd = start + length;
    }
    this.#room -= length === 0 ? 1 : length;
    if (this.#room < 0) this.refuse(Code.TOO_LARGE);
    view.setInt32(value + Value.START, start, true);
    view.setInt32(value + Value.LENGTH, length, true);
    // Clears FOLDED too.
    view.setFloat64(value + Value.NEXT, 0, true);
  }
}
