import { Code, Limit, Scratch, Value } from './abi.js';
import type { Matcher } from './matcher.js';

/** Below this length, copying characters one by one beats the call into `encodeInto`. */
const SHORT_TEXT = 20;

const encoder = new TextEncoder();
const number = new Float64Array(1);
const numberBytes = new Uint8Array(number.buffer);

/** How a string's characters become bytes: see `Call`. The number is the last character that stands for itself. */
export const enum Encoding {
  UTF8 = 0x7f,
  WIRE = 0xff,
}

/** Writes a request's values into the matcher's memory. For ASCII text it allocates nothing. */
export class SlotWriter {
  #refusal: number = Code.PASSED;
  #epoch = 0;
  #room = 0;
  #lane = 0;
  #textEnd = 0;
  #valuesEnd = 0;
  /** The value last written to the open slot, or the slot itself, negated, while it is empty. */
  #last = 0;

  constructor(private readonly matcher: Matcher) {}

  begin(): void {
    this.#epoch = this.matcher.nextEpoch();
    this.#refusal = Code.PASSED;
    this.#room = Limit.REQUEST_BYTES;
    this.#lane = 0;
    this.#textEnd = Scratch.TEXT;
    this.#valuesEnd = Scratch.VALUES;
  }

  get epoch(): number {
    return this.#epoch;
  }

  /** The code that refuses the request begun in this epoch, or 0. */
  refusal(epoch: number): number {
    return epoch === this.matcher.epoch ? this.#refusal : Code.INVALID_REQUEST;
  }

  refuse(code: Code): void {
    this.#refusal ||= code;
  }

  /** Empties a slot. The values added next are its own. */
  open(slot: number): void {
    const value = Scratch.SLOTS + slot * Value.SIZE;
    this.matcher.words[(value + Value.START) >> 2] = 0;
    this.#last = -value;
  }

  /** A slot that has one string, or none. */
  set(slot: number, value: unknown, encoding: Encoding): void {
    this.open(slot);
    if (value !== undefined && value !== null) this.add(value, encoding);
  }

  add(text: unknown, encoding: Encoding): void {
    if (typeof text !== 'string') {
      this.refuse(Code.INVALID_REQUEST);
      return;
    }
    const { length } = text;
    if (length > this.#room) {
      this.refuse(Code.TOO_LARGE);
      return;
    }
    if (length >= SHORT_TEXT && length <= Limit.LANE_BYTES && this.#lane < Limit.LANES) {
      const { read, written } = encoder.encodeInto(text, this.matcher.lanes[this.#lane] as Uint8Array);
      if (read === length && written === length) {
        this.#link(Scratch.LANES + this.#lane++ * Limit.LANE_BYTES, length);
        return;
      }
    }
    const { bytes } = this.matcher;
    const start = this.#textEnd;
    let allBits = 0;
    for (let at = 0; at < length; at++) {
      const character = text.charCodeAt(at);
      allBits |= character;
      bytes[start + at] = character;
    }
    if (allBits <= encoding) this.#linkText(length);
    else this.#addAsUtf8(text);
  }

  addNumber(value: number): void {
    number[0] = value;
    this.matcher.bytes.set(numberBytes, this.#textEnd);
    this.#linkText(numberBytes.length);
  }

  addNibbles(value: number, count: number): void {
    const { bytes } = this.matcher;
    for (let place = 0; place < count; place++)
      bytes[this.#textEnd + place] = (value >> (4 * (count - 1 - place))) & 0xf;
    this.#linkText(count);
  }

  #addAsUtf8(text: string): void {
    const { read, written } = encoder.encodeInto(
      text,
      this.matcher.bytes.subarray(this.#textEnd, this.#textEnd + this.#room),
    );
    if (read < text.length) this.refuse(Code.TOO_LARGE);
    else this.#linkText(written);
  }

  #linkText(length: number): void {
    if (this.#link(this.#textEnd, length)) this.#textEnd += length;
  }

  #link(start: number, length: number): boolean {
    const size = length === 0 ? 1 : length;
    if (size > this.#room) {
      this.refuse(Code.TOO_LARGE);
      return false;
    }
    this.#room -= size;
    const { words } = this.matcher;
    let value = -this.#last;
    if (value < 0) {
      value = this.#valuesEnd;
      this.#valuesEnd += Value.SIZE;
      words[(this.#last + Value.NEXT) >> 2] = value;
    }
    words[(value + Value.START) >> 2] = start;
    words[(value + Value.LENGTH) >> 2] = length;
    words[(value + Value.NEXT) >> 2] = 0;
    words[(value + Value.FOLDED) >> 2] = 0;
    this.#last = value;
    return true;
  }
}
