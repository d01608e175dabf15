// Dubbo Triple names its call in the path, /service/method, and the rest in headers.
import type { Condition } from '../../rules/tree.js';
import { anyOf, header, literal, matchesConstant, not, PATH, quoteMeta, regex, stringTest } from '../conditions.js';
import type { Value } from './resources.js';
import { NOT_EMPTY, wildcard } from './values.js';

const VERSION = header('tri-service-version');
const GROUP = header('tri-service-group');
const APPLICATION = header('tri-consumer-appname');
const DEFAULT_VERSION = '1.0.0';

export function dubboService(value: Value): Condition {
  const text = value.value;
  return stringTest(PATH, text.includes('*') ? regex(`/${segment(text)}/.*`) : literal('prefix', `/${text}/`), value);
}

export function dubboMethod(value: Value): Condition {
  return stringTest(PATH, regex(`/[^/]+/${segment(value.value)}`), value);
}

/** Dubbo's clients leave the header out for the default version. */
export function dubboVersion(value: Value): Condition {
  const match = wildcard(value.value);
  if (!matchesConstant(match, DEFAULT_VERSION)) return stringTest(VERSION, match, value);
  return anyOf([stringTest(VERSION, match), not(stringTest(VERSION, NOT_EMPTY))], value);
}

export function dubboGroup(value: Value): Condition {
  return stringTest(GROUP, wildcard(value.value), value);
}

export function dubboApplication(value: Value): Condition {
  return stringTest(APPLICATION, wildcard(value.value), value);
}

/** A regex for Istio's wildcard forms, kept inside one segment of the path. */
function segment(text: string): string {
  if (text === '*') return '[^/]+';
  if (text.startsWith('*')) return `[^/]*${quoteMeta(text.slice(1))}`;
  return text.endsWith('*') ? `${quoteMeta(text.slice(0, -1))}[^/]*` : quoteMeta(text);
}
