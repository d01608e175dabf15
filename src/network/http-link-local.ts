import type { LookupAddress } from 'node:dns';
import { BlockList, isIP, type LookupFunction } from 'node:net';

// An IPv4 rule also covers the address's IPv4-mapped IPv6 form.
const LINK_LOCAL = new BlockList();
LINK_LOCAL.addSubnet('169.254.0.0', 16, 'ipv4');
LINK_LOCAL.addSubnet('fe80::', 10, 'ipv6');
// Metadata services that live outside those ranges: AWS and Google over IPv6, and Alibaba Cloud.
LINK_LOCAL.addAddress('fd00:ec2::254', 'ipv6');
LINK_LOCAL.addAddress('fd20:ce::254', 'ipv6');
LINK_LOCAL.addAddress('100.100.100.200', 'ipv4');

/** Throws if the host is a link-local or metadata address. A name passes: its addresses are checked at lookup. */
export function refuseLinkLocal(host: string): void {
  const address = host.replace(/^\[|\]$/g, '').replace(/%.*/, '');
  const family = isIP(address);
  if (family !== 0 && LINK_LOCAL.check(address, family === 4 ? 'ipv4' : 'ipv6')) {
    throw new Error(`${address} is a link-local or metadata address`);
  }
}

/** Checks the very addresses that the socket will use, so a name cannot change between the check and the connection. */
export function withoutLinkLocal(lookup: LookupFunction): LookupFunction {
  return (host, options, done) =>
    lookup(host, options, (error, found: string | LookupAddress[], family) => {
      if (error) return done(error, found, family);
      try {
        for (const { address } of typeof found === 'string' ? [{ address: found }] : found) refuseLinkLocal(address);
      } catch (refusal) {
        return done(refusal as Error, []);
      }
      done(null, found, family);
    });
}
