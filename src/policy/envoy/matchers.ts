import { parseIp } from '../../rules/ip.js';
import { parseRegex } from '../../rules/regex/parse.js';
import { parseTemplate } from '../../rules/template.js';
import type { Condition, IpRange, Origin, StringAttribute, StringMatch } from '../../rules/tree.js';
import { allOf, anyOf, header, literal, matchesConstant, not, present, regex, stringTest } from '../conditions.js';
import type { Field } from '../field.js';
import { quote } from '../nearest.js';
import { choice, extension, int64, message, optionalChoice, refuseExtension, unsigned } from './message.js';

const STRING_PATTERNS = ['exact', 'prefix', 'suffix', 'contains', 'safeRegex', 'custom'] as const;
const STRING_MATCHER = [...STRING_PATTERNS, 'ignoreCase'] as const;
const HEADER_PATTERNS = [
  'stringMatch',
  'presentMatch',
  'rangeMatch',
  'exactMatch',
  'prefixMatch',
  'suffixMatch',
  'containsMatch',
  'safeRegexMatch',
] as const;
const HEADER_MATCHER = ['name', ...HEADER_PATTERNS, 'invertMatch', 'treatMissingHeaderAsEmpty'] as const;
const LEGACY_KINDS = {
  exactMatch: 'exact',
  prefixMatch: 'prefix',
  suffixMatch: 'suffix',
  containsMatch: 'contains',
} as const;

export function originOf(field: Field, value?: string, name = field.name): Origin {
  return { field: name, value, position: field.position };
}

export function stringMatch(field: Field): StringMatch {
  const given = message(field, STRING_MATCHER);
  const [kind, pattern] = choice(field, STRING_PATTERNS, given);
  const ignoreCase = given.ignoreCase?.boolean() ?? false;
  if (kind === 'safeRegex') {
    if (ignoreCase)
      given.ignoreCase?.fail('has no effect on safe_regex, and Envoy refuses it; start the regex with (?i)');
    return regexMatch(pattern);
  }
  if (kind === 'custom') return refuseExtension(pattern);
  return literal(kind, kind === 'exact' ? pattern.string() : pattern.nonEmptyString(), ignoreCase);
}

export function regexMatch(field: Field): StringMatch {
  const { regex: pattern = field.missing('regex') } = message(field, ['regex', 'googleRe2']);
  const text = pattern.nonEmptyString();
  pattern.check('not a valid RE2 regular expression', () => parseRegex(text));
  return regex(text);
}

export function templateMatch(field: Field): StringMatch {
  const config = extension(field, 'envoy.extensions.path.match.uri_template.v3.UriTemplateMatchConfig');
  const { pathTemplate = config.missing('path_template') } = message(config, ['@type', 'pathTemplate']);
  const text = pathTemplate.string();
  pathTemplate.check('not a valid template', () => parseTemplate(text));
  return { kind: 'template', text };
}

export function cidrRange(field: Field): IpRange {
  const { addressPrefix = field.missing('address_prefix'), prefixLen } = message(field, ['addressPrefix', 'prefixLen']);
  const address =
    parseIp(addressPrefix.string()) ?? addressPrefix.fail(`${quote(addressPrefix.text)} is not an IP address`);
  // Envoy takes up to 128 for either family, and cuts it to the address's length.
  const length = unsigned(prefixLen?.kind === 'map' ? message(prefixLen, ['value']).value : prefixLen, 128);
  return { address, prefixLength: Math.min(length, address.length * 8) };
}

export function headerCondition(field: Field): Condition {
  const given = message(field, HEADER_MATCHER);
  const name = (given.name ?? field.missing('name')).nonEmptyString();
  const attribute = header(name);
  const invert = given.invertMatch?.boolean() ?? false;
  const missingIsEmpty = given.treatMissingHeaderAsEmpty?.boolean() ?? false;
  const [kind, pattern] = optionalChoice(given, HEADER_PATTERNS) ?? [];
  const origin = (value?: string): Origin => originOf(field, value, `header[${name}]`);

  if (!kind || !pattern || kind === 'presentMatch') {
    const wanted = (pattern?.boolean() ?? true) !== invert;
    if (missingIsEmpty) return wanted ? allOf([], origin()) : anyOf([], origin());
    return wanted ? present(attribute, origin()) : not(present(attribute), origin());
  }
  const { test, value, passesEmpty } = valueTest(attribute, kind, pattern);
  const passesMissing = missingIsEmpty && passesEmpty() !== invert;
  if (!invert)
    return passesMissing ? anyOf([test, not(present(attribute))], origin(value)) : { ...test, origin: origin(value) };
  // Inverting a match does not make it hold of a missing header.
  return passesMissing ? not(test, origin(value)) : allOf([present(attribute), not(test)], origin(value));
}

function valueTest(
  attribute: StringAttribute,
  kind: Exclude<(typeof HEADER_PATTERNS)[number], 'presentMatch'>,
  pattern: Field,
): { test: Condition; value: string; passesEmpty(): boolean } {
  if (kind === 'rangeMatch') {
    const range = message(pattern, ['start', 'end']);
    const [start, end] = [int64(range.start), int64(range.end)];
    return { test: { kind: 'integer', attribute, start, end }, value: `[${start}, ${end})`, passesEmpty: () => false };
  }
  // The legacy field takes an empty text to mean any value.
  if (kind === 'exactMatch' && !pattern.string())
    return { test: present(attribute), value: '', passesEmpty: () => true };
  let match: StringMatch;
  if (kind === 'stringMatch') match = stringMatch(pattern);
  else if (kind === 'safeRegexMatch') match = regexMatch(pattern);
  else match = literal(LEGACY_KINDS[kind], pattern.nonEmptyString());
  return { test: stringTest(attribute, match), value: match.text, passesEmpty: () => matchesConstant(match, '') };
}
