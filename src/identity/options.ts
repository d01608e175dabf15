import { MeshwardError, printable } from '../errors.js';

export function invalidOption(message: string): MeshwardError {
  return new MeshwardError('ERR_OPTION_INVALID', printable(message));
}

/** What an option must be. Its value is never quoted, as it may be a secret. */
export interface OptionRule {
  readonly mustBe: string;
  readonly required?: boolean;
  holds(value: unknown): boolean;
}

export const TEXT: OptionRule = {
  mustBe: 'a non-empty string',
  holds: (value) => typeof value === 'string' && value !== '',
};

export const TEXTS: OptionRule = {
  mustBe: 'a list of non-empty strings',
  holds: (value) => Array.isArray(value) && value.every(TEXT.holds),
};

/** Not the PEM text that `node:tls` would take. */
export const PATH: OptionRule = {
  mustBe: 'the path of a file',
  holds: (value) => TEXT.holds(value) && !String(value).includes('-----BEGIN'),
};

export const POSITIVE_INTEGER: OptionRule = {
  mustBe: 'a positive whole number',
  holds: (value) => Number.isSafeInteger(value) && Number(value) > 0,
};

export function oneOf(...choices: unknown[]): OptionRule {
  return { mustBe: choices.map(String).join(' or '), holds: (value) => choices.includes(value) };
}

export function required(rule: OptionRule): OptionRule {
  return { ...rule, required: true };
}

export const WATCH_TIMING = { settleMs: POSITIVE_INTEGER, pollMs: POSITIVE_INTEGER };

export const SERVER_OPTIONS = {
  address: TEXT,
  serverName: TEXT,
  roots: PATH,
  tokenFile: PATH,
  token: { mustBe: 'a TokenSource', holds: (value: unknown) => typeof Object(value).token === 'function' },
  insecure: oneOf(true, false),
};

/** Refuses unknown options too: a misspelt `crl` or `endpointId` would otherwise loosen trust in silence. */
export function checkOptions<Options extends object>(
  owner: string,
  options: Options,
  rules: { readonly [Name in keyof Required<Options>]: OptionRule },
): void {
  if (typeof options !== 'object' || !options) throw invalidOption(`${owner} takes an object of options`);
  const given = options as Record<string, unknown>;
  const unknown = Object.keys(given).find((name) => !Object.hasOwn(rules, name));
  if (unknown) throw invalidOption(`${owner} has no option "${unknown}"; it takes ${Object.keys(rules).join(', ')}`);
  for (const [name, rule] of Object.entries<OptionRule>(rules)) {
    const isWrong = given[name] === undefined ? rule.required : !rule.holds(given[name]);
    if (isWrong) throw invalidOption(`${owner}: ${name} must be ${rule.mustBe}`);
  }
}
