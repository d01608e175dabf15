// RequestAuthentication in the form of Envoy's jwt_authn filter.
import { generateKeyPairSync } from 'node:crypto';
import { readKeySet } from '../../jwt/key-set.js';
import { REFRESH_TIMES } from '../../jwt/key-source.js';
import { quote } from '../../policy/nearest.js';
import type { Warn } from '../../policy/problems.js';
import type { JwtAuthentication, JwtProvider, JwtRequirement } from '../../rules/authentication.js';
import type { SpaceDelimitedClaim } from '../../rules/tree.js';
import { duration } from './messages.js';
import { PAYLOAD_KEY } from './rbac.js';

/** Each issuer's `jwks_uri`, where discovery has found it. Envoy cannot discover one itself. */
export type KeyUris = ReadonlyMap<string, string | undefined>;

let keysThatVerifyNothing: string | undefined;

export function jwtAuthnOf(
  { providers, requirements: [requirement], bypassCorsPreflight }: JwtAuthentication,
  spaceDelimited: readonly SpaceDelimitedClaim[],
  keyUris: KeyUris,
  warn: Warn,
): object {
  const configOf = (provider: JwtProvider): object => ({
    ...providerOf(provider, spaceDelimited),
    ...keysOf(provider, keyUris, warn),
  });
  return {
    providers: Object.fromEntries(providers.map((provider) => [provider.name, configOf(provider)])),
    rules: requirement ? [{ match: { prefix: '/' }, requires: requirementOf(requirement, providers) }] : [],
    bypassCorsPreflight,
  };
}

function providerOf(provider: JwtProvider, spaceDelimited: readonly SpaceDelimitedClaim[]): object {
  const { issuer, audiences, fromHeaders, fromParams, fromCookies, payloadHeader, claimHeaders } = provider;
  const claims = spaceDelimited.filter((claim) => (claim.issuer ?? issuer) === issuer).map(({ claim }) => claim);
  return {
    issuer,
    audiences,
    fromHeaders: fromHeaders.map(({ name, prefix }) => ({ name, valuePrefix: prefix })),
    fromParams,
    fromCookies,
    forward: provider.forwardToken,
    forwardPayloadHeader: payloadHeader?.name ?? '',
    claimToHeaders: claimHeaders.map(({ name, claim }) => ({ headerName: name, claimName: claim })),
    payloadInMetadata: PAYLOAD_KEY,
    normalizePayloadInMetadata: { spaceDelimitedClaims: [...new Set(claims)] },
  };
}

function keysOf({ issuer, keys }: JwtProvider, keyUris: KeyUris, warn: Warn): object {
  if (keys.kind === 'inline') {
    const found = readKeySet(keys.jwks).keys;
    // An Envoy would trust that key.
    const isForgeable = found.some(({ distrust }) => distrust === 'placeholder');
    if (found.length > 0 && !isForgeable) return { localJwks: { inlineString: keys.jwks } };
    const problem = isForgeable
      ? "holds istiod's placeholder key, whose private half is published"
      : 'has no usable key';
    warn({ message: `the jwks of the issuer ${quote(issuer)} ${problem}, so its tokens are refused` });
    return noKeys();
  }
  const uri = keys.kind === 'uri' ? keys.uri : keyUris.get(issuer);
  if (!uri) return noKeys();
  const { hostname, port, protocol } = new URL(uri);
  const cluster = `outbound|${port || (protocol === 'https:' ? 443 : 80)}||${hostname}`;
  return {
    remoteJwks: {
      httpUri: { uri, cluster, timeout: duration(keys.timeoutMs) },
      cacheDuration: duration(REFRESH_TIMES.refreshMs),
    },
  };
}

/** Envoy refuses a listener with an empty key set, so this one holds a key whose private half is thrown away. */
function noKeys(): object {
  keysThatVerifyNothing ??= JSON.stringify({
    keys: [generateKeyPairSync('ec', { namedCurve: 'P-256' }).publicKey.export({ format: 'jwk' })],
  });
  return { localJwks: { inlineString: keysThatVerifyNothing } };
}

function requirementOf(requirement: JwtRequirement, providers: readonly JwtProvider[]): object {
  if (requirement.kind === 'provider') return { providerName: providers[requirement.provider]?.name };
  if (!('requirements' in requirement)) return { [requirement.kind]: {} };
  const requirements = requirement.requirements.map((part) => requirementOf(part, providers));
  return { [requirement.kind === 'any' ? 'requiresAny' : 'requiresAll']: { requirements } };
}
