import { foldAscii, utf8Bytes } from '../rules/bytes.js';
import { accepts, buildNfa } from '../rules/regex/nfa.js';
import { parseRegex } from '../rules/regex/parse.js';
import { parseTemplate } from '../rules/template.js';
import { ALWAYS, type Condition, type Origin, type StringAttribute, type StringMatch } from '../rules/tree.js';

export const PRINCIPAL: StringAttribute = { kind: 'principal' };
export const PEER_NAME: StringAttribute = { kind: 'peerName' };
export const SNI: StringAttribute = { kind: 'sni' };
export const PATH: StringAttribute = { kind: 'path' };

/** Envoy keeps `host` under the name `:authority`. */
export function header(name: string): StringAttribute {
  const folded = foldAscii(name);
  return { kind: 'header', name: folded === 'host' ? ':authority' : folded };
}

export function allOf(conditions: readonly Condition[], origin?: Origin): Condition {
  if (conditions.length === 0 && !origin) return ALWAYS;
  return alone(conditions, origin) ?? { kind: 'and', conditions, origin };
}

export function anyOf(conditions: readonly Condition[], origin?: Origin): Condition {
  return alone(conditions, origin) ?? { kind: 'or', conditions, origin };
}

/** A group of one needs no node of its own, unless that would lose its origin. */
function alone(conditions: readonly Condition[], origin: Origin | undefined): Condition | undefined {
  const [first] = conditions;
  return conditions.length === 1 && (!origin || first?.origin) ? first : undefined;
}

export function not(condition: Condition, origin?: Origin): Condition {
  return { kind: 'not', condition, origin };
}

export function stringTest(attribute: StringAttribute, match: StringMatch, origin?: Origin): Condition {
  return { kind: 'string', attribute, match, origin };
}

export function present(attribute: StringAttribute, origin?: Origin): Condition {
  return { kind: 'present', attribute, origin };
}

export function literal(
  kind: 'exact' | 'prefix' | 'suffix' | 'contains',
  text: string,
  ignoreCase = false,
): StringMatch {
  return { kind, text, ignoreCase };
}

export function regex(text: string): StringMatch {
  return { kind: 'regex', text };
}

/** Go's `regexp.QuoteMeta`. */
export function quoteMeta(text: string): string {
  return text.replace(/[\\.+*?()|[\]{}^$]/g, '\\$&');
}

/** Tests a value that is known while compiling, such as a default. */
export function matchesConstant(match: StringMatch, constant: string): boolean {
  const bytes = utf8Bytes(constant);
  if (match.kind === 'regex') return accepts(buildNfa(parseRegex(match.text)), bytes);
  if (match.kind === 'template') return accepts(buildNfa(parseTemplate(match.text)), bytes);
  const fold = 'ignoreCase' in match && match.ignoreCase ? foldAscii : String;
  const [value, text] = [fold(bytes), fold(utf8Bytes(match.text))];
  if (match.kind === 'prefix') return value.startsWith(text);
  if (match.kind === 'suffix') return value.endsWith(text);
  return match.kind === 'exact' ? value === text : value.includes(text);
}
