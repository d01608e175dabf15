import type { Claims } from './request.js';
import type { ClaimAttribute, ClaimType, SpaceDelimitedClaim } from './tree.js';

/** What stands at a path in a token's payload. Inherited names such as `constructor` are not claims. */
export function claimAt(
  claims: Claims | undefined,
  path: ClaimAttribute['path'],
  splitters: readonly SpaceDelimitedClaim[] = [],
): unknown {
  let value: unknown = claims;
  for (let at = 0; at < path.length; at++) {
    const key = path[at] as string;
    if (typeof value !== 'object' || value === null || Array.isArray(value) || !Object.hasOwn(value, key)) return;
    value = (value as Claims)[key];
  }
  return splitters.length > 0 && typeof value === 'string' ? splitClaim(value, claims?.iss, splitters) : value;
}

function splitClaim(value: string, tokenIssuer: unknown, splitters: readonly SpaceDelimitedClaim[]): unknown {
  if (!splitters.some(({ issuer }) => issuer === undefined || issuer === tokenIssuer)) return value;
  const words = value.split(' ').filter(Boolean);
  return words.length > 0 ? words : value;
}

/** The entries that may turn the claim at this path into a list. */
export function splittersOf(
  path: ClaimAttribute['path'],
  spaceDelimited: readonly SpaceDelimitedClaim[],
): SpaceDelimitedClaim[] {
  return path.length === 1 ? spaceDelimited.filter(({ claim }) => claim === path[0]) : [];
}

export function claimTypeOf(value: unknown): ClaimType | undefined {
  if (value === null) return 'null';
  if (typeof value === 'boolean') return value ? 'true' : 'false';
  if (typeof value === 'number') return 'number';
  if (typeof value === 'string') return 'string';
  if (typeof value === 'object') return Array.isArray(value) ? 'list' : 'object';
  return undefined;
}
