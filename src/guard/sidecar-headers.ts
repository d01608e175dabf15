// What Envoy does to a request's headers before any rule sees them, so that a rule about one gives the same verdict.
import { randomUUID } from 'node:crypto';
import type { HeaderEdit, HeaderValues } from './headers.js';

const FORWARDED_PROTO = 'x-forwarded-proto';
const REQUEST_ID = 'x-request-id';

/** Envoy takes these only from callers that it counts as internal, and by default it counts none. */
const INTERNAL = [
  'internal',
  'expected-rq-timeout-ms',
  'force-trace',
  'hedge-on-per-try-timeout',
  'ip-tags',
  'max-retries',
  'original-url',
  'retriable-header-names',
  'retriable-status-codes',
  'retry-grpc-on',
  'retry-on',
  'upstream-alt-stat-name',
  'upstream-rq-per-try-timeout-ms',
  'upstream-rq-timeout-alt-response',
  'upstream-rq-timeout-ms',
  'upstream-stream-duration-ms',
].map((name) => `x-envoy-${name}`);

const HOP_BY_HOP = ['keep-alive', 'proxy-connection', 'transfer-encoding'];
const UPGRADE = ['connection', 'upgrade', 'http2-settings'];
const TOUCHED = [FORWARDED_PROTO, REQUEST_ID, ':scheme', 'te', ...HOP_BY_HOP, ...UPGRADE];

/** Makes one call's headers what a rule would see in Envoy, and gives what must change for the handler too. */
export type SidecarView = (
  headers: HeaderValues,
  call: { requestId: string | undefined },
  secure: boolean,
) => HeaderEdit;

/** The headers among `reads` that a caller must not supply. */
export function internalHeadersIn(reads: readonly string[]): string[] {
  return INTERNAL.filter((name) => reads.includes(name));
}

/** The further headers that the view for these needs. */
export function headersBehind(reads: readonly string[]): string[] {
  const upgrade = UPGRADE.some((name) => reads.includes(name)) ? UPGRADE : [];
  return reads.includes(':scheme') ? [...upgrade, FORWARDED_PROTO] : upgrade;
}

/** Absent when the rules read none of the headers that Envoy touches, as is usual. */
export function sidecarViewFor(reads: readonly string[]): SidecarView | undefined {
  if (!TOUCHED.some((name) => reads.includes(name))) return undefined;
  return (headers, call, secure) => {
    const setHeaders: [string, string][] = [];
    const ownScheme = secure ? 'https' : 'http';
    const proto = headers[FORWARDED_PROTO];
    if (proto === undefined && reads.includes(FORWARDED_PROTO)) setHeaders.push([FORWARDED_PROTO, ownScheme]);
    if (!headers[REQUEST_ID] && reads.includes(REQUEST_ID)) {
      call.requestId ??= randomUUID();
      setHeaders.push([REQUEST_ID, call.requestId]);
    }
    headers[':scheme'] ??= proto === 'http' || proto === 'https' ? proto : ownScheme;

    // Node has acted on these already, and body parsers look at them, so only the rules lose them.
    const upgrading = tokensOf(headers.connection).includes('upgrade') && (headers.upgrade ?? 'h2c') !== 'h2c';
    for (const name of upgrading ? HOP_BY_HOP : [...HOP_BY_HOP, ...UPGRADE]) delete headers[name];
    headers.te = tokensOf(headers.te).includes('trailers') ? 'trailers' : undefined;
    return { removeHeaders: setHeaders.map(([name]) => name), setHeaders };
  };
}

/** The words of a comma-separated header, in lower case. */
export function tokensOf(values: HeaderValues[string]): string[] {
  return values === undefined
    ? []
    : String(values)
        .split(',')
        .map((word) => word.trim().toLowerCase());
}
