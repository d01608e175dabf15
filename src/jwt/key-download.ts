import { type FetchOptions, fetchBytes, fetchJson } from '../network/http.js';
import type { KeyCluster } from '../rules/authentication.js';
import { type MeshIdentitySource, routeThrough } from './key-cluster.js';
import { type KeySet, readKeySet } from './key-set.js';
import { isJsonObject } from './token.js';

export interface KeyEndpoint {
  readonly issuer: string;
  /** Without one, OpenID Connect discovery finds it. */
  readonly uri: string | undefined;
  readonly timeoutMs: number;
  readonly cluster: KeyCluster | undefined;
  readonly meshIdentity: MeshIdentitySource;
}

const FETCHING: FetchOptions = {
  redirects: 5,
  refuseLinkLocal: true,
  headers: { accept: 'application/json, application/jwk-set+json', 'user-agent': 'meshward' },
};

export async function downloadKeySet(endpoint: KeyEndpoint, signal: AbortSignal): Promise<KeySet> {
  const { issuer, uri, timeoutMs, cluster, meshIdentity } = endpoint;
  const limits = { timeoutMs, signal };
  const address = uri ?? (await discoverKeySetUri(issuer, limits));
  const route = cluster && routeThrough(cluster, address, meshIdentity);
  const set = readKeySet((await fetchBytes(address, { ...FETCHING, ...limits, route })).toString());
  if (!set.keys.some(({ key }) => key.type === 'secret')) return set;
  const warning = 'the fetched JWKS holds an HMAC secret, so whoever can fetch it can sign tokens';
  return { ...set, warnings: [...set.warnings, warning] };
}

/** OpenID Connect discovery. */
export async function discoverKeySetUri(
  issuer: string,
  limits: Pick<FetchOptions, 'timeoutMs' | 'signal'>,
): Promise<string> {
  const address = `${issuer.replace(/\/$/, '')}/.well-known/openid-configuration`;
  const document = await fetchJson(address, { ...FETCHING, ...limits });
  if (isJsonObject(document) && typeof document.jwks_uri === 'string') return document.jwks_uri;
  throw new Error('its discovery document has no jwks_uri');
}
