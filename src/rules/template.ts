import { bytesMatching } from './regex/byte-set.js';
import { literal, type Regex, sequence } from './regex/syntax.js';

const MAX_LENGTH = 256;
const MAX_VARIABLES = 5;

const LITERAL = /^[\w\-.~%!$&'()+,;:@=]+$/;
const SEGMENT_BYTES = bytesMatching(LITERAL) | bytesMatching(/\*/);
const OPERATORS = new Map<string, Regex>([
  ['*', { kind: 'repeat', body: { kind: 'set', set: SEGMENT_BYTES }, min: 1, max: Infinity }],
  ['**', { kind: 'repeat', body: { kind: 'set', set: SEGMENT_BYTES | bytesMatching(/\//) }, min: 0, max: Infinity }],
]);

/** An operator, a variable or a literal, then whatever stands before the next slash. */
const SEGMENT = /(?:(\*\*?)|\{([^}=]*)(?:=([^}]*))?\})?([^/]*)(\/?)/y;

/** What Envoy's URI template matches. Throws a `SyntaxError` that says what is wrong. */
export function parseTemplate(text: string): Regex {
  if (!text.startsWith('/')) throw new SyntaxError('a path template must start with /');
  if (text.length > MAX_LENGTH) throw new SyntaxError(`a path template has at most ${MAX_LENGTH} characters`);

  const parts = [literal('/')];
  const variables = new Set<string>();
  let sawTextGlob = false;
  const add = (piece: string): void => {
    const operator = OPERATORS.get(piece);
    if (operator && sawTextGlob) throw new SyntaxError('** must be the last operator in a path template');
    if (!operator && !LITERAL.test(piece)) throw new SyntaxError(`"${piece}" is not a valid part of a path template`);
    sawTextGlob ||= piece === '**';
    parts.push(operator ?? literal(piece));
  };

  for (let at = 1; at < text.length; at = SEGMENT.lastIndex) {
    SEGMENT.lastIndex = at;
    const [, operator, variable, pattern = '*', rest = '', slash = ''] = SEGMENT.exec(text) ?? [];
    if (variable !== undefined) {
      if (!/^[A-Za-z]\w{0,15}$/.test(variable) || variables.has(variable) || variables.size === MAX_VARIABLES) {
        throw new SyntaxError(`invalid, repeated or one too many variables in a path template: {${variable}}`);
      }
      variables.add(variable);
      pattern.split('/').forEach((piece, place) => {
        if (place > 0) parts.push(literal('/'));
        add(piece);
      });
    } else if (operator) {
      add(operator);
    }
    const followsOperator = operator !== undefined || variable !== undefined;
    if (followsOperator && rest !== '' && (slash !== '' || OPERATORS.has(rest))) {
      throw new SyntaxError('only the last operator of a path template may be followed by text');
    }
    if (rest !== '' || !followsOperator) add(rest);
    parts.push(literal(slash));
  }
  return sequence(parts);
}
