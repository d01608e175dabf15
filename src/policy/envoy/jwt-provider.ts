import type { JwtKeys, JwtProvider } from '../../rules/authentication.js';
import type { Field } from '../field.js';
import {
  checkJwks,
  DEFAULT_CLOCK_SKEW_SECONDS,
  headerName,
  type IssuerClaims,
  jwksTimeout,
  jwksUri,
} from '../tokens.js';
import { choice, message, unsigned } from './message.js';

export interface ReadProvider extends IssuerClaims {
  readonly provider: JwtProvider;
  /** Where in the filter's metadata it writes. Empty is nowhere. */
  readonly payloadKey: string;
  readonly otherKeys: readonly string[];
}

const FIELDS = [
  'issuer',
  'audiences',
  'remoteJwks',
  'localJwks',
  'forward',
  'fromHeaders',
  'fromParams',
  'fromCookies',
  'forwardPayloadHeader',
  'padForwardPayloadHeader',
  'claimToHeaders',
  'clockSkewSeconds',
  'payloadInMetadata',
  'normalizePayloadInMetadata',
  'headerInMetadata',
  'failedStatusInMetadata',
  'jwtCacheConfig',
  'clearRouteCache',
  'subjects',
  'requireExpiration',
  'maxLifetime',
] as const;

export function readJwtProvider(field: Field): ReadProvider {
  const given = message(field, FIELDS);
  const expiration = given.requireExpiration?.boolean() ? given.requireExpiration : undefined;
  (given.subjects ?? given.maxLifetime ?? expiration)?.fail('this restriction on tokens is not supported');
  const issuer = given.issuer?.string() ?? '';
  const payloadKey = given.payloadInMetadata?.string() ?? '';
  const payload = given.forwardPayloadHeader;
  const normalize = given.normalizePayloadInMetadata;
  return {
    issuer,
    payloadKey,
    otherKeys: [given.headerInMetadata, given.failedStatusInMetadata].map((key) => key?.string() ?? ''),
    spaceDelimitedClaims:
      (normalize && message(normalize, ['spaceDelimitedClaims']).spaceDelimitedClaims?.strings()) ?? [],
    provider: {
      name: field.name,
      issuer,
      audiences: given.audiences?.strings() ?? [],
      keys: readKeys(...choice(field, ['localJwks', 'remoteJwks'], given)),
      fromHeaders:
        given.fromHeaders?.list((location) => {
          const { name = location.missing('name'), valuePrefix } = message(location, ['name', 'valuePrefix']);
          return { name: headerName(name), prefix: valuePrefix?.string() ?? '' };
        }) ?? [],
      fromParams: given.fromParams?.strings() ?? [],
      fromCookies: given.fromCookies?.strings() ?? [],
      forwardToken: given.forward?.boolean() ?? false,
      ...(payload?.string() && {
        payloadHeader: { name: headerName(payload), padded: given.padForwardPayloadHeader?.boolean() ?? false },
      }),
      claimHeaders: given.claimToHeaders?.list(readClaimHeader) ?? [],
      clockSkewSeconds: unsigned(given.clockSkewSeconds, 0xffff_ffff) || DEFAULT_CLOCK_SKEW_SECONDS,
      suppliesClaims: payloadKey !== '',
    },
  };
}

function readClaimHeader(field: Field): JwtProvider['claimHeaders'][number] {
  const given = message(field, ['headerName', 'claimName']);
  return {
    name: headerName(given.headerName ?? field.missing('header_name')),
    claim: (given.claimName ?? field.missing('claim_name')).nonEmptyString(),
  };
}

function readKeys(kind: 'localJwks' | 'remoteJwks', field: Field): JwtKeys {
  if (kind === 'remoteJwks') {
    const { httpUri = field.missing('http_uri') } = message(field, [
      'httpUri',
      'cacheDuration',
      'asyncFetch',
      'retryPolicy',
    ]);
    const { uri = httpUri.missing('uri'), timeout } = message(httpUri, ['uri', 'cluster', 'timeout']);
    // Envoy's YAML also takes a duration as its message.
    const parts = timeout?.kind === 'map' && message(timeout, ['seconds', 'nanos']);
    const timeoutMs = parts
      ? Math.max(1, unsigned(parts.seconds, 86_400) * 1e3 + unsigned(parts.nanos, 1e9) / 1e6)
      : jwksTimeout(timeout);
    return { kind: 'uri', uri: jwksUri(uri), timeoutMs };
  }
  const [form, source] = choice(field, ['inlineString', 'inlineBytes', 'filename', 'environmentVariable']);
  if (form !== 'inlineString' && form !== 'inlineBytes') {
    source.fail('a policy cannot read files or the environment; give the keys as inline_string');
  }
  const text = form === 'inlineBytes' ? Buffer.from(source.string(), 'base64').toString() : source.string();
  return { kind: 'inline', jwks: checkJwks(source, text) };
}
