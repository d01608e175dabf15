import type { ByteString } from './bytes.js';
import type { PathSteps } from './tree.js';

/** Stands for a `%` that opens no escape. No byte has this value. */
const STRAY = '\u0100';

/** The path and query that Envoy would match and pass on, or nothing when it would answer 400. */
export function normalizePath(sent: ByteString, steps: PathSteps): ByteString | undefined {
  const [target = ''] = sent.split('#', 1);
  let path = withoutQuery(target);
  const query = target.slice(path.length);
  if (steps.escapedSlashes === 'refuse' && /%2f|%5c/i.test(path)) return undefined;
  if (steps.escapedSlashes === 'decode') path = path.replace(/%2f/gi, '/').replace(/%5c/gi, '\\');
  if (steps.canonicalize) {
    path = path.replace(/(?<=^|\/)(\.\.?);[^/]*/g, '$1');
    if (path.includes('\0') || path.includes('%00')) return undefined;
    path = resolveDotSegments(settleEscapes(path).replaceAll('\\', '/'));
  }
  if (steps.mergeSlashes) path = /^\/{2,}$/.test(path) ? '//' : path.replace(/\/+/g, '/');
  return path + query;
}

export function withoutQuery(target: ByteString): ByteString {
  return target.split('?', 1)[0] ?? '';
}

/** Decodes what needs no escape, escapes what does, and keeps decoding from making a new escape. */
function settleEscapes(path: ByteString): ByteString {
  return path
    .replace(/%([\da-f]{2})?/gi, (written, hex?: string) => {
      if (hex === undefined) return STRAY;
      const decoded = String.fromCharCode(Number.parseInt(hex, 16));
      return /[\w.~-]/.test(decoded) ? decoded : written;
    })
    .replace(/["<>^`{|}\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`)
    .replace(/\u0100(?=[\da-f]{2})/gi, '%25')
    .replaceAll(STRAY, '%');
}

function resolveDotSegments(path: ByteString): ByteString {
  const segments = path.replace(/^\//, '').split('/');
  const kept: string[] = [];
  segments.forEach((segment, place) => {
    if (segment === '..') kept.pop();
    if (segment !== '.' && segment !== '..') kept.push(segment);
    else if (place === segments.length - 1) kept.push('');
  });
  return `/${kept.join('/')}`;
}
