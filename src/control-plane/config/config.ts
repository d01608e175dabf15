import { dirname, resolve } from 'node:path';
import { type BundleEndpointOptions, bundleEndpoint } from '../../identity/bundle-endpoint.js';
import { type BundleFileOptions, bundleFile } from '../../identity/bundle-file.js';
import { invalidOption } from '../../identity/options.js';
import type { TrustSource } from '../../identity/trust-source.js';
import { parseKeySet } from '../../jwt/key-set.js';
import type { TokenRules } from '../../jwt/token-verifier.js';
import type { KeyType } from '../../pki/keys.js';
import type { Field, Fields } from '../../policy/field.js';
import type { PolicyBytes } from '../../policy/files.js';
import { quote } from '../../policy/nearest.js';
import {
  DEFAULT_ROOT_NAMESPACE,
  DEFAULT_TRUST_DOMAIN,
  objectName,
  PATH_NORMALIZATIONS,
  type PolicyOptions,
} from '../../policy/options.js';
import { DEFAULT_CLOCK_SKEW_SECONDS, DEFAULT_JWKS_TIMEOUT_MS, jwksUri } from '../../policy/tokens.js';
import { readDocument } from '../../policy/yaml.js';
import type { JwtKeys } from '../../rules/authentication.js';
import { parseIp } from '../../rules/ip.js';
import { textsOf } from '../../sources/file-set.js';
import { parseTrustDomain } from '../../spiffe/spiffe-id.js';
import { type Address, parseAddress } from '../address.js';
import { type Entry, readEntries } from './entries.js';

const DAY_MS = 24 * 3_600_000;

export interface Config {
  readonly mesh: Mesh;
  readonly issuers: readonly TokenRules[];
  readonly entries: readonly Entry[];
  readonly ca: CaSettings;
  readonly federation: readonly Partner[];
}

/** What every workload's listener depends on. */
export interface Mesh extends Omit<PolicyOptions, 'namespace' | 'labels'> {
  readonly trustDomain: string;
  readonly rootNamespace: string;
  /** Where an Envoy that takes the listener binds it. */
  readonly inboundAddress: Address;
}

export interface CaSettings {
  /** Paths. */
  readonly intermediate: { readonly cert: string; readonly key: string; readonly roots: string } | undefined;
  readonly keyType: KeyType;
  readonly rootLifetimeMs: number;
  readonly rootGeneration: number;
  readonly rotationOverlapMs: number | undefined;
  readonly certificateLifetimeMs: number;
  readonly signingsPerMinute: number;
}

/** Another trust domain, and where its roots come from. */
export interface Partner {
  readonly trustDomain: string;
  readonly source: TrustSource;
  /** Equal for equal sources. */
  readonly key: string;
}

type Locate = (path: Field) => string;

/** Throws a PolicyError that gives the line of each mistake. Paths in the file start from its own folder. */
export function readConfig(file: string, files: readonly PolicyBytes[]): Config {
  const [text] = textsOf(files);
  if (text?.file !== file) throw invalidOption(`${file} is a folder, and the config is one file`);
  const document = readDocument(text);
  const given = document.fields([
    'trustDomain',
    'trustDomainAliases',
    'rootNamespace',
    'pathNormalization',
    'multipleProviders',
    'inboundAddress',
    'issuers',
    'entries',
    'ca',
    'federation',
  ]);
  const locate: Locate = (path) => resolve(dirname(file), path.nonEmptyString());
  const trustDomain = given.trustDomain ? domainOf(given.trustDomain) : DEFAULT_TRUST_DOMAIN;
  const trustDomainAliases = given.trustDomainAliases?.list(domainOf) ?? [];
  const issuers = (given.issuers ?? document.missing('issuers')).list(readIssuer);
  const taken = new Set([trustDomain, ...trustDomainAliases]);
  const federation = given.federation?.list((partner) => readPartner(partner, taken, locate)) ?? [];
  return {
    mesh: {
      trustDomain,
      trustDomainAliases,
      rootNamespace: given.rootNamespace ? objectName(given.rootNamespace) : DEFAULT_ROOT_NAMESPACE,
      pathNormalization: given.pathNormalization?.oneOf(PATH_NORMALIZATIONS),
      multipleProviders: given.multipleProviders?.boolean(),
      inboundAddress: given.inboundAddress ? ipAndPort(given.inboundAddress) : { host: '0.0.0.0', port: 15006 },
    },
    issuers,
    entries: readEntries(given.entries ?? document.missing('entries'), {
      trustDomain,
      issuers: [...new Set(issuers.map(({ issuer }) => issuer))],
      partners: federation.map((partner) => partner.trustDomain),
    }),
    ca: readCa(given.ca, locate),
    federation,
  };
}

/** What is allowed, but lets more callers have an identity than it may seem to. */
export function risksOf({ issuers, entries }: Config): string[] {
  const exposed = issuers.filter(({ issuer, keys }) => {
    if (keys.kind === 'inline') return false;
    const url = URL.parse(keys.kind === 'uri' ? keys.uri : issuer);
    return url?.protocol === 'http:' && !/^(localhost|127\.[\d.]+|\[::1\])$/.test(url.hostname);
  });
  const wide = entries.filter(({ selectors }) => selectors.every(({ path }) => path[0] === 'iss' || path[0] === 'aud'));
  return [
    ...exposed.map(
      ({ issuer }) => `the keys of ${quote(issuer)} come by plain HTTP, so whoever is on the way can forge its tokens`,
    ),
    ...wide.map(({ spiffeId }) => `any subject of its issuer earns ${spiffeId}; add a selector such as "sub"`),
  ];
}

