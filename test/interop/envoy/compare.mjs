// Makes the same calls to each side, and holds their outcomes to be equal.
import { createSecureContext } from 'node:tls';
import { isDeepStrictEqual } from 'node:util';
import { front } from '../../support/ward.mjs';
import { connectHttp2, sendHttp1, sendHttp2 } from './wire.mjs';

/** A caller without an `svid` speaks plaintext. */
export const CALLER = { svid: front, ip: '127.0.0.1', sni: undefined, local: { ip: '10.0.1.2', port: 8080 } };

/** Streams open at once on a connection. */
const WINDOW = 32;
/** These belong to one hop, or Envoy adds them for the handler and we do not: see docs/differences.md. */
const OF_THE_HOP = /^(:.*|host|connection|te|content-length|x-request-id|x-forwarded-proto)$/;
const CERTIFICATE = 'x-forwarded-client-cert';

const contexts = new WeakMap();

export class Disagreement extends Error {
  /** `visit` is the caller, with the first call that showed it. */
  constructor(message, visit) {
    super(message);
    Object.defineProperty(this, 'visit', { value: visit });
  }
}

async function targetOf(side, caller, protocol) {
  const { svid, ip, sni } = caller;
  if (svid && !contexts.has(svid)) contexts.set(svid, createSecureContext({ ...svid, ca: svid.roots }));
  const secure = svid && { secureContext: contexts.get(svid), servername: sni, ALPNProtocols: [protocol] };
  return { ...(await side.targetFor(caller)), localAddress: ip, secure };
}

function fieldsOf({ method = 'GET', host = 'orders.shop', path = '/', headers = [], grpc }, { svid }) {
  const pseudo = { ':method': method, ':scheme': svid ? 'https' : 'http', ':authority': host, ':path': path };
  return [...Object.entries(pseudo), ...(grpc ? [['content-type', 'application/grpc']] : []), ...headers];
}

/** What the handler saw or else what the caller was told, and which rules were noted. */
function outcomeOf(side, call, { status, headers, body }) {
  const { dryRuns, ...notes } = side.notesOf(headers);
  if (headers['x-handled']) {
    // The reply to a HEAD has no body.
    const { rawHeaders = [], ...line } = JSON.parse(body || '{}');
    const seen = { ...line, headers: joined(rawHeaders) };
    // With an empty crumb, Envoy's joined cookie ends in a space, and the handler's own HTTP/2 parser drops it.
    if (call.headers?.some(([name, value]) => name === 'cookie' && value === '')) delete seen.headers.cookie;
    return { status, seen, ...notes, dryRuns };
  }
  // Envoy sends a refusal before it notes the filter's dry run.
  const told = { grpcStatus: headers['grpc-status'], challenge: headers['www-authenticate'] };
  return { status, message: headers['grpc-message'] ?? body, ...told, ...notes };
}

/** A list of values and its joined form mean the same in HTTP, and Envoy joins some. */
function joined(rawHeaders) {
  const headers = {};
  for (let at = 0; at < rawHeaders.length; at += 2) {
    const [name, value] = [rawHeaders[at].toLowerCase(), rawHeaders[at + 1]];
    if (OF_THE_HOP.test(name)) continue;
    headers[name] = [headers[name], value].filter(Boolean).join(name === 'cookie' ? '; ' : ',');
  }
  // We leave out a certificate's DNS names.
  if (headers[CERTIFICATE]) headers[CERTIFICATE] = headers[CERTIFICATE].replace(/;DNS=[^;,]*/g, '');
  return headers;
}

/** Calls share one HTTP/2 connection, except those marked `http1` or `alone`. */
export async function outcomesOf(side, caller, calls) {
  const [overHttp2, overHttp1] = await Promise.all(['h2', 'http/1.1'].map((each) => targetOf(side, caller, each)));
  let shared;
  const send = async (call) => {
    const fields = fieldsOf(call, caller);
    if (call.http1) return sendHttp1(overHttp1, fields);
    if (call.alone) return sendHttp2(overHttp2, fields);
    shared ??= connectHttp2(overHttp2);
    return (await shared).send(fields);
  };
  const replies = [];
  for (let at = 0; at < calls.length; at += WINDOW) {
    replies.push(...(await Promise.all(calls.slice(at, at + WINDOW).map(send))));
  }
  (await shared)?.close();
  return replies.map((reply, at) => outcomeOf(side, calls[at], reply));
}

/** We also refuse a call that routers could take for another: see docs/differences.md. An ordinary call is no such one. */
function isRefusedReading({ path = '/', headers = [] }, { readAs }) {
  const isOrdinary =
    /^(?:\/[\w.-]+)*\/?(?:\?|$)/.test(path) && !headers.some(([name]) => name.startsWith('tri-service'));
  return readAs !== undefined && !isOrdinary;
}

/** Gives the outcomes of the first side, which the others must equal. `context` goes into the failure. */
export async function assertAgreement([first, ...others], caller, calls, context = '') {
  const [expected, ...rest] = await Promise.all([first, ...others].map((side) => outcomesOf(side, caller, calls)));
  for (const [which, outcomes] of rest.entries()) {
    const agrees = (at) => isDeepStrictEqual(outcomes[at], expected[at]) || isRefusedReading(calls[at], outcomes[at]);
    const wrong = calls.flatMap((_, at) => (agrees(at) ? [] : at));
    if (wrong.length === 0) continue;
    const { name } = others[which];
    const shown = wrong
      .slice(0, 3)
      .map((at) => ({ call: calls[at], [first.name]: expected[at], [name]: outcomes[at] }));
    const lines = shown.flatMap(Object.entries).map(([label, value]) => `${label}: ${JSON.stringify(value)}`);
    const who = JSON.stringify({ ...caller, svid: caller.svid?.spiffeId });
    const heading = `${name} and ${first.name} disagree on ${wrong.length} from ${who}`;
    throw new Disagreement([heading, ...lines, context].join('\n'), { caller, calls: [calls[wrong[0]]] });
  }
  return expected;
}

/** An outcome in a few words: `allowed`, `cut off`, or the status and message of the refusal. */
export function summaryOf({ seen, status, grpcStatus, message }) {
  if (seen) return 'allowed';
  return status ? `${grpcStatus ? `gRPC ${grpcStatus}` : status} ${message}`.trim() : 'cut off';
}
