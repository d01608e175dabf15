import { MeshwardError, printable } from '../errors.js';
import { parseIp, parseSocketIp, rangeContains } from '../rules/ip.js';
import type { Peer } from '../rules/request.js';
import type { IpRange } from '../rules/tree.js';
import { SpiffeId } from '../spiffe/spiffe-id.js';

export const FORWARDED_FOR = 'x-forwarded-for';

/** The test in force when there is no list of trusted proxies. */
export const isMtlsPeer = (peer: Peer): boolean => peer.principal !== undefined;

/** Tells whether a peer's `x-forwarded-for` is believed. Without a list, that of every mTLS peer is. */
export function proxyTest(trustedProxies: readonly string[] | undefined): (peer: Peer) => boolean {
  if (trustedProxies === undefined) return isMtlsPeer;
  const isId = (entry: string): boolean => entry.startsWith('spiffe:');
  const ids = new Set(trustedProxies.filter(isId).map((entry) => SpiffeId.parse(entry).toString()));
  const ranges = trustedProxies.filter((entry) => !isId(entry)).map(parseRange);
  return ({ principal = '', ip = '' }) => {
    const address = parseSocketIp(ip) ?? [];
    return ids.has(principal) || ranges.some((range) => rangeContains(range, address));
  };
}

/** The last entry, which the nearest proxy wrote. As in Envoy, one that is no address counts for nothing. */
export function forwardedAddress(list: string | undefined): string | undefined {
  if (list === undefined) return undefined;
  const entry = list.slice(list.lastIndexOf(',') + 1).trim();
  return parseIp(entry) && entry;
}

function parseRange(text: string): IpRange {
  const [, ip = '', length] = /^([^/]*)(?:\/(\d{1,3}))?$/.exec(text) ?? [];
  const address = parseIp(ip) ?? [];
  const prefixLength = length === undefined ? address.length * 8 : Number(length);
  if (address.length > 0 && prefixLength <= address.length * 8) return { address, prefixLength };
  const problem = `trustedProxies: "${printable(text)}" is no address, CIDR range or SPIFFE ID`;
  throw new MeshwardError('ERR_OPTION_INVALID', problem);
}
