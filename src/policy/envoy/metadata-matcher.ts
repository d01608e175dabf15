import type { ClaimAttribute, ClaimType, Condition } from '../../rules/tree.js';
import { anyOf, not, present, stringTest } from '../conditions.js';
import type { Field } from '../field.js';
import { ATTRIBUTES_FILTER, isRbacResult, JWT_FILTER, neverSet, RBAC_RESULT_UNSUPPORTED } from '../metadata.js';
import { quote } from '../nearest.js';
import type { Warn } from '../problems.js';
import { originOf, stringMatch } from './matchers.js';
import { choice, double, message, nonEmptyList, sole } from './message.js';

/** What the jwt_authn filter has left in its metadata by the time that a rule runs. */
export interface TokenMetadata {
  /** The keys under which its providers put a verified payload. */
  readonly payloadKeys: ReadonlySet<string>;
  /** The keys of what else they put there: a token's header, or why it failed. */
  readonly otherKeys: ReadonlySet<string>;
}

export const NO_TOKEN_METADATA: TokenMetadata = { payloadKeys: new Set(), otherKeys: new Set() };

const VALUE_PATTERNS = [
  'nullMatch',
  'doubleMatch',
  'stringMatch',
  'boolMatch',
  'presentMatch',
  'listMatch',
  'orMatch',
] as const;
const CLAIM_TYPES: readonly ClaimType[] = ['null', 'true', 'false', 'number', 'string', 'list', 'object'];

export function readMetadataMatcher(field: Field): { filter: string; path: string[]; value: Field; invert: boolean } {
  const given = message(field, ['filter', 'path', 'value', 'invert']);
  return {
    filter: (given.filter ?? field.missing('filter')).nonEmptyString(),
    path: nonEmptyList(given.path ?? field.missing('path'), (segment) => sole(segment, 'key').nonEmptyString()),
    value: given.value ?? field.missing('value'),
    invert: given.invert?.boolean() ?? false,
  };
}

/** The only metadata that a call has here is a verified token's payload, and the application's own attributes. */
export function metadataCondition(field: Field, tokens: TokenMetadata, warn: Warn): Condition {
  const { filter, path: keys, value, invert } = readMetadataMatcher(field);
  const [key = '', ...path] = keys;
  const origin = originOf(field, undefined, `metadata[${filter}]${keys.map((name) => `[${name}]`).join('')}`);
  const tested = (...tests: Condition[]): Condition => (invert ? not(anyOf(tests), origin) : anyOf(tests, origin));
  if (filter === ATTRIBUTES_FILTER) {
    return path.length === 0 ? tested(attributeCondition(value, key)) : field.fail("an attribute's path is one key");
  }
  const test = valueCondition(value, { kind: 'claim', path, listDepth: 0 });
  if (isRbacResult(filter)) field.fail(RBAC_RESULT_UNSUPPORTED);
  if (filter === JWT_FILTER && tokens.otherKeys.has(key)) field.fail("a rule can test only a token's payload");
  if (filter !== JWT_FILTER || !tokens.payloadKeys.has(key)) {
    warn(field.diagnostic(neverSet(`the metadata ${quote(`${filter}[${key}]`)}`)));
    return tested();
  }
  if (tokens.payloadKeys.size > 1) {
    field.fail('a call has one set of claims, so all providers must have the same payload_in_metadata');
  }
  return tested(test);
}

function attributeCondition(field: Field, name: string): Condition {
  const [kind, pattern] = choice(field, ['stringMatch', 'presentMatch']);
  if (kind === 'stringMatch') return stringTest({ kind: 'custom', name }, stringMatch(pattern));
  return anyOf(pattern.boolean() ? [present({ kind: 'custom', name })] : []);
}

function valueCondition(field: Field, attribute: ClaimAttribute): Condition {
  const [kind, pattern] = choice(field, VALUE_PATTERNS);
  const isType = (type: ClaimType): Condition => ({ kind: 'claimType', attribute, type });
  switch (kind) {
    case 'nullMatch':
      message(pattern, []);
      return isType('null');
    case 'boolMatch':
      return isType(pattern.boolean() ? 'true' : 'false');
    case 'presentMatch':
      return anyOf(pattern.boolean() ? CLAIM_TYPES.map(isType) : []);
    case 'stringMatch':
      return stringTest(attribute, stringMatch(pattern));
    case 'doubleMatch': {
      const [form, number] = choice(pattern, ['exact', 'range']);
      const { start, end } = form === 'range' ? message(number, ['start', 'end']) : { start: number, end: number };
      return { kind: 'claimNumber', attribute, min: double(start), max: double(end), maxExcluded: form === 'range' };
    }
    case 'listMatch':
      return valueCondition(sole(pattern, 'oneOf'), { ...attribute, listDepth: attribute.listDepth + 1 });
    case 'orMatch':
      return anyOf(nonEmptyList(sole(pattern, 'valueMatchers'), (matcher) => valueCondition(matcher, attribute)));
  }
}
