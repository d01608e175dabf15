import type { Condition } from '../../rules/tree.js';
import { allOf, anyOf, header, literal, PATH, stringTest } from '../conditions.js';
import type { Field } from '../field.js';
import { headerCondition, regexMatch, templateMatch } from './matchers.js';
import { choice, message } from './message.js';

const PATHS = ['prefix', 'path', 'safeRegex', 'pathSeparatedPrefix', 'pathMatchPolicy', 'connectMatcher'] as const;
const UNSUPPORTED = [
  'queryParameters',
  'runtimeFraction',
  'tlsContext',
  'dynamicMetadata',
  'filterState',
  'cookies',
] as const;

const CONTENT_TYPE = header('content-type');
const IS_GRPC = anyOf([
  stringTest(CONTENT_TYPE, literal('exact', 'application/grpc')),
  stringTest(CONTENT_TYPE, literal('prefix', 'application/grpc+')),
]);

/** When a RouteMatch fits a call. */
export function routeCondition(match: Field): Condition {
  const given = message(match, [...PATHS, 'caseSensitive', 'headers', 'grpc', ...UNSUPPORTED]);
  for (const name of UNSUPPORTED) {
    const field = given[name];
    if (field && !(field.kind === 'list' && field.children.length === 0))
      field.fail('this kind of match is not supported');
  }
  const [kind, path] = choice(match, PATHS, given);
  return allOf([
    pathCondition(kind, path, given.caseSensitive?.boolean() === false),
    ...(given.headers?.list(headerCondition) ?? []),
    ...(given.grpc ? [IS_GRPC] : []),
  ]);
}

function pathCondition(kind: (typeof PATHS)[number], field: Field, ignoreCase: boolean): Condition {
  switch (kind) {
    case 'prefix': {
      const text = field.string();
      // A prefix is tested on the path with its query, which makes a difference only if it reaches that far.
      return text
        ? stringTest(text.includes('?') ? header(':path') : PATH, literal('prefix', text, ignoreCase))
        : allOf([]);
    }
    case 'path':
      return stringTest(PATH, literal('exact', field.string(), ignoreCase));
    case 'pathSeparatedPrefix':
      return anyOf([
        stringTest(PATH, literal('exact', field.nonEmptyString(), ignoreCase)),
        stringTest(PATH, literal('prefix', `${field.text}/`, ignoreCase)),
      ]);
    case 'safeRegex':
      return stringTest(PATH, regexMatch(field));
    case 'pathMatchPolicy':
      return stringTest(PATH, templateMatch(field));
    case 'connectMatcher':
      return stringTest(header(':method'), literal('exact', 'CONNECT'));
  }
}
