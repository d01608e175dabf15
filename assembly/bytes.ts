// Byte comparisons, 16 at a time. Each may read past the end of its input, and ignores what it finds there.

export function byteAt(address: i32): i32 {
  return <i32>load<u8>(address);
}

export function equalBytes(left: i32, right: i32, length: i32): bool {
  let at = 0;
  while (true) {
    const same = ctz(~i8x16.bitmask(i8x16.eq(v128.load(left + at), v128.load(right + at))));
    if (at + same >= length) return true;
    if (same < 16) return false;
    at += 16;
  }
}

/** The byte's first place, or something not below `length`. */
export function findByte(start: i32, length: i32, byte: i32): i32 {
  const wanted = i8x16.splat(<i8>byte);
  let at = 0;
  do {
    const found = i8x16.bitmask(i8x16.eq(v128.load(start + at), wanted));
    if (found !== 0) return at + ctz(found);
    at += 16;
  } while (at < length);
  return length;
}

/** `needle` is not empty. */
export function containsBytes(start: i32, length: i32, needle: i32, needleLength: i32): bool {
  const lastPlace = length - needleLength;
  const first = v128.load8_splat(needle);
  const last = v128.load8_splat(needle + needleLength - 1);
  for (let at = 0; at <= lastPlace; at += 16) {
    const starts = i8x16.eq(v128.load(start + at), first);
    const ends = i8x16.eq(v128.load(start + at + needleLength - 1), last);
    for (let places = i8x16.bitmask(v128.and(starts, ends)); places !== 0; places &= places - 1) {
      const place = at + ctz(places);
      if (place > lastPlace) return false;
      if (equalBytes(start + place, needle, needleLength)) return true;
    }
  }
  return false;
}

export function copyFolded(to: i32, from: i32, length: i32): void {
  for (let at = 0; at < length; at += 16) {
    const bytes = v128.load(from + at);
    const upper = i8x16.lt_u(i8x16.sub(bytes, i8x16.splat(0x41)), i8x16.splat(26));
    v128.store(to + at, v128.or(bytes, v128.and(upper, i8x16.splat(0x20))));
  }
}
