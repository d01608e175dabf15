// The other paths that routers and URL parsers take a path for. Normalisation leaves few of them, and NONE leaves all.
import { NO_READINGS, type Reading } from '../guard/readings.js';

/** Finds, before the query, an empty or dot segment, or a character that has a second spelling. */
const ODD_PATH = /^[\w$&+,./:;=@~-]*?(?:\/[/.]|[^\w$&+,./:;=?@~-])/;
const DOT_SEGMENT = /[/\\](?:\.|%2e){1,2}(?:[/\\]|$)/i;
const ESCAPE_OR_ODD_BYTE = /%([\da-f]{2})|[^\w$%&+,./:;=@~-]/gi;
/** `decodeURI` leaves these escaped, and normalisation would not leave a backslash or a control character alone. */
const NEVER_DECODED = /[#$%&+,/:;=?@\\]|[^ -~\x80-\xff]/;
const UNRESERVED = /[\w.~-]/;
/** The bytes that a rule's author may have left unescaped: as a browser does, as few as possible, or all. */
const SPELLINGS = [/[\w!'()*.[\]~-]/, UNRESERVED, /[^\\]/];
/** Whitespace to JavaScript or to URL parsers. Of these, Node's strict HTTP parsers let only a0 through. */
const WHITESPACE = /[^!-\x9f\xa1-\xff]/;
const NOT_VISIBLE_ASCII = /[^!-~]/g;
/** Bounds the work for one path: its escapes, odd bytes and empty segments, times its shapes. */
const MAX_RESPELLINGS = 2048;
const ODDITY = /[^\w$&+,./:;=@~-]|\/(?=\/)/;

/**
 * Whitespace makes Express and Koa fall back on `url.parse`, which trims it, turns backslashes into slashes and finds
 * hosts in paths. All bytes outside ASCII are escaped with it, as a0 may be part of a UTF-8 sequence.
 */
export function withoutWhitespace(target: string): string {
  return WHITESPACE.test(target) ? target.replace(NOT_VISIBLE_ASCII, escapeOf) : target;
}

export function isPlainPath(target: string): boolean {
  return !ODD_PATH.test(target);
}

export function hasDotSegment(target: string): boolean {
  return DOT_SEGMENT.test(splitTarget(target)[0]);
}

export function splitTarget(target: string): [path: string, query: string] {
  const queryAt = target.indexOf('?');
  return queryAt < 0 ? [target, ''] : [target.slice(0, queryAt), target.slice(queryAt)];
}

/** `undefined` when they would take too long to find. */
export function pathReadings(target: string, resolvesDots: boolean): readonly Reading[] | undefined {
  const [sent, query] = splitTarget(target);
  const oddities = sent.split(ODDITY, MAX_RESPELLINGS + 2).length - 1;
  if (oddities > MAX_RESPELLINGS) return undefined;
  const shapes = shapesOf(sent, resolvesDots).filter(
    ([path], at, all) => all.findIndex(([one]) => one === path) === at,
  );
  if (shapes.length * oddities > MAX_RESPELLINGS) return undefined;
  const readings = new Map<string, Reading>();
  // The matcher normalises what it is given, and a second pass would take `..;` for a dot segment.
  const variantOf = (path: string) => ({ path: path.replace(/\/\.(?=\.?;)/g, '/%2E') + query });
  for (const [shape, shapeControl] of shapes) {
    for (const unescaped of [undefined, ...SPELLINGS]) {
      const path = unescaped ? respell(shape, unescaped, false) : shape;
      if (path === sent || readings.has(path)) continue;
      const control = unescaped ? respell(shapeControl ?? shape, unescaped, true) : shapeControl;
      readings.set(path, { variant: variantOf(path), control: control ? variantOf(control) : undefined });
    }
  }
  return readings.size > 0 ? [...readings.values()] : NO_READINGS;
}

/** Each way to cut the path into segments, with its control if a rule could name the path as sent. */
function shapesOf(sent: string, resolvesDots: boolean): [path: string, control?: string][] {
  const slashed = sent.replaceAll('\\', '/');
  // `new URL(path, base)` takes the first segment after two slashes for a host.
  const hostless = slashed.replace(/^\/\/+[^/]*\/?/, '/');
  const resolved = resolvesDots && DOT_SEGMENT.test(sent) ? [slashed, hostless].flatMap(resolveDots) : [];
  const emptySegments = /(?<=[^/])\/\/+/g;
  return [
    [sent],
    ...[slashed, ...resolved].map((path): [string] => [path]),
    [hostless, `/%25${sent}`],
    // Node gives each raw byte as a Latin-1 character, so to Fastify and Hono e9 is %C3%A9.
    [sent.replace(NOT_VISIBLE_ASCII, encodeURI), sent.replace(NOT_VISIBLE_ASCII, (byte) => `%25${byte}`)],
    // Express 4 drops a second slash after the path at which a router is mounted.
    [sent.replace(emptySegments, '/'), sent.replace(emptySegments, '/%25/')],
    // Fastify lets a parameter be empty, and a path template does not. Nor does a template match a bracket.
    [sent.replace(/\/(?=\/)/g, '/%25'), sent.replace(/\/(?=\/)/g, '/[')],
  ];
}

/** A URL parser gets bytes outside ASCII raw, or escaped if the target has whitespace. */
function resolveDots(path: string): string[] {
  return [path, path.replace(NOT_VISIBLE_ASCII, escapeOf)].map((one) => new URL(`http://host${one}`).pathname);
}

/** Fastify and Hono route by the decoded path. `asControl` puts nonsense wherever the spelling would change. */
function respell(path: string, unescaped: RegExp, asControl: boolean): string {
  return path.replace(ESCAPE_OR_ODD_BYTE, (sent, digits: string | undefined) => {
    const byte = digits ? String.fromCharCode(Number.parseInt(digits, 16)) : sent;
    if (digits && NEVER_DECODED.test(byte)) return sent;
    const spelt = unescaped.test(byte) ? byte : escapeOf(byte);
    if (spelt === sent || !asControl) return spelt;
    // It keeps what a wildcard may have matched: the digits, and a raw byte that path templates do not take.
    const raw = (sent === byte || spelt === byte) && !UNRESERVED.test(byte);
    return `%25${raw ? byte : ''}${digits ?? ''}`;
  });
}

function escapeOf(byte: string): string {
  return `%${byte.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0')}`;
}
