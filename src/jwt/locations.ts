import { unescape as percentDecode } from 'node:querystring';
import type { JwtProvider } from '../rules/authentication.js';
import type { NamedValues } from '../rules/request.js';

/** A place in a call where a token may be. */
export interface Location {
  readonly kind: 'header' | 'parameter' | 'cookie';
  readonly name: string;
  readonly prefix: string;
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
      found.set(key, { kind, name, prefix, issuers: [...(found.get(key)?.issuers ?? []), issuer] });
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
  if (location.kind === 'parameter') return inQuery(path, location.name);
  if (location.kind === 'cookie') return inCookies(headerValue(headers, 'cookie', ';'), location.name);
  return afterPrefix(headerValue(headers, location.name), location.prefix);
}

export function headerValue(headers: NamedValues, name: string, separator = ','): string | undefined {
  const value = headers[name];
  if (typeof value === 'string') return value;
  return Array.isArray(value) && value.length > 0 ? value.join(separator) : undefined;
}

/** Leaves the other parameters as they were sent. */
export function withoutParameter(path: string, name: string): string {
  const start = path.indexOf('?');
  const kept = path
    .slice(start + 1)
    .split('&')
    .filter((pair) => nameOf(pair) !== name);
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

function inQuery(path: string, name: string): string | undefined {
  const start = path.indexOf('?');
  if (start < 0) return undefined;
  const pair = path
    .slice(start + 1)
    .split('&')
    .find((one) => nameOf(one) === name);
  if (pair === undefined) return undefined;
  return pair.includes('=') ? decoded(pair.slice(pair.indexOf('=') + 1)) : '';
}

function nameOf(pair: string): string {
  const end = pair.indexOf('=');
  return decoded(end < 0 ? pair : pair.slice(0, end));
}

function decoded(text: string): string {
  return text.includes('%') ? percentDecode(text) : text;
}

function inCookies(cookies: string | undefined, name: string): string | undefined {
  for (const pair of cookies?.split(';') ?? []) {
    const equals = pair.indexOf('=');
    if (equals < 0 || pair.slice(0, equals).replace(/^ +/, '') !== name) continue;
    const value = pair.slice(equals + 1);
    return value.length > 1 && value.startsWith('"') && value.endsWith('"') ? value.slice(1, -1) : value;
  }
  return undefined;
}
