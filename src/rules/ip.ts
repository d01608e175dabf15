import type { IpRange } from './tree.js';

const IPV4 = /^(?:(?:0|[1-9]\d{0,2})\.){3}(?:0|[1-9]\d{0,2})$/;
const IPV4_MAPPED_PREFIX = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff];

/**
 * 4 or 16 bytes, by `inet_pton`'s grammar. IP libraries also take octal, hexadecimal and short forms,
 * which Envoy and Istio refuse.
 */
export function parseIp(text: string): number[] | undefined {
  return text.includes(':') ? parseIpv6(text) : parseIpv4(text);
}

/** An address as a socket reports it: the zone is dropped, and a dual-stack peer is IPv4. */
export function parseSocketIp(text: string): number[] | undefined {
  const zone = text.indexOf('%');
  const address = zone < 0 ? parseIp(text) : parseIpv6(text.slice(0, zone));
  const mapped = address?.length === 16 && IPV4_MAPPED_PREFIX.every((byte, at) => address[at] === byte);
  return mapped ? address.slice(12) : address;
}

export function isPort(value: unknown): value is number {
  return typeof value === 'number' && (value & 0xffff) === value;
}

export function rangeContains({ address: network, prefixLength }: IpRange, address: readonly number[]): boolean {
  return (
    network.length === address.length &&
    network.every((byte, at) => {
      const ignoredBits = Math.min(8, Math.max(0, 8 * (at + 1) - prefixLength));
      return byte >> ignoredBits === (address[at] ?? 0) >> ignoredBits;
    })
  );
}

function parseIpv4(text: string): number[] | undefined {
  if (!IPV4.test(text)) return undefined;
  const bytes = text.split('.').map(Number);
  return bytes.every((byte) => byte <= 0xff) ? bytes : undefined;
}

function parseIpv6(text: string): number[] | undefined {
  const halves = text.split('::', 3);
  const [head, tail] = halves.map((half, place) => parseGroups(half, place === halves.length - 1));
  if (halves.length === 1) return head?.length === 16 ? head : undefined;
  if (halves.length > 2 || !head || !tail || head.length + tail.length >= 16) return undefined;
  return [...head, ...new Array<number>(16 - head.length - tail.length).fill(0), ...tail];
}

function parseGroups(text: string, mayEndInIpv4: boolean): number[] | undefined {
  if (text === '') return [];
  const groups = text.split(':', 9);
  const ending = mayEndInIpv4 ? parseIpv4(groups.at(-1) ?? '') : undefined;
  if (ending) groups.pop();
  if (!groups.every((group) => /^[\da-fA-F]{1,4}$/.test(group))) return undefined;
  const words = groups.map((group) => Number.parseInt(group, 16));
  return [...words.flatMap((word) => [word >> 8, word & 0xff]), ...(ending ?? [])];
}
