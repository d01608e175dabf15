// Every string match becomes patterns of one form, whose literal parts an index can use.
import { type ByteString, foldAscii, utf8Bytes } from '../../rules/bytes.js';
import { ALL_BYTES, type ByteSet, byteRange, NOT_NEWLINE, withBothCases } from '../../rules/regex/byte-set.js';
import { parseRegex } from '../../rules/regex/parse.js';
import { everyNode, literal, partsOf, type Regex, sequence } from '../../rules/regex/syntax.js';
import { parseTemplate } from '../../rules/template.js';
import type { StringMatch } from '../../rules/tree.js';
import { Format } from '../format.js';

/** A value matches when it is the prefix, then a middle that passes every check given, then the suffix. */
export interface Pattern {
  readonly fold: boolean;
  readonly prefix: ByteString;
  readonly suffix: ByteString;
  readonly minMiddle: number;
  readonly maxMiddle: number;
  readonly infix: ByteString;
  readonly oneLine: boolean;
  readonly middle: Regex | undefined;
}

/** One regex becomes at most this many patterns by multiplying out its leading choices. */
const MAX_SPREAD = 16;

export const ANY_VALUE: Pattern = {
  fold: false,
  prefix: '',
  suffix: '',
  minMiddle: 0,
  maxMiddle: Format.UNBOUNDED,
  infix: '',
  oneLine: false,
  middle: undefined,
};

export function exactly(bytes: ByteString): Pattern {
  return { ...ANY_VALUE, prefix: bytes, maxMiddle: 0 };
}

export function startingWith(bytes: ByteString): Pattern {
  return { ...ANY_VALUE, prefix: bytes };
}

/** The match holds when any of these does. */
export function patternsOf(match: StringMatch): Pattern[] {
  if (match.kind === 'regex') return spread(parseRegex(match.text), MAX_SPREAD).map(patternOfRegex);
  if (match.kind === 'template') return [patternOfRegex(parseTemplate(match.text))];
  const fold = match.ignoreCase && /[A-Za-z]/.test(match.text);
  const text = fold ? foldAscii(utf8Bytes(match.text)) : utf8Bytes(match.text);
  switch (match.kind) {
    case 'exact':
      return [{ ...ANY_VALUE, fold, prefix: text, maxMiddle: 0 }];
    case 'prefix':
      return [{ ...ANY_VALUE, fold, prefix: text }];
    case 'suffix':
      return [{ ...ANY_VALUE, fold, suffix: text }];
    case 'contains':
      return [{ ...ANY_VALUE, fold, infix: text }];
  }
}

/** Equal for equal patterns, and only for them. */
export function patternKey({ fold, prefix, suffix, minMiddle, maxMiddle, infix, oneLine, middle }: Pattern): string {
  const lengths = `${minMiddle},${maxMiddle},${prefix.length},${suffix.length},${infix.length}`;
  return `${+fold}${+oneLine}${lengths}:${prefix}${suffix}${infix}${middle ? regexKey(middle) : ''}`;
}

const setKeys = new WeakMap<Regex, string>();

export function regexKey(regex: Regex): string {
  switch (regex.kind) {
    case 'literal':
      return `${regex.bytes.length}:${regex.bytes}`;
    case 'set': {
      const key = setKeys.get(regex) ?? `[${regex.set.toString(32)}]`;
      setKeys.set(regex, key);
      return key;
    }
    case 'sequence':
      return `(${regex.parts.map(regexKey).join('')})`;
    case 'choice':
      return `<${regex.options.map(regexKey).join('')}>`;
    case 'repeat':
      return `{${regex.min},${regex.max},${regexKey(regex.body)}}`;
    case 'assert':
      return `!${regex.assertion}!`;
  }
}

