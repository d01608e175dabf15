// Random handlers, made of steps that all work on Node's HTTP/1 server.
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';

const LARGE = Buffer.alloc(8 << 20, 'x');
const ignore = () => {};

const FIELDS = [
  ['Transfer-Encoding', 'chunked'],
  ['Connection', 'keep-alive'],
  ['connection', 'close'],
  ['connection', 'trailers'],
  ['Keep-Alive', 'timeout=5'],
  ['Upgrade', 'h2c'],
  ['Proxy-Connection', 'keep-alive'],
  ['TE', 'gzip'],
  ['HTTP2-Settings', 'AAMAAABk'],
  ['Content-Type', ['text/plain', 'text/html']],
  ['ETag', ['"a"', '"b"']],
  ['Set-Cookie', ['a=1', 'b=2']],
  ['Cache-Control', 'no-cache'],
  ['X-Count', 3],
  ['X-Padded', ' a '],
  ['X-Null', null],
];

/** Each step is `(request, response, fields, status)`. These may come before the head is written. */
const BEFORE_HEAD = {
  setHeader: (_, response, fields) => fields.reduce((same, field) => same.setHeader(...field), response),
  appendHeader: (_, response, fields) =>
    fields.reduce((same, field) => same.appendHeader(...structuredClone(field)), response),
  setHeaders: (_, response, fields) => response.setHeaders(new Map(fields)),
  status: (_, response, __, statusCode) => Object.assign(response, { statusCode, statusMessage: 'Fine' }),
  earlyHints: (_, response, fields) =>
    response.writeEarlyHints({
      link: '</a.css>; rel=preload',
      ...Object.fromEntries(fields.filter(([, value]) => value)),
    }),
  writeContinue: (_, response) => response.writeContinue(),
  writeProcessing: (_, response) => response.writeProcessing(),
};
const HEAD = {
  none: ignore,
  object: (_, response, fields, status) => response.writeHead(status, Object.fromEntries(fields)),
  message: (_, response, fields, status) => response.writeHead(status, 'Fine', Object.fromEntries(fields)),
  noMessage: (_, response, fields, status) => response.writeHead(status, undefined, Object.fromEntries(fields)),
  noHeaders: (_, response, __, status) => response.writeHead(status, 'Fine', null),
  // Node's HTTP/1 servers differ, by version, in what a repeated name means here.
  flat: (_, response, fields, status) => response.writeHead(status, [...new Map(fields)].flat()),
  flush: (_, response) => response.flushHeaders(),
  implicit: (_, response) => response._header || response._implicitHeader(),
};
const AT_ANY_TIME = {
  trailers: (_, response, fields) => response.addTrailers(Object.fromEntries(fields)),
  trailerPairs: (_, response, fields) => response.addTrailers(fields),
  tuneSocket: ({ socket }) => [socket.setNoDelay(true), socket.setKeepAlive(true), socket.setTimeout(0)],
  tuneReplySocket: (_, response) => response.socket?.setNoDelay(true),
  pauseSocket: ({ socket }) => [socket.pause(), socket.resume()],
  timeouts: (request, response) => [request.setTimeout(0).url, response.setTimeout(0).statusCode],
  replaceHeaders: (request) =>
    Object.assign(request, { headers: request.headers, rawHeaders: [...request.rawHeaders] }),
  inspect: (request, response) => [
    request.headersDistinct.host[0],
    response.getRawHeaderNames(),
    new Headers(request.headers),
  ],
  readBody: (request) => request.resume(),
  pauseBody: (request) => request.on('data', ignore).pause(),
};
const BODY = { write: (_, response) => response.write('part ') };
const END = {
  empty: (_, response) => response.end(),
  text: (_, response) => response.end('end'),
  piped: (_, response) => Readable.from(['a', 'b']).pipe(response),
  afterBody: (request, response) =>
    request.readableEnded ? response.end() : request.resume().on('end', () => response.end()),
  large: (_, response) => response.end(LARGE),
};
const STEPS = { ...BEFORE_HEAD, ...HEAD, ...AT_ANY_TIME, ...BODY, ...END };
const WAITS = {
  none: (go) => go(),
  tick: process.nextTick,
  turn: setImmediate,
  timer: (go) => sleep(3).then(() => setImmediate(go)),
};

const stepOf = (...tables) =>
  fc.record({
    name: fc.constantFrom(...tables.flatMap(Object.keys)),
    wait: fc.constantFrom('none', ...Object.keys(WAITS)),
    fields: fc.array(fc.constantFrom(...FIELDS), { maxLength: 3 }),
    status: fc.constantFrom(200, 200, 200, 204, 304, 404, 999),
  });

/** Plain data, for `perform`. */
export const habit = fc
  .tuple(
    fc.array(stepOf(BEFORE_HEAD, AT_ANY_TIME), { maxLength: 3 }),
    stepOf(HEAD),
    fc.array(stepOf(BODY, BODY, BODY, AT_ANY_TIME), { maxLength: 3 }),
    stepOf(END),
  )
  .map((steps) => steps.flat());

/** A step that throws after a wait is an uncaught exception, as it would be in an application. */
export function perform([step, ...rest], request, response) {
  if (!step) return;
  WAITS[step.wait](() => {
    STEPS[step.name](request, response, structuredClone(step.fields), step.status);
    perform(rest, request, response);
  });
}
