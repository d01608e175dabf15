import { type ByteString, utf8Bytes } from '../bytes.js';
import { ALL_BYTES, type ByteSet, byteRange, complement, NOT_NEWLINE, withBothCases } from './byte-set.js';
import { perlClass, posixClass, unicodeClass } from './classes.js';
import { MAX_NFA_STATES, nfaSize } from './nfa.js';
import { type Assertion, childrenOf, literal, type Regex, sequence } from './syntax.js';

const MAX_REPEAT = 1000;
const MAX_NESTING = 100;
const MAX_EXCERPT_LENGTH = 80;
const MAX_PATTERN_BYTES = 8 * MAX_NFA_STATES;

const CONTROL_ESCAPES = new Map(Object.entries({ a: 7, f: 12, n: 10, r: 13, t: 9, v: 11 }));
const ASSERTION_ESCAPES = new Map<string, Assertion>([
  ['A', 'textStart'],
  ['z', 'textEnd'],
  ['b', 'wordBoundary'],
  ['B', 'notWordBoundary'],
]);

/**
 * Parses RE2 syntax as Envoy runs it: each byte of the pattern's UTF-8 is one Latin-1 character.
 * Throws a `SyntaxError` that says what is wrong.
 */
export function parseRegex(text: string): Regex {
  const tooLarge = `the regular expression is too large (the limit is ${MAX_NFA_STATES} states)`;
  if (text.length > MAX_PATTERN_BYTES) throw new SyntaxError(tooLarge);
  const regex = new Parser(utf8Bytes(text)).whole();
  if (nfaSize(regex) > MAX_NFA_STATES) throw new SyntaxError(tooLarge);
  return regex;
}

interface Shape {
  /** The most copies of anything that nested counts ask for. */
  readonly repetitions: number;
  readonly height: number;
}

class Parser {
  #at = 0;
  #flags = { i: false, m: false, s: false };
  readonly #groupNames = new Set<string>();
  /** Kept, as each of a stack of repetitions would otherwise walk all that is below it again. */
  readonly #repeatShapes = new Map<Regex, Shape>();

  constructor(private readonly source: ByteString) {}

  whole(): Regex {
    const regex = this.#choice(0);
    if (this.#at < this.source.length) throw new SyntaxError('unexpected )');
    return regex;
  }

  /** Consumes what a sticky pattern matches here. */
  #take(token: RegExp): RegExpExecArray | null {
    token.lastIndex = this.#at;
    const found = token.exec(this.source);
    if (found) this.#at = token.lastIndex;
    return found;
  }

  #skip(text: string): boolean {
    const found = this.source.startsWith(text, this.#at);
    if (found) this.#at += text.length;
    return found;
  }

  #choice(depth: number): Regex {
    if (depth > MAX_NESTING) throw new SyntaxError(`groups nest more than ${MAX_NESTING} deep`);
    const first = this.#sequence(depth);
    const options = [first];
    while (this.#skip('|')) options.push(this.#sequence(depth));
    return options.length === 1 ? first : { kind: 'choice', options };
  }

  #sequence(depth: number): Regex {
    const parts: Regex[] = [];
    let justRepeated = false;
    while (this.#at < this.source.length && !'|)'.includes(this.source.charAt(this.#at))) {
      const start = this.#at;
      const counts = this.#repeatCounts();
      if (counts) {
        const operator = this.source.slice(start, this.#at);
        const body = parts.pop();
        if (justRepeated) throw new SyntaxError(`${operator} repeats a repetition`);
        if (!body) throw new SyntaxError(`${operator} has nothing to repeat`);
        const repeat: Regex = { kind: 'repeat', body, ...counts };
        const { repetitions, height } = this.#shapeOf(repeat);
        if (counts.min > counts.max || repetitions > MAX_REPEAT) {
          throw new SyntaxError(`invalid repetition ${operator} (the limit, nested ones multiplied, is ${MAX_REPEAT})`);
        }
        // An empty \Q\E or a flag group lets repetitions stack without any parentheses.
        if (height > 4 * MAX_NESTING) throw new SyntaxError('repetitions nest too deep');
        parts.push(repeat);
      } else {
        this.#atom(parts, depth);
      }
      justRepeated = counts !== undefined;
    }
    return sequence(parts);
  }

