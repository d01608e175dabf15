import { ALL_BYTES, type ByteSet, byteRange, bytesMatching, WORD_BYTES } from './byte-set.js';

const PERL_CLASSES = new Map<string, ByteSet>([
  ['d', bytesMatching(/\d/)],
  ['s', bytesMatching(/[\t\n\f\r ]/)],
  ['w', WORD_BYTES],
]);

const POSIX_CLASSES = new Map<string, ByteSet>([
  ['alnum', bytesMatching(/[0-9A-Za-z]/)],
  ['alpha', bytesMatching(/[A-Za-z]/)],
  ['ascii', byteRange(0, 0x7f)],
  ['blank', bytesMatching(/[\t ]/)],
  ['cntrl', byteRange(0, 0x1f) | byteRange(0x7f)],
  ['digit', bytesMatching(/\d/)],
  ['graph', bytesMatching(/[!-~]/)],
  ['lower', bytesMatching(/[a-z]/)],
  ['print', bytesMatching(/[ -~]/)],
  ['punct', bytesMatching(/[!-/:-@[-`{-~]/)],
  ['space', bytesMatching(/[\t-\r ]/)],
  ['upper', bytesMatching(/[A-Z]/)],
  ['word', WORD_BYTES],
  ['xdigit', bytesMatching(/[0-9A-Fa-f]/)],
]);

const unicodeClasses = new Map<string, ByteSet>([['Any', ALL_BYTES]]);

/** `\d`, `\s` or `\w`, by its lower-case letter. */
export function perlClass(letter: string): ByteSet | undefined {
  return PERL_CLASSES.get(letter);
}

export function posixClass(name: string): ByteSet | undefined {
  return POSIX_CLASSES.get(name);
}

/** A general category or script, cut down to Latin-1. The runtime's Unicode tables supply it. */
export function unicodeClass(name: string): ByteSet | undefined {
  if (!unicodeClasses.has(name) && /^[A-Z][A-Za-z_]{0,40}$/.test(name)) {
    const property = /^[CLMNPSZ][a-z]?$/.test(name) ? 'General_Category' : 'Script';
    try {
      unicodeClasses.set(name, bytesMatching(new RegExp(`\\p{${property}=${name}}`, 'u')));
    } catch {
      return undefined;
    }
  }
  return unicodeClasses.get(name);
}
