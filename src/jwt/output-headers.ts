import type { JwtProvider } from '../rules/authentication.js';
import { type Header, percentEncoded } from './outcome.js';
import { isJsonObject, type Token } from './token.js';

export function outputNamesOf({ payloadHeader, claimHeaders }: JwtProvider): string[] {
  return [...(payloadHeader ? [payloadHeader] : []), ...claimHeaders].map(({ name }) => name.toLowerCase());
}

/** The headers that a provider makes of a verified token. */
export function outputHeadersOf({ payloadHeader, claimHeaders }: JwtProvider, token: Token): Header[] {
  const headers: Header[] = [];
  if (payloadHeader) {
    const payload = token.encodedPayload;
    const length = payloadHeader.padded ? Math.ceil(payload.length / 4) * 4 : 0;
    headers.push([payloadHeader.name.toLowerCase(), payload.padEnd(length, '=')]);
  }
  for (const { name, claim } of claimHeaders) {
    const value = format(claim.split('.').reduce(memberOf, token.claims));
    if (value) headers.push([name.toLowerCase(), value]);
  }
  return headers;
}

function memberOf(parent: unknown, name: string): unknown {
  return isJsonObject(parent) && Object.hasOwn(parent, name) ? parent[name] : undefined;
}

function format(claim: unknown): string {
  if (claim === undefined || claim === null) return '';
  if (typeof claim === 'object') return Buffer.from(JSON.stringify(claim)).toString('base64');
  if (typeof claim === 'number') return formatNumber(claim);
  // One character for each byte, as Node holds headers. A line break must not start another header.
  return Buffer.from(String(claim))
    .toString('latin1')
    .replace(/[^\t -~\x80-\xff]/g, percentEncoded);
}

/** Envoy prints what fits an unsigned 64-bit integer as one, and the rest with six decimals. */
function formatNumber(value: number): string {
  if (!Number.isInteger(value)) return value.toFixed(6);
  return `${BigInt(value)}${value >= 0 && value < 2 ** 64 ? '' : '.000000'}`;
}
