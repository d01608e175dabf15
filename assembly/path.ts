// Path normalisation. src/rules/path.ts says the same plainly, and a property test holds the two together.
import { PathFlag, Slot } from '../src/bytecode/format';
import { Scratch, Value } from '../src/engine/abi';
import { Char, hexDigit, hexValue, isWordByte } from './ascii';
import { byteAt, equalBytes, findByte } from './bytes';
import { derive, setValue, slotValue } from './values';

const REFUSED = -1;

// Loading a vector is one instruction. V8 builds a constant one with four, on every call.
const BY_LOW_NIBBLE = memory.data<u8>([81, 64, 66, 66, 64, 66, 64, 64, 64, 64, 64, 96, 108, 96, 76, 68], 16);
const BY_HIGH_NIBBLE = memory.data<u8>([1, 0, 2, 4, 0, 8, 16, 32, 64, 64, 64, 64, 64, 64, 64, 64], 16);

/** Fills the PATH and TARGET slots from the text in TARGET. False when the path is refused. */
export function preparePath(flags: i32): bool {
  const target = inline.always(slotValue(Slot.TARGET));
  const start = load<i32>(target, Value.START);
  const length = load<i32>(target, Value.LENGTH);
  let pathLength = 0;
  if (start !== 0) {
    pathLength = inline.always(plainLength(start, length));
    if (byteAt(start) !== Char.SLASH || pathLength === 0) return rewrite(start, length, flags);
    if (pathLength < length) {
      const rest = length - pathLength;
      const onlyQuery = byteAt(start + pathLength) === Char.QUESTION;
      if (!onlyQuery || findByte(start + pathLength, rest, Char.HASH) < rest) return rewrite(start, length, flags);
    }
  }
  inline.always(setValue(slotValue(Slot.PATH), start, pathLength));
  return true;
}

/**
 * How far the text holds nothing that a mode could change or that ends the path: NUL, one of "#%<>?\^`{|}, a byte
 * over 7f, `//` or `/.`. Each such byte's two nibbles share a bit in the two tables.
 */
function plainLength(start: i32, length: i32): i32 {
  const byLowNibble = v128.load(BY_LOW_NIBBLE);
  const byHighNibble = v128.load(BY_HIGH_NIBBLE);
  const slashes = i8x16.splat(<i8>Char.SLASH);
  for (let at = 0; at < length; at += 16) {
    const bytes = v128.load(start + at);
    const special = v128.and(
      i8x16.swizzle(byLowNibble, v128.and(bytes, i8x16.splat(0xf))),
      i8x16.swizzle(byHighNibble, i8x16.shr_u(bytes, 4)),
    );
    // A dot is a slash without its lowest bit.
    const beforeDotOrSlash = i8x16.eq(v128.or(v128.load(start + at, 1), i8x16.splat(1)), slashes);
    const stops = v128.or(special, v128.and(i8x16.eq(bytes, slashes), beforeDotOrSlash));
    const found = i8x16.bitmask(i8x16.ne(stops, i8x16.splat(0)));
    if (found !== 0) return min(at + ctz(found), length);
  }
  return length;
}

function rewrite(sent: i32, sentLength: i32, flags: i32): bool {
  const targetLength = min(findByte(sent, sentLength, Char.HASH), sentLength);
  const queryAt = min(findByte(sent, targetLength, Char.QUESTION), targetLength);
  let path = derive(targetLength);
  let length = copyPath(path, sent, queryAt, flags);
  if (length === REFUSED) return false;
  if ((flags & PathFlag.CANONICALIZE) !== 0) {
    const unsettled = path;
    // Each byte may become an escape, and a slash may be put in front.
    path = derive(3 * targetLength + 1);
    length = settleEscapes(path, unsettled, dropDotParameters(unsettled, length));
    if (length === REFUSED) return false;
    length = resolveDotSegments(path, length);
  }
  if ((flags & PathFlag.MERGE_SLASHES) !== 0) length = mergeSlashes(path, length);

  const wholeLength = length + targetLength - queryAt;
  memory.copy(path + length, sent + queryAt, targetLength - queryAt);
  setValue(slotValue(Slot.PATH), path, length);
  setValue(slotValue(Slot.TARGET), path, wholeLength);
  store<i32>(Scratch.REWRITTEN, wholeLength === sentLength && equalBytes(path, sent, sentLength) ? 0 : 1);
  return true;
}

/** The byte that the two hexadecimal digits after `at` stand for, or something negative. */
function escapedByte(at: i32, end: i32): i32 {
  if (byteAt(at) !== Char.PERCENT || end - at < 3) return -1;
  return (hexValue(byteAt(at + 1)) << 4) | hexValue(byteAt(at + 2));
}

