// What RequestAuthentication and Envoy's jwt_authn filter have in common.
import { foldAscii } from '../rules/bytes.js';
import { isCertificateMap, parseKeySetText } from '../rules/key-set-text.js';
import type { SpaceDelimitedClaim } from '../rules/tree.js';
import type { Field } from './field.js';
import { quote } from './nearest.js';

export const ISTIO_SPACE_DELIMITED: readonly string[] = ['permission', 'scope'];
export const DEFAULT_JWKS_TIMEOUT_MS = 5000;
export const DEFAULT_CLOCK_SKEW_SECONDS = 60;

export interface IssuerClaims {
  readonly issuer: string;
  readonly spaceDelimitedClaims: readonly string[];
}

/** With no issuers at all, the caller verifies tokens itself, and Istio's defaults hold. */
export function spaceDelimitedClaims(issuers: readonly IssuerClaims[]): SpaceDelimitedClaim[] {
  const shared = ISTIO_SPACE_DELIMITED.filter((claim) =>
    issuers.every((by) => by.spaceDelimitedClaims.includes(claim)),
  );
  const own = new Map<string, SpaceDelimitedClaim>();
  for (const { issuer, spaceDelimitedClaims: claims } of issuers) {
    for (const claim of claims.toSorted()) {
      if (!shared.includes(claim)) own.set(JSON.stringify([claim, issuer]), issuer ? { claim, issuer } : { claim });
    }
  }
  return [...shared.map((claim) => ({ claim })), ...own.values()];
}

const NOT_JSON = 'the key set is not valid JSON';
const MEMBERS_OF_KEY: ReadonlyMap<unknown, readonly string[]> = new Map([
  ['RSA', ['n', 'e']],
  ['EC', ['crv', 'x', 'y']],
  ['OKP', ['crv', 'x']],
  ['oct', ['k']],
]);

/** Istio refuses a set that is not strict JSON or has an incomplete key, where Envoy passes over the key. */
export function checkCompleteJwks(field: Field): string {
  let set: unknown;
  try {
    set = JSON.parse(field.text);
  } catch {
    field.fail(NOT_JSON);
  }
  const keys = jwksIn(field, set);
  for (const [place, key] of keys.entries()) {
    const members = ['kty', ...(MEMBERS_OF_KEY.get(key?.kty) ?? [])];
    const missing = members.find((member) => typeof key?.[member] !== 'string');
    if (missing) field.fail(`keys[${place}] of the key set has no "${missing}"`);
  }
  return field.text;
}

/** Takes what Envoy takes. Empty text, which istiod sends for an issuer's empty reply, verifies no token. */
export function checkJwks(field: Field, text: string): string {
  if (text === '') return '{"keys":[]}';
  jwksIn(field, parseKeySetText(text) ?? field.fail(NOT_JSON));
  return text;
}

/** A map of certificates has none. The set may hold a secret, so no message quotes it. */
function jwksIn(field: Field, set: unknown): (Record<string, unknown> | null)[] {
  if (isCertificateMap(set)) return [];
  const keys = (set as { keys?: unknown } | null)?.keys;
  if (Array.isArray(keys) && keys.some((key) => typeof key?.kty === 'string')) return keys;
  return field.fail(
    'expected a key set: {"keys": [...]} with a key that has a "kty", or a map from key ID to certificate',
  );
}

export function jwksUri(field: Field): string {
  const uri = field.string();
  return /^https?:\/\//i.test(uri) && URL.canParse(uri) ? uri : field.fail('expected an http:// or https:// URL');
}

export function jwksTimeout(field: Field | undefined): number {
  const milliseconds = field?.duration() ?? DEFAULT_JWKS_TIMEOUT_MS;
  if (milliseconds < 1) field?.fail('must be at least 1ms');
  return milliseconds;
}

/** In lower case, as Node delivers it. */
export function headerName(field: Field): string {
  const name = field.nonEmptyString();
  return /^[\w!#$%&'*+.^`|~-]+$/.test(name) ? foldAscii(name) : field.fail(`${quote(name)} is not a header name`);
}
