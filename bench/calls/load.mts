// Unary gRPC calls on node:http2 itself. A grpc-js client costs more than the server, and would set the pace.
import { once } from 'node:events';
import { type ClientHttp2Session, connect, type OutgoingHttpHeaders } from 'node:http2';
import { status } from '@grpc/grpc-js';
import type { Svid } from './scenario.mjs';

const PAYLOAD_BYTES = 64;
const MESSAGE = Buffer.concat([Buffer.of(0, 0, 0, 0, PAYLOAD_BYTES), Buffer.alloc(PAYLOAD_BYTES, 'x')]);
const CALL_LIMIT_MS = 30_000;

/** A connection, and the call that is made on it again and again. */
export interface Line {
  readonly session: ClientHttp2Session;
  readonly headers: OutgoingHttpHeaders;
}

export async function dial(port: number, { cert, key, roots }: Svid): Promise<ClientHttp2Session> {
  // One cipher for all, as each server would prefer another.
  const session = connect(`https://127.0.0.1:${port}`, { cert, key, ca: roots, ciphers: 'TLS_AES_128_GCM_SHA256' });
  await once(session, 'remoteSettings');
  return session;
}

export function headersOf(path: string, token?: string): OutgoingHttpHeaders {
  return {
    ':method': 'POST',
    ':path': path,
    'content-type': 'application/grpc',
    te: 'trailers',
    'user-agent': 'grpc-go/1.70.0',
    ...(token && { authorization: `Bearer ${token}` }),
  };
}

/** Gives the call's gRPC status. It is OK only when the whole message came back. */
export function call({ session, headers }: Line): Promise<number> {
  return new Promise((resolve, reject) => {
    let code: unknown;
    let received = 0;
    const keepStatus = (fields: OutgoingHttpHeaders): void => {
      code = fields['grpc-status'];
    };
    session
      .request(headers)
      .on('response', keepStatus)
      .on('trailers', keepStatus)
      .on('data', (chunk: Buffer) => {
        received += chunk.length;
      })
      .on('error', reject)
      .on('close', () => resolve(code === '0' && received !== MESSAGE.length ? status.DATA_LOSS : Number(code)))
      .end(MESSAGE);
  });
}

export async function expectStatus(what: string, line: Line, expected: status): Promise<void> {
  const code = await inTime(call(line), CALL_LIMIT_MS);
  if (code !== expected) throw new Error(`${what} ended with status ${code}, not ${status[expected]}`);
}

/** Keeps one call in flight for each line, for this long, and adds each call's milliseconds to `latencies`. */
export async function load(lines: readonly Line[], ms: number, latencies: number[]): Promise<void> {
  const end = performance.now() + ms;
  const repeat = async (line: Line): Promise<void> => {
    for (let start = performance.now(); start < end; ) {
      const code = await call(line);
      if (code !== status.OK) throw new Error(`an allowed call ended with status ${code}`);
      const now = performance.now();
      latencies.push(now - start);
      start = now;
    }
  };
  await inTime(Promise.all(lines.map(repeat)), ms + CALL_LIMIT_MS);
}

export function inTime<Result>(work: Promise<Result>, ms: number): Promise<Result> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(new Error(`no answer came in ${ms} ms`)), ms);
    work.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}
