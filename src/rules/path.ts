import type { ByteString } from './bytes.js';
import type { PathSteps } from './tree.js';

/** The path and query that Envoy would match and pass on, or nothing when it would answer 400. */
export function normalizePath(sent: ByteString, steps: PathSteps): ByteString | undefined {
  const [target = ''] = sent.split('#', 1);
  let path = withoutQuery(target);
  const query = target.slice(path.length);
  if (steps.escapedSlashes === 'refuse' && /%2f|%5c/i.test(path)) return undefined;
  if (steps.escapedSlashes === 'decode') path = path.replace(/%2f/gi, '/').replace(/%5c/gi, '\\');
  if (steps.canonicalize) {
    if (path.includes('\0') || path.includes('%00')) return undefined;
    path = resolveDotSegments(path.replaceAll('\\', '/'));
  }
  return (steps.mergeSlashes ? path.replace(/\/+/g, '/') : path) + query;
}

export function withoutQuery(target: ByteString): ByteString {
  return target.split('?', 1)[0] ?? '';
}

function resolveDotSegments(path: ByteString): ByteString {
  const segments = path.replace(/^\//, '').split('/');
  const kept: string[] = [];
  segments.forEach((segment, place) => {
    const dots = segment.replace(/%2e/gi, '.');
    if (dots === '..') kept.pop();
    if (dots !== '.' && dots !== '..') kept.push(segment);
    else if (place === segments.length - 1) kept.push('');
  });
  return `/${kept.join('/')}`;
}
