// Socket addresses, by the grammar of src/rules/ip.ts. An address becomes its family, then a byte for each nibble.
import { Family } from '../src/bytecode/format';
import { Value } from '../src/engine/abi';
import { Char, hexValue, isDigit } from './ascii';
import { byteAt, findByte } from './bytes';
import { setValue } from './values';

const IPV4_NIBBLES = 8;
const IPV6_NIBBLES = 32;
const GROUP_NIBBLES = 4;
export const ADDRESS_SIZE = 36;

/** Replaces the value's text with the address, written at `to`. False when the text is no address. */
export function parseAddress(value: i32, to: i32): bool {
  const text = load<i32>(value, Value.START);
  if (text === 0) return true;
  const length = load<i32>(value, Value.LENGTH);
  const nibbles = to + 1;
  let family = Family.IPV4;
  if (!parseIpv4(text, text + length, nibbles)) {
    const zone = min(findByte(text, length, Char.PERCENT), length);
    if (!parseIpv6(text, text + zone, nibbles)) return false;
    if (isMappedIpv4(nibbles)) store<i64>(nibbles, load<i64>(nibbles + IPV6_NIBBLES - IPV4_NIBBLES));
    else family = Family.IPV6;
  }
  store<u8>(to, family);
  setValue(value, to, 1 + (family === Family.IPV4 ? IPV4_NIBBLES : IPV6_NIBBLES));
  return true;
}

/** `::ffff:a.b.c.d` */
function isMappedIpv4(nibbles: i32): bool {
  return (load<i64>(nibbles) | load<i64>(nibbles, 8)) === 0 && load<i64>(nibbles, 16) === 0x0f0f0f0f00000000;
}

function parseIpv4(start: i32, end: i32, nibbles: i32): bool {
  let at = start;
  for (let part = 0; part < 4; part++) {
    if (part > 0 && (at === end || byteAt(at++) !== Char.DOT)) return false;
    const first = at;
    let number = 0;
    while (at < end && at - first < 3 && isDigit(byteAt(at))) number = number * 10 + byteAt(at++) - Char.ZERO;
    if (at === first || number > 0xff || (at - first > 1 && byteAt(first) === Char.ZERO)) return false;
    store<u8>(nibbles + 2 * part, number >> 4);
    store<u8>(nibbles + 2 * part + 1, number & 0xf);
  }
  return at === end;
}

function parseIpv6(start: i32, end: i32, nibbles: i32): bool {
  let at = start;
  let count = 0;
  let gap = -1;
  if (end - at >= 2 && byteAt(at) === Char.COLON && byteAt(at + 1) === Char.COLON) {
    gap = 0;
    at += 2;
  }
  while (at < end) {
    if (count + IPV4_NIBBLES <= IPV6_NIBBLES && parseIpv4(at, end, nibbles + count)) {
      count += IPV4_NIBBLES;
      break;
    }
    const first = at;
    let group = 0;
    while (at < end && at - first < GROUP_NIBBLES && hexValue(byteAt(at)) >= 0) {
      group = (group << 4) | hexValue(byteAt(at++));
    }
    if (at === first || count === IPV6_NIBBLES) return false;
    for (let shift = 12; shift >= 0; shift -= 4) store<u8>(nibbles + count++, (group >> shift) & 0xf);
    if (at === end) break;
    if (byteAt(at++) !== Char.COLON || at === end) return false;
    if (byteAt(at) === Char.COLON) {
      if (gap >= 0) return false;
      gap = count;
      at++;
    }
  }
  if (gap < 0) return count === IPV6_NIBBLES;
  const zeros = IPV6_NIBBLES - count;
  memory.copy(nibbles + gap + zeros, nibbles + gap, count - gap);
  memory.fill(nibbles + gap, 0, zeros);
  return zeros > 0;
}
