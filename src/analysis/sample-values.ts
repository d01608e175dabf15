// Values that pass one test, or nearly do. They are guesses: the interpreter says which is which.
import { type ByteString, utf8Bytes } from '../rules/bytes.js';
import { type ByteSet, hasByte } from '../rules/regex/byte-set.js';
import { parseRegex } from '../rules/regex/parse.js';
import type { Regex } from '../rules/regex/syntax.js';
import { parseTemplate } from '../rules/template.js';
import type { IpRange, StringAttribute, StringMatch, Test } from '../rules/tree.js';

/** Gives a whole number from 0 up to, but not including, `bound`. */
export type Random = (bound: number) => number;

/** The same seed gives the same numbers on every platform. */
export function seededRandom(seed: number): Random {
  let state = seed >>> 0;
  return (bound) => {
    state = (Math.imul(state, 1_664_525) + 1_013_904_223) >>> 0;
    return Math.floor((state / 2 ** 32) * bound);
  };
}

const CLAIMS_OF_EACH_TYPE = [null, true, false, 1, 'x', '', ['x'], [], { x: 'x' }];
/** Bytes that read well and that any protocol can carry come first. */
export const BYTES_BY_PREFERENCE = [
  ...Buffer.from('xa0Z-./'),
  ...Array.from({ length: 256 }, (_, at) => (at + 0x21) & 0xff),
];

/** What to put in the request's field for this test's attribute, likely hits first. `undefined` leaves the field out. */
export function valuesNear(test: Test, random: Random): unknown[] {
  switch (test.kind) {
    case 'string':
      return stringsNear(test.attribute, textsMatching(test.match, random));
    case 'present':
      return stringsNear(test.attribute, ['x']);
    case 'integer': {
      const { start, end } = test;
      const texts = [start, end - 1n, start - 1n, end, `+${start}`, `0${start}`, `${start}.0`, `${start}x`, ''];
      return [...texts.map((text) => asValue(test.attribute, String(text))), undefined];
    }
    case 'ip':
      return [...addressesNear(test.range), undefined];
    case 'port':
      return [test.start, test.end - 1, test.start - 1, test.end, undefined].filter(
        (port) => port === undefined || (port >= 0 && port <= 0xffff),
      );
    case 'claimType':
      return [...CLAIMS_OF_EACH_TYPE.map((value) => inLists(value, test.attribute.listDepth)), undefined];
    case 'claimNumber': {
      const { min, max } = test;
      const numbers = [min, max, (min + max) / 2, min - 1, max + 1, 0].filter(Number.isFinite);
      return [...[...numbers, String(min), [min]].map((value) => inLists(value, test.attribute.listDepth)), undefined];
    }
  }
}

/** Values that may pass both of two tests of one attribute, such as a prefix and a suffix. */
export function valuesJoining(first: unknown, second: unknown): unknown[] {
  if (Array.isArray(first) || Array.isArray(second)) return [[first, second].flat()];
  if (typeof first !== 'string' || typeof second !== 'string') return [];
  return [first + second, second + first, [first, second]];
}