function copyPath(to: i32, from: i32, length: i32, flags: i32): i32 {
  let written = 0;
  for (let at = 0; at < length; at++) {
    let byte = byteAt(from + at);
    const escaped = escapedByte(from + at, from + length);
    if (escaped === Char.SLASH || escaped === Char.BACKSLASH) {
      if ((flags & PathFlag.REFUSE_ESCAPED_SLASHES) !== 0) return REFUSED;
      if ((flags & PathFlag.DECODE_SLASHES) !== 0) {
        byte = escaped;
        at += 2;
      }
    }
    store<u8>(to + written++, byte);
  }
  return written;
}

/** 1 for the segment `.`, 2 for `..`, otherwise 0. */
function dotCount(segment: i32, length: i32): i32 {
  const onlyDots =
    length > 0 && length <= 2 && byteAt(segment) === Char.DOT && byteAt(segment + length - 1) === Char.DOT;
  return onlyDots ? length : 0;
}

/** `/..;x/` becomes `/../`. */
function dropDotParameters(path: i32, length: i32): i32 {
  let written = 0;
  let segment = 0;
  for (let at = 0; at < length; at++) {
    const byte = byteAt(path + at);
    if (byte === Char.SEMICOLON && dotCount(path + segment, written - segment) > 0) {
      at += min(findByte(path + at, length - at, Char.SLASH), length - at) - 1;
      continue;
    }
    store<u8>(path + written++, byte);
    if (byte === Char.SLASH) segment = written;
  }
  return written;
}

function mustBeEscaped(byte: i32): bool {
  if (byte > Char.DELETE || (byte >= Char.OPEN_BRACE && byte <= Char.CLOSE_BRACE)) return true;
  return (
    byte === Char.QUOTE || byte === Char.LESS || byte === Char.GREATER || byte === Char.CARET || byte === Char.BACKTICK
  );
}

function writeEscape(to: i32, byte: i32): i32 {
  store<u8>(to, Char.PERCENT);
  store<u8>(to, hexDigit(byte >> 4), 1);
  store<u8>(to, hexDigit(byte & 0xf), 2);
  return to + 3;
}

/** Also turns backslashes into slashes, and makes the path start with one. */
function settleEscapes(to: i32, from: i32, length: i32): i32 {
  let out = to;
  let stray = 0;
  if (length === 0 || (byteAt(from) !== Char.SLASH && byteAt(from) !== Char.BACKSLASH)) store<u8>(out++, Char.SLASH);
  for (let at = from, end = from + length; at < end; at++) {
    const byte = byteAt(at);
    const escaped = escapedByte(at, end);
    if (byte === 0 || escaped === 0) return REFUSED;
    if (escaped > 0) {
      if (isWordByte(escaped) || escaped === Char.MINUS || escaped === Char.DOT || escaped === Char.TILDE) {
        store<u8>(out++, escaped);
        at += 2;
      } else {
        // The digits follow as ordinary bytes.
        store<u8>(out++, byte);
      }
    } else if (mustBeEscaped(byte)) {
      out = writeEscape(out, byte);
    } else {
      if (byte === Char.PERCENT) stray = out;
      store<u8>(out++, byte === Char.BACKSLASH ? Char.SLASH : byte);
    }
    // Decoding must not make a new escape of a stray percent sign.
    if (out === stray + 3 && escapedByte(stray, out) >= 0) {
      store<u16>(out, load<u16>(stray, 1));
      out = writeEscape(stray, Char.PERCENT) + 2;
    }
  }
  return out - to;
}

/** The path starts with a slash. */
function resolveDotSegments(path: i32, length: i32): i32 {
  let written = 0;
  for (let slash = 0; slash < length; ) {
    const rest = length - slash - 1;
    const segmentLength = min(findByte(path + slash + 1, rest, Char.SLASH), rest);
    const dots = dotCount(path + slash + 1, segmentLength);
    if (dots === 0) {
      memory.copy(path + written, path + slash, 1 + segmentLength);
      written += 1 + segmentLength;
    } else {
      if (dots === 2) while (written > 0 && byteAt(path + --written) !== Char.SLASH) {}
      if (segmentLength === rest) store<u8>(path + written++, Char.SLASH);
    }
    slash += 1 + segmentLength;
  }
  return written;
}

function mergeSlashes(path: i32, length: i32): i32 {
  let written = 0;
  for (let at = 0; at < length; at++) {
    const byte = byteAt(path + at);
    if (byte !== Char.SLASH || written === 0 || byteAt(path + written - 1) !== Char.SLASH) {
      store<u8>(path + written++, byte);
    }
  }
  // Of a path of slashes alone, Envoy keeps the first and the last.
  return written === 1 && length > 1 ? 2 : written;
}
