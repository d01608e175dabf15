// Addresses and ports are spelt with a byte for each nibble, so that ranges are prefixes and tries index them.
import type { ByteString } from '../../rules/bytes.js';
import type { IpRange } from '../../rules/tree.js';
import { Family, Format } from '../format.js';
import { nibblesOf } from '../layout.js';

export function addressPrefixes({ address, prefixLength }: IpRange): ByteString[] {
  const bits = Math.min(prefixLength, 8 * address.length);
  const nibbles = address.flatMap((byte) => [byte >> 4, byte & 0xf]);
  const whole = String.fromCharCode(address.length === 4 ? Family.IPV4 : Family.IPV6, ...nibbles.slice(0, bits >> 2));
  if (bits % 4 === 0) return [whole];
  const count = 1 << (4 - (bits % 4));
  const first = (nibbles[bits >> 2] ?? 0) & -count;
  return Array.from({ length: count }, (_, place) => whole + String.fromCharCode(first + place));
}

/** The fewest prefixes that cover the ports in `[start, end)`. */
export function portPrefixes(start: number, end: number, prefix = 0, length = 0): ByteString[] {
  const width = 16 ** (Format.PORT_NIBBLES - length);
  const [first, afterLast] = [prefix * width, (prefix + 1) * width];
  if (afterLast <= start || first >= end) return [];
  if (first >= start && afterLast <= end) return [nibblesOf(prefix, length)];
  return Array.from({ length: 16 }, (_, nibble) => portPrefixes(start, end, 16 * prefix + nibble, length + 1)).flat();
}