/** The value as the end of `current`, so that a test of the end is tried on a text whose start passes another test. */
export function valueEnding(test: Test, current: unknown, value: unknown): string | undefined {
  if (test.kind !== 'string' || typeof current !== 'string' || typeof value !== 'string') return undefined;
  if (test.match.kind === 'exact' || test.match.kind === 'prefix') return undefined;
  const end = value.replace(/^spiffe:\/\/[^/]*/, '');
  return current + (current.endsWith('/') ? end.replace(/^\//, '') : end);
}

function textsMatching(match: StringMatch, random: Random): ByteString[] {
  const text = utf8Bytes(match.text);
  switch (match.kind) {
    case 'exact':
      return [text];
    case 'prefix':
      return [text, `${text}x`];
    case 'suffix':
      return [text, `x${text}`];
    case 'contains':
      return [text, `x${text}x`];
    default: {
      const regex = (match.kind === 'regex' ? parseRegex : parseTemplate)(match.text);
      const choosers: Random[] = [() => 0, (bound) => Math.max(0, bound - 1), random, random];
      return choosers.map((choose) => textMatching(regex, choose));
    }
  }
}

/** Assertions are ignored, so this can miss. Choosing 0 every time gives a shortest, plainest text. */
function textMatching(regex: Regex, random: Random): ByteString {
  switch (regex.kind) {
    case 'literal':
      return regex.bytes;
    case 'assert':
      return '';
    case 'set':
      return byteOf(regex.set, random(4));
    case 'sequence':
      return regex.parts.map((part) => textMatching(part, random)).join('');
    case 'choice': {
      const option = regex.options[random(regex.options.length)];
      return option ? textMatching(option, random) : '';
    }
    case 'repeat': {
      let text = '';
      // Extra rounds stop once the text is long, or nested repeats would multiply.
      const rounds = Math.min(regex.max, regex.min + random(3));
      for (let round = 0; round < regex.min || (round < rounds && text.length < 16); round++) {
        text += textMatching(regex.body, random);
      }
      return text;
    }
  }
}

function byteOf(set: ByteSet, rank: number): ByteString {
  let chosen = '';
  let seen = 0;
  for (const byte of BYTES_BY_PREFERENCE) {
    if (!hasByte(set, byte)) continue;
    chosen = String.fromCharCode(byte);
    if (seen++ === rank) break;
  }
  return chosen;
}

function stringsNear(attribute: StringAttribute, matching: readonly ByteString[]): unknown[] {
  const hits = matching.flatMap((text) => [lifelike(attribute, text), text]);
  const [hit = ''] = hits;
  const texts = new Set([
    ...hits,
    ...slipsOf(hit).map((text) => lifelike(attribute, text)),
    ...respellingsOf(attribute, hit),
  ]);
  const values = [...texts].map((text) => asValue(attribute, text));
  const [value] = values;
  if (attribute.kind === 'claim') {
    const text = fromBytes(hit);
    values.push(text, [text], ['other', text], [[text]], `other ${text}`, { [text]: true }, true, 1);
  } else if (takesRepeats(attribute)) {
    values.push(['other', value], [value, 'other'], `other,${value}`);
  }
  return [...values, undefined];
}

export function takesRepeats(attribute: StringAttribute): boolean {
  if (attribute.kind === 'header') return !attribute.name.startsWith(':');
  return attribute.kind === 'custom' || attribute.kind === 'claim';
}

export function isPath(attribute: StringAttribute): boolean {
  return attribute.kind === 'path' || (attribute.kind === 'header' && attribute.name === ':path');
}

export function isPeer({ kind }: StringAttribute): boolean {
  return kind === 'principal' || kind === 'peerName';
}

/** Completes a fragment to what a real call could carry. */
function lifelike(attribute: StringAttribute, text: ByteString): ByteString {
  if (isPath(attribute)) return text.startsWith('/') ? text : `/${text}`;
  if (!isPeer(attribute)) return text;
  const rest = text.replace(/^spiffe:\/\//, '');
  const id = rest === text || /^(\/|$)/.test(rest) ? `cluster.local${/^(\/|$)/.test(rest) ? '' : '/'}${rest}` : rest;
  if (!id.includes('/')) return `spiffe://${id}/ns/x/sa/x`;
  return `spiffe://${id}${id.endsWith('/') ? 'sa/x' : ''}`;
}

function slipsOf(text: ByteString): ByteString[] {
  const otherCase = text.replace(/[a-z](?=[^a-z]*$)/i, (letter) => String.fromCharCode(letter.charCodeAt(0) ^ 0x20));
  const middle = text.length >> 1;
  return [
    `${text}x`,
    `x${text}`,
    text.slice(0, -1),
    text.slice(1),
    `${text.slice(0, middle)}_${text.slice(middle + 1)}`,
    otherCase,
    // A dot that was not escaped on its way into a regular expression would match this.
    text.replace(/\.(?=[^.]*$)/, 'x'),
    '',
  ];
}

/** The spellings that are known to get round, or fall foul of, a rule on this attribute. */
function respellingsOf(attribute: StringAttribute, text: ByteString): ByteString[] {
  if (isPath(attribute)) {
    const lastSlash = /\/(?=[^/]*$)/;
    return [
      ...['/', '/x', '?x=1', '#x', ';x', '/.', '/x/..'].map((ending) => text + ending),
      `/${text}`,
      `/x/..${text}`,
      `/x%2F..${text}`,
      text.replace(lastSlash, '//'),
      text.replace(lastSlash, '/%2e/'),
      text.replace(/[a-z]/i, (letter) => `%${letter.charCodeAt(0).toString(16)}`),
    ];
  }
  if (isPeer(attribute)) {
    return [
      text.replace(/^spiffe:\/\/[^/]*/, 'spiffe://other.example'),
      text.replace(/^spiffe:\/\/[^/]*/, '$&x'),
      text.replace(/\/ns\/[^/]*/, '$&x'),
      text.replace('/ns/', '/ns/x'),
      text.replace('/sa/', '/x/sa/'),
      `${text}/x`,
    ];
  }
  return attribute.kind === 'header' && attribute.name === ':authority' ? [`${text}:8080`, `${text}.`] : [];
}

/** Headers and paths hold the bytes on the wire; all else is text. */
function asValue(attribute: StringAttribute, bytes: ByteString): unknown {
  if (attribute.kind === 'header' || attribute.kind === 'path') return bytes;
  return inLists(fromBytes(bytes), attribute.kind === 'claim' ? attribute.listDepth : 0);
}

export function fromBytes(bytes: ByteString): string {
  return Buffer.from(bytes, 'latin1').toString();
}

export function inLists(value: unknown, depth: number): unknown {
  return depth === 0 ? value : [inLists(value, depth - 1)];
}

/** The first and last of the range, their neighbours outside it, and the other family. */
function addressesNear({ address, prefixLength }: IpRange): string[] {
  const bits = address.length * 8;
  const size = 1n << BigInt(bits - prefixLength);
  const first = (address.reduce((sum, byte) => (sum << 8n) | BigInt(byte), 0n) / size) * size;
  const texts = [first, first + size - 1n, first - 1n, first + size].map((value) => {
    const digits = BigInt.asUintN(bits, value)
      .toString(16)
      .padStart(bits / 4, '0');
    return bits === 32 ? Buffer.from(digits, 'hex').join('.') : digits.replace(/.{4}(?!$)/g, '$&:');
  });
  return [...texts, ...(bits === 32 ? [`::ffff:${texts[0]}`, '2001:db8::1'] : ['192.0.2.1'])];
}
