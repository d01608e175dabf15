import { unescape as percentDecode } from 'node:querystring';
import type { JwtProvider } from '../rules/authentication.js';
import type { NamedValues } from '../rules/request.js';

/** A place in a call where a token may be. */
export interface Location {
  readonly kind: 'header' | 'parameter' | 'cookie';
  readonly name: string;
  readonly prefix: string;
  /** Finds a parameter or cookie in one pass, however many others the caller sends. Its group is the value. */
  readonly pattern: RegExp;
  /** Whose tokens may be here. An empty name stands for anyone. */
  readonly issuers: readonly string[];
}

const TOKEN_START = /[\w.-]/g;

/** In the order in which Envoy verifies what it finds: cookies, parameters, headers, each by falling name. */
export function locationsOf(providers: readonly JwtProvider[]): Location[] {
  const found = new Map<string, Location>();
  for (const { issuer, fromHeaders, fromParams, fromCookies } of providers) {
    const add = (rank: number, kind: Location['kind'], name: string, prefix = ''): void => {
      const key = rank + name + prefix;
      const pattern = kind === 'parameter' ? parameterPattern(name) : cookiePattern(name);
      found.set(key, { kind, name, prefix, pattern, issuers: [...(found.get(key)?.issuers ?? []), issuer] });
    };
    const useDefaults = fromHeaders.length + fromParams.length + fromCookies.length === 0;
    for (const { name, prefix } of useDefaults ? [{ name: 'authorization', prefix: 'Bearer ' }] : fromHeaders) {
      add(0, 'header', name.toLowerCase(), prefix);
    }
    for (const name of useDefaults ? ['access_token'] : fromParams) add(1, 'parameter', name);
    for (const name of fromCookies) add(2, 'cookie', name);
  }
  return [...found].sort(([one], [other]) => (one < other ? 1 : -1)).map(([, location]) => location);
}

/** The header that a location reads, if any. */
export function headerOf({ kind, name }: Location): string | undefined {
  return kind === 'parameter' ? undefined : kind === 'cookie' ? 'cookie' : name;
}

export function findToken(location: Location, headers: NamedValues, path: string): string | undefined {
  if (location.kind === 'parameter') return inQuery(path, location.pattern);
  if (location.kind === 'cookie') return inCookies(headerValue(headers, 'cookie', ';'), location.pattern);
  return afterPrefix(headerValue(headers, location.name), location.prefix);
}

export function headerValue(headers: NamedValues, name: string, separator = ','): string | undefined {
  const value = headers[name];
  if (typeof value === 'string') return value;
  return Array.isArray(value) && value.length > 0 ? value.join(separator) : undefined;
}

/** Leaves the other parameters as they were sent. */
export function withoutParameter(path: string, { pattern }: Location): string {
  const start = path.indexOf('?');
  const kept = path
    .slice(start + 1)
    .split('&')
    .filter((pair) => !pattern.test(pair));
  return path.slice(0, start) + (kept.length > 0 ? `?${kept.join('&')}` : '');
}

/** Envoy looks for the prefix anywhere in the value, and then skips whatever cannot begin a token. */
function afterPrefix(value: string | undefined, prefix: string): string | undefined {
  if (value === undefined || prefix === '') return value;
  const at = value.indexOf(prefix);
  if (at < 0) return undefined;
  TOKEN_START.lastIndex = at + prefix.length;
  return TOKEN_START.test(value) ? value.slice(TOKEN_START.lastIndex - 1) : value;
}

function inQuery(path: string, pattern: RegExp): string | undefined {
  const start = path.indexOf('?');
  const match = start < 0 ? null : pattern.exec(path.slice(start + 1));
  if (!match) return undefined;
  const [, value = ''] = match;
  return value.includes('%') ? percentDecode(value) : value;
}

function inCookies(cookies: string | undefined, pattern: RegExp): string | undefined {
  const value = cookies === undefined ? undefined : pattern.exec(cookies)?.[1];
  return value && value.length > 1 && value.startsWith('"') && value.endsWith('"') ? value.slice(1, -1) : value;
}

/** Each character of the name may be percent-encoded, so no other name has to be decoded. */
function parameterPattern(name: string): RegExp {
  const characters = [...name].map((character) => {
    const encoded = Buffer.from(character).toString('hex').replace(/../g, '%$&');
    const inEitherCase = encoded.replace(/[a-f]/g, (digit) => `[${digit}${digit.toUpperCase()}]`);
    if ('&='.includes(character)) return inEitherCase;
    return `(?:${inEitherCase}|${literal(character)}${character === '%' ? '(?![\\dA-Fa-f]{2})' : ''})`;
  });
  return new RegExp(`(?:^|&)${characters.join('')}(?:=([^&]*)|&|$)`);
}

function cookiePattern(name: string): RegExp {
  return new RegExp(`(?:^|;) *${literal(name)}=([^;]*)`);
}

function literal(text: string): string {
  return text.replace(/[$()*+.?[\\\]^{|}]/g, '\\$&');
}
