import type { ByteString } from '../bytes.js';
import type { ByteSet } from './byte-set.js';

/** A regular expression over bytes. Only whole matches count, so groups and greed leave no trace. */
export type Regex =
  | { readonly kind: 'literal'; readonly bytes: ByteString }
  | { readonly kind: 'set'; readonly set: ByteSet }
  | { readonly kind: 'sequence'; readonly parts: readonly Regex[] }
  | { readonly kind: 'choice'; readonly options: readonly Regex[] }
  | { readonly kind: 'repeat'; readonly body: Regex; readonly min: number; readonly max: number }
  | { readonly kind: 'assert'; readonly assertion: Assertion };

export type Assertion = 'textStart' | 'textEnd' | 'lineStart' | 'lineEnd' | 'wordBoundary' | 'notWordBoundary';

export function literal(bytes: ByteString): Regex {
  return { kind: 'literal', bytes };
}

export function partsOf(regex: Regex): readonly Regex[] {
  return regex.kind === 'sequence' ? regex.parts : [regex];
}

/** A flat sequence in which no two literals are neighbours. */
export function sequence(items: readonly Regex[]): Regex {
  const parts: Regex[] = [];
  for (const item of items) {
    for (const part of partsOf(item)) {
      const last = parts.at(-1);
      if (part.kind !== 'literal') parts.push(part);
      else if (last?.kind === 'literal') parts[parts.length - 1] = literal(last.bytes + part.bytes);
      else if (part.bytes !== '') parts.push(part);
    }
  }
  return parts.length === 1 && parts[0] ? parts[0] : { kind: 'sequence', parts };
}

export function childrenOf(regex: Regex): readonly Regex[] {
  if (regex.kind === 'sequence') return regex.parts;
  if (regex.kind === 'choice') return regex.options;
  return regex.kind === 'repeat' ? [regex.body] : [];
}

export function everyNode(regex: Regex, holds: (node: Regex) => boolean): boolean {
  return holds(regex) && childrenOf(regex).every((child) => everyNode(child, holds));
}