function domainOf(field: Field): string {
  const text = field.string();
  return field.check('invalid', () => parseTrustDomain(text));
}

function ipAndPort(field: Field): Address {
  const address = parseAddress(field.string());
  return address && parseIp(address.host) ? address : field.fail('expected an IP address and port, as "0.0.0.0:15006"');
}

function readIssuer(field: Field): TokenRules {
  const given = field.fields(['issuer', 'audiences', 'jwksUri', 'jwks']);
  const issuer = given.issuer ?? field.missing('issuer');
  const audiences = (given.audiences ?? field.missing('audiences')).strings();
  if (audiences.length === 0) given.audiences?.fail('must name one, or a token for any service could be used here');
  return {
    issuer: issuer.nonEmptyString(),
    audiences,
    keys: readKeys(issuer, given),
    clockSkewSeconds: DEFAULT_CLOCK_SKEW_SECONDS,
  };
}

function readKeys(issuer: Field, { jwks, jwksUri: uri }: Fields<'jwks' | 'jwksUri'>): JwtKeys {
  const timeoutMs = DEFAULT_JWKS_TIMEOUT_MS;
  if (jwks) {
    uri?.fail('give jwksUri or jwks, not both');
    // JSON pasted without quotes is YAML too.
    const text = jwks.kind === 'map' ? JSON.stringify(jwks.plain()) : jwks.string();
    jwks.check('invalid', () => parseKeySet(text));
    return { kind: 'inline', jwks: text };
  }
  if (uri) return { kind: 'uri', uri: jwksUri(uri), timeoutMs };
  if (!/^https?:\/\//.test(issuer.text)) issuer.fail('is no URL at which to discover keys; add jwksUri or jwks');
  return { kind: 'discovery', timeoutMs };
}

function readCa(field: Field | undefined, locate: Locate): CaSettings {
  const given =
    field?.fields([
      'intermediate',
      'keyType',
      'rootLifetime',
      'rootGeneration',
      'rotationOverlap',
      'certificateLifetime',
      'signingsPerMinute',
    ]) ?? {};
  const { intermediate } = given;
  const files = intermediate?.fields(['cert', 'key', 'roots']);
  const path = (name: 'cert' | 'key' | 'roots'): string =>
    locate(files?.[name] ?? (intermediate as Field).missing(name));
  const ofOwnRoot = given.keyType ?? given.rootLifetime ?? given.rootGeneration;
  if (intermediate) ofOwnRoot?.fail('is for a root that the control plane makes, so it cannot go with "intermediate"');
  return {
    intermediate: intermediate && { cert: path('cert'), key: path('key'), roots: path('roots') },
    keyType: given.keyType?.oneOf(['p256', 'rsa']) ?? 'p256',
    rootLifetimeMs: duration(given.rootLifetime, 1000, 36_500) ?? 3650 * DAY_MS,
    rootGeneration: given.rootGeneration?.integer(1, 1e9) ?? 1,
    rotationOverlapMs: duration(given.rotationOverlap, 0, 3650),
    certificateLifetimeMs: duration(given.certificateLifetime, 2000, 90) ?? DAY_MS,
    signingsPerMinute: given.signingsPerMinute?.integer(1, 1e6) ?? 120,
  };
}

function duration(field: Field | undefined, leastMs: number, mostDays: number): number | undefined {
  const ms = field?.duration();
  if (ms === undefined || (ms >= leastMs && ms <= mostDays * DAY_MS)) return ms;
  return field?.fail(`must be from ${leastMs / 1000}s to ${mostDays * 24}h`);
}

function readPartner(field: Field, taken: Set<string>, locate: Locate): Partner {
  const given = field.fields(['trustDomain', 'file', 'url', 'profile', 'endpointId', 'roots']);
  const trustDomain = domainOf(given.trustDomain ?? field.missing('trustDomain'));
  if (taken.has(trustDomain)) field.fail(`${quote(trustDomain)} is the mesh's own domain, or is listed already`);
  taken.add(trustDomain);
  const partner = <Options>(make: (options: Options) => TrustSource, options: Options): Partner => ({
    trustDomain,
    source: field.check('invalid', () => make(options)),
    key: JSON.stringify(options),
  });
  if (given.file) {
    (given.url ?? given.profile ?? given.endpointId ?? given.roots)?.fail('cannot go with "file"');
    return partner<BundleFileOptions>(bundleFile, { trustDomain, path: locate(given.file) });
  }
  return partner<BundleEndpointOptions>(bundleEndpoint, {
    trustDomain,
    url: (given.url ?? field.fail('needs "url" or "file"')).string(),
    profile: given.profile?.oneOf(['https_web', 'https_spiffe']),
    endpointId: given.endpointId?.string(),
    roots: given.roots && locate(given.roots),
  });
}
