// Turns an honest call into an odd one, by random steps from the grammars of URLs and of HTTP.
import { requirePeer } from './setup.mjs';

const parseUrl = requirePeer('parseurl');

const PUNCTUATION = [...'!"#$%&\'()*+,-./:;<=>?@[\\]^_`{|}~'];
/** Those that some parser takes for whitespace or for a line's end. */
const BLANKS = [...'\0\t\v\f \x7f\x85\xa0'];
const SEGMENTS = ['', '.', '..', '%2e', '.%2E', '..;', 'x/..', 'x', ';x'];
const AUTHORITIES = ['x', 'u@x', 'u:p@x:80', 'x:80', '[::1]', ''];
const METHODS = ['GET', 'HEAD', 'POST', 'DELETE', 'OPTIONS', 'get', 'Delete'];
const HOST_HEADERS = ['host', 'x-forwarded-host', 'x-forwarded-server', 'x-host'];
const METHOD_HEADERS = ['x-http-method-override', 'x-http-method', 'x-method-override'];
const PATH_HEADERS = ['x-original-url', 'x-rewrite-url', 'x-forwarded-prefix', 'x-forwarded-uri'];

/** The ways in which the frameworks get a path from a target. */
const PARSERS = [
  (url) => parseUrl({ url }).pathname,
  (url) => new URL(`http://host${url}`).pathname,
  (url) => encodeURI(decodeURI(url.split('?')[0])),
];
const SEARCH_STEPS = 400;

const insert = (text, at, piece, replaced = 0) => text.slice(0, at) + piece + text.slice(at + replaced);
const placesOf = (text, pattern) => [...text.matchAll(pattern)].map(({ index }) => index);

/** `honest` is a list of calls, whose parts the odd ones borrow. */
export function oddCall({ below, oneIn, pick, some }, honest) {
  const byte = () => pick([pick(PUNCTUATION), pick(BLANKS), String.fromCharCode(below(256))]);
  const escapeAny = (text) => {
    const at = below(text.length);
    const digits = text.charCodeAt(at).toString(16).padStart(2, '0');
    return insert(text, at, `%${oneIn(2) ? digits : digits.toUpperCase()}`, 1);
  };
  const flipCase = (text) => text.replace(/[a-z]/gi, (letter) => (oneIn(4) ? flipped(letter) : letter));
  const addByte = (text) => insert(text, pick([text.length, below(text.length) + 1]), byte());
  const atSlash = (path, piece, replaced) => insert(path, pick([...placesOf(path, /\//g), 0]), piece, replaced);

  const pathSteps = [
    escapeAny,
    flipCase,
    addByte,
    (path) => path.replace(/%([\da-f]{2})/gi, (_, digits) => String.fromCharCode(Number.parseInt(digits, 16))),
    (path) => path.replace(/%c[23]%[89ab][\da-f]/gi, decodeURI),
    (path) => atSlash(path, `/${pick(SEGMENTS)}`),
    (path) => atSlash(path, `//${pick(AUTHORITIES)}`),
    (path) => atSlash(path, pick(['\\', '%2f', '%5C', '//']), 1),
    (path) => path.replace(/[^/?]+/g, (segment) => (oneIn(3) ? pick(['', byte(), segment + byte()]) : segment)),
    (path) => `${path}/${pick(SEGMENTS)}`,
    (path) => `${pick(honest).path}${pick(['/..', '/../..', '?', '#', ';', '\\..'])}${path}`,
    (path) => `${pick(['http', 'HTTPS', 'ftp'])}://${pick([...AUTHORITIES, pick(honest).host])}${path}`,
  ];
  const hostSteps = [
    escapeAny,
    flipCase,
    addByte,
    (host) => `${host}${pick([':', ',', '@', '.', ';', byte()])}${pick(['', '80', '080', pick(honest).host])}`,
  ];
  const header = () =>
    pick([
      [pick(HOST_HEADERS), pick(honest).host],
      [pick(METHOD_HEADERS), pick(METHODS)],
      [pick(PATH_HEADERS), pick(honest).path],
      ['forwarded', `host=${pick(honest).host}`],
      ['x-forwarded-proto', `http://${pick(honest).host}${pick(honest).path}?`],
      ['connection', pick(HOST_HEADERS)],
    ]);
  const through = (steps, least, most, text) =>
    some(least, most, () => pick(steps)).reduce((changed, step) => step(changed) || changed, text);

  const { method, host, path } = pick(honest);
  const tail = () => (oneIn(2) ? pick(['?', '?', '?a=', '?_method=DELETE&', '#']) + some(0, 2, byte).join('') : '');
  const oddTarget = () => through(pathSteps, 0, 2, path) + tail();
  return {
    method: oneIn(6) ? pick(METHODS) : method,
    host: oneIn(4) ? through(hostSteps, 1, 2, host) : host,
    path: oneIn(4) ? disguise(path, pick(PARSERS), oddTarget) : oddTarget(),
    headers: oneIn(4) ? some(1, 2, header) : [],
    http1: oneIn(8),
  };
}

/** Looks for a valid target that does not spell this path, and that the parser takes for it. */
function disguise(path, parse, oddTarget) {
  for (let step = 0; step < SEARCH_STEPS; step++) {
    const target = oddTarget();
    if (!/^\/[!"$-~\x80-\xff]*$/.test(target) || target.split('?')[0] === path) continue;
    try {
      if (parse(target) === path) return target;
    } catch {
      // The parser refuses it, so it disguises nothing.
    }
  }
  return oddTarget();
}

function flipped(letter) {
  return String.fromCharCode(letter.charCodeAt(0) ^ 0x20);
}