/** Alternatives that together match what the regex does, each with a longer literal start. */
function spread(regex: Regex, allowance: number): Regex[] {
  const parts = withoutEdgeAnchors(partsOf(regex));
  const place = parts[0]?.kind === 'literal' ? 1 : 0;
  const choice = parts[place];
  // A choice that stands alone is copied nowhere, so it may be of any size.
  if (choice?.kind !== 'choice' || (parts.length > 1 && choice.options.length > allowance)) return [sequence(parts)];
  const left = parts.length === 1 ? allowance : Math.floor(allowance / choice.options.length);
  return choice.options.flatMap((option) => spread(sequence(parts.with(place, option)), left));
}

function withoutEdgeAnchors(parts: readonly Regex[]): readonly Regex[] {
  const asserts = (place: number, ...assertions: string[]): boolean => {
    const part = parts[place];
    return part?.kind === 'assert' && assertions.includes(part.assertion);
  };
  let [start, end] = [0, parts.length];
  while (asserts(start, 'textStart', 'lineStart')) start++;
  while (end > start && asserts(end - 1, 'textEnd', 'lineEnd')) end--;
  return parts.slice(start, end);
}

function patternOfRegex(written: Regex): Pattern {
  const folded = foldedForm(written);
  const fold = folded !== undefined;
  const regex = folded ?? written;
  // An assertion looks at its neighbours, so the automaton must see the whole value.
  if (!everyNode(regex, ({ kind }) => kind !== 'assert')) return { ...ANY_VALUE, fold, middle: regex };

  const parts = [...partsOf(regex)];
  const [first, last] = [parts[0], parts.length > 1 ? parts.at(-1) : undefined];
  const prefix = first?.kind === 'literal' ? first.bytes : '';
  const suffix = last?.kind === 'literal' ? last.bytes : '';
  const middle = parts.slice(first?.kind === 'literal' ? 1 : 0, last?.kind === 'literal' ? -1 : undefined);
  return { ...ANY_VALUE, fold, prefix, suffix, ...checksFor(middle) };
}

/** The middles that policies mostly have need no automaton: nothing, `.*`, `.+` and `.*text.*`. */
function checksFor(parts: readonly Regex[]): Partial<Pattern> {
  const [first, second, third] = parts;
  if (!first) return { maxMiddle: 0 };
  const dots = dotsOf(first);
  if (dots && parts.length === 1) return dots;
  const after = third && dotsOf(third);
  if (dots && after && parts.length === 3 && second?.kind === 'literal' && !second.bytes.includes('\n')) {
    const free =
      dots.minMiddle + after.minMiddle === 0 && Math.min(dots.maxMiddle, after.maxMiddle) === Format.UNBOUNDED;
    if (free && dots.oneLine === after.oneLine) return { infix: second.bytes, oneLine: dots.oneLine };
  }
  return { middle: sequence(parts) };
}

function dotsOf(regex: Regex): Pick<Pattern, 'minMiddle' | 'maxMiddle' | 'oneLine'> | undefined {
  if (regex.kind !== 'repeat' || regex.body.kind !== 'set') return undefined;
  const oneLine = regex.body.set === NOT_NEWLINE;
  if (!oneLine && regex.body.set !== ALL_BYTES) return undefined;
  return { minMiddle: regex.min, maxMiddle: Math.min(regex.max, Format.UNBOUNDED), oneLine };
}

const LETTER_OF_PAIR: ReadonlyMap<ByteSet, string> = new Map(
  [...'abcdefghijklmnopqrstuvwxyz'].map((letter) => [withBothCases(byteRange(letter.charCodeAt(0))), letter]),
);

/** When case never matters to a regex, it may run on the folded value, where `(?i)a` is a literal. */
function foldedForm(regex: Regex): Regex | undefined {
  const caseless = everyNode(regex, (node) =>
    node.kind === 'literal'
      ? !/[A-Za-z]/.test(node.bytes)
      : node.kind !== 'set' || withBothCases(node.set) === node.set,
  );
  if (!caseless) return undefined;
  const parts = partsOf(regex).map((part) => {
    const letter = part.kind === 'set' ? LETTER_OF_PAIR.get(part.set) : undefined;
    return letter === undefined ? part : literal(letter);
  });
  return parts.some((part, place) => part !== partsOf(regex)[place]) ? sequence(parts) : undefined;
}