  #shapeOf(regex: Regex): Shape {
    const known = this.#repeatShapes.get(regex);
    if (known) return known;
    const shape = { repetitions: 1, height: 1 };
    for (const child of childrenOf(regex)) {
      const { repetitions, height } = this.#shapeOf(child);
      shape.repetitions = Math.max(shape.repetitions, repetitions);
      shape.height = Math.max(shape.height, 1 + height);
    }
    if (regex.kind !== 'repeat') return shape;
    shape.repetitions *= Math.max(1, regex.max === Infinity ? regex.min : regex.max);
    this.#repeatShapes.set(regex, shape);
    return shape;
  }

  #repeatCounts(): { min: number; max: number } | undefined {
    if (!'*+?{'.includes(this.source.charAt(this.#at))) return undefined;
    // A brace that does not open a well-formed count is an ordinary character.
    const found = this.#take(/(?:([*+?])|\{(0|[1-9]\d{0,8})(,(0|[1-9]\d{0,8})?)?\})\??/y);
    if (!found) return undefined;
    const [, operator, min, comma, max] = found;
    if (operator) return { min: operator === '+' ? 1 : 0, max: operator === '?' ? 1 : Infinity };
    return { min: Number(min), max: comma ? Number(max ?? Infinity) : Number(min) };
  }

  #atom(parts: Regex[], depth: number): void {
    const character = this.source.charAt(this.#at);
    if (character === '\\') {
      this.#escape(parts);
      return;
    }
    this.#at++;
    const { m, s } = this.#flags;
    if (character === '(') this.#group(parts, depth);
    else if (character === '[') parts.push({ kind: 'set', set: this.#bracketClass() });
    else if (character === '.') parts.push({ kind: 'set', set: s ? ALL_BYTES : NOT_NEWLINE });
    else if (character === '^') parts.push({ kind: 'assert', assertion: m ? 'lineStart' : 'textStart' });
    else if (character === '$') parts.push({ kind: 'assert', assertion: m ? 'lineEnd' : 'textEnd' });
    else parts.push(this.#byte(character.charCodeAt(0)));
  }

  #byte(byte: number): Regex {
    if (this.#flags.i) {
      const set = withBothCases(byteRange(byte));
      if (set !== byteRange(byte)) return { kind: 'set', set };
    }
    return literal(String.fromCharCode(byte));
  }

  #group(parts: Regex[], depth: number): void {
    const outerFlags = this.#flags;
    const name = this.#take(/\?P?<(\w+)>/y)?.[1];
    if (name !== undefined) {
      if (this.#groupNames.has(name)) throw new SyntaxError(`two groups are named ${excerpt(name)}`);
      this.#groupNames.add(name);
    } else if (this.#skip('?')) {
      const found = this.#take(/([imsU]*)(?:-([imsU]+))?([:)])/y);
      if (!found) throw new SyntaxError('invalid group after (? (RE2 has no lookaround or back-references)');
      const [, on = '', off = '', end] = found;
      const flag = (letter: 'i' | 'm' | 's'): boolean =>
        !off.includes(letter) && (on.includes(letter) || outerFlags[letter]);
      this.#flags = { i: flag('i'), m: flag('m'), s: flag('s') };
      if (end === ')') return;
    }
    parts.push(this.#choice(depth + 1));
    if (!this.#skip(')')) throw new SyntaxError('missing )');
    this.#flags = outerFlags;
  }

  #escape(parts: Regex[]): void {
    const assertion = ASSERTION_ESCAPES.get(this.source.charAt(this.#at + 1));
    if (assertion) {
      this.#at += 2;
      parts.push({ kind: 'assert', assertion });
    } else if (this.#skip('\\Q')) {
      while (this.#at < this.source.length && !this.#skip('\\E')) {
        parts.push(this.#byte(this.source.charCodeAt(this.#at++)));
      }
    } else {
      const set = this.#skip('\\C') ? ALL_BYTES : this.#escapedClass();
      parts.push(set === undefined ? this.#byte(this.#character()) : { kind: 'set', set });
    }
  }

  /** Cases are added before the set is negated, so that `(?i)[^a]` refuses `A`. */
  #signed(set: ByteSet, negated: boolean): ByteSet {
    const cased = this.#flags.i ? withBothCases(set) : set;
    return negated ? complement(cased) : cased;
  }

  #escapedClass(): ByteSet | undefined {
    const found = this.#take(/\\(?:([dswDSW])|([pP])(?:\{(\^?)([^}]*)\}|(.)))/sy);
    if (!found) return undefined;
    const [written, perl, unicode, caret, longName, shortName = ''] = found;
    const set = perl ? perlClass(perl.toLowerCase()) : unicodeClass(longName ?? shortName);
    if (set === undefined) throw new SyntaxError(`unknown class ${excerpt(written)}`);
    return this.#signed(set, perl ? perl < 'a' : (unicode === 'P') !== (caret === '^'));
  }

  #namedClass(): ByteSet | undefined {
    if (!this.source.startsWith('[:', this.#at)) return undefined;
    const found = this.#take(/\[:(\^?)(.{0,64}?):\]/sy);
    if (!found) return undefined;
    const set = posixClass(found[2] ?? '');
    if (set === undefined) throw new SyntaxError(`unknown class ${found[0]}`);
    return this.#signed(set, found[1] === '^');
  }

  #bracketClass(): ByteSet {
    const negated = this.#skip('^');
    let set = 0n;
    // A bracket that comes first is a member, not the end.
    do {
      if (this.#at >= this.source.length) throw new SyntaxError('missing ]');
      set |= this.#namedClass() ?? this.#escapedClass() ?? this.#range();
    } while (!this.#skip(']'));
    return negated ? complement(set) : set;
  }

  #range(): ByteSet {
    const start = this.#at;
    const first = this.#character();
    const last = this.#take(/-(?=[^\]])/y) ? this.#character() : first;
    if (last < first) throw new SyntaxError(`invalid range ${excerpt(this.source.slice(start, this.#at))}`);
    return this.#signed(byteRange(first, last), false);
  }

  /** One plain or escaped byte. */
  #character(): number {
    if (!this.#skip('\\')) return this.source.charCodeAt(this.#at++);
    const start = this.#at;
    const number = this.#take(/(0[0-7]{0,2}|[1-7][0-7]{1,2})|x([\da-fA-F]{2})|x\{([\da-fA-F]+)\}/y);
    if (number) {
      const [, octal, shortHex, longHex = ''] = number;
      const byte = octal ? Number.parseInt(octal, 8) : Number.parseInt(shortHex ?? longHex, 16);
      if (byte <= 0xff) return byte;
      throw new SyntaxError(`\\${excerpt(number[0])} is not one byte (patterns match bytes)`);
    }
    const character = this.source.charAt(this.#at++);
    const control = CONTROL_ESCAPES.get(character);
    if (control !== undefined) return control;
    if (character !== '' && character < '\x80' && !/[0-9A-Za-z]/.test(character)) return character.charCodeAt(0);
    throw new SyntaxError(`invalid escape \\${this.source.slice(start, start + 1)}`);
  }
}

function excerpt(text: string): string {
  return text.length > MAX_EXCERPT_LENGTH ? `${text.slice(0, MAX_EXCERPT_LENGTH)}...` : text;
}
