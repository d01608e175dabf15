// The calls that Dubbo's Node server may take a call for, as it joins path, version and group.
import { NO_READINGS, type Reading, type Variant } from '../guard/readings.js';
import { type DubboRoute, METHOD_AT_END } from './dubbo-routes.js';

export const VERSION_HEADER = 'tri-service-version';
export const GROUP_HEADER = 'tri-service-group';
/** Bounds the guesses for one call. */
export const MAX_GUESSED_KEY_LENGTH = 512;

const DOTTED_VERSION = /^\d+(?:\.\d+)+/;
const NEXT_WORD = /^[A-Z][a-z\d]\w*/;

export function keyOf({ path, version, group }: DubboRoute): string {
  return path + version + group;
}

/** For a call whose real route is known. */
export function routeReadings(sent: DubboRoute, route: DubboRoute, query: string): readonly Reading[] {
  return isSame(sent, route) ? NO_READINGS : [{ variant: variantOf(route, query) }];
}

/**
 * For a call whose real route is unknown: each split of its key into a method, a dotted version and a group. Honest
 * calls have such splits too, so one counts only if the policy singles it out, or if the headers go on with a
 * method's name in CamelCase.
 */
export function guessedReadings(sent: DubboRoute, query: string): readonly Reading[] {
  const key = keyOf(sent);
  const nextWord = NEXT_WORD.exec(sent.version + sent.group)?.[0];
  const readings: Reading[] = [];
  if (nextWord) readings.push({ variant: variantOf(splitAt(key, sent.path.length + nextWord.length), query) });
  const first = DOTTED_VERSION.test(sent.version) && METHOD_AT_END.test(sent.path) ? sent.path.length : 2;
  for (let at = first; at <= key.length; at++) {
    if (key[at] === '.') continue;
    const guess = splitAt(key, at);
    // Without a version after it, the start of a method's name is no likelier to be a method than any other text.
    if ((at < sent.path.length && !guess.version) || !METHOD_AT_END.test(guess.path) || isSame(sent, guess)) continue;
    const control = {
      path: guess.path === sent.path ? sent.path : `${sent.path}%25`,
      version: controlOf(sent.version, guess.version),
      group: controlOf(sent.group, guess.group),
    };
    readings.push({ variant: variantOf(guess, query), control: variantOf(control, query) });
  }
  return readings;
}

function splitAt(key: string, pathLength: number): DubboRoute {
  const version = DOTTED_VERSION.exec(key.slice(pathLength))?.[0] ?? '';
  return { path: key.slice(0, pathLength), version, group: key.slice(pathLength + version.length) };
}

function controlOf(sent: string, guessed: string): string {
  return sent === guessed ? sent : sent && guessed && '%';
}

function isSame(one: DubboRoute, other: DubboRoute): boolean {
  return one.path === other.path && one.version === other.version;
}

function variantOf({ path, version, group }: DubboRoute, query: string): Variant {
  return {
    path: path + query,
    headers: { [VERSION_HEADER]: version || undefined, [GROUP_HEADER]: group || undefined },
  };
}
