// The forms in which bundles are stored and served: PEM, the SPIFFE bundle, and the SPIFFE bundle map.
import { createPublicKey, type JsonWebKey, type X509Certificate } from 'node:crypto';
import { MeshwardError, printable } from '../errors.js';
import type { TrustBundle } from './bundle.js';
import { asciiOf, checkSize, type Encoded, parseCertificates } from './pem.js';
import { reasonOf } from './reason.js';
import { parseRevocationLists } from './revocation-list.js';
import { parseTrustDomain } from './spiffe-id.js';

const KEY_TYPES = ['RSA', 'EC', 'OKP'];

export interface BundleDocument {
  readonly bundle: TrustBundle;
  /** Grows with each change of the bundle. */
  readonly sequence?: number | undefined;
  readonly refreshHintSeconds?: number | undefined;
}

/** Roots in PEM or DER, with any CRLs that stand among them. */
export function parsePemBundle(input: Encoded, what: string, trustDomain?: string): TrustBundle {
  const x509Roots = parseCertificates(input, what, 'ERR_BUNDLE_INVALID');
  const hasLists = asciiOf(input).includes('-----BEGIN X509 CRL');
  return {
    trustDomain,
    x509Roots,
    jwtKeys: [],
    ...(hasLists && { revocationLists: parseRevocationLists(input, what) }),
  };
}

/** One trust domain's roots as an agent sends them. No bytes at all mean that the domain has withdrawn every root. */
export function parseDomainRoots(bytes: Uint8Array, domain: string): TrustBundle {
  const trustDomain = parseTrustDomain(domain);
  if (bytes.length === 0) return { trustDomain, x509Roots: [], jwtKeys: [] };
  return parsePemBundle(bytes, `the bundle of ${trustDomain}`, trustDomain);
}

/** A SPIFFE bundle that a server publishes. `defaultUse` is for the Workload API, whose sets of JWT keys need not say what they are for. */
export function parseSpiffeBundle(input: Encoded, what: string, trustDomain: string, defaultUse?: 'jwt-svid') {
  return naming(what, (): BundleDocument => {
    const json = parseJson(input);
    const document = readDocument(json, trustDomain, defaultUse);
    const keys: JsonWebKey[] = Object(json).keys ?? [];
    if (keys.some(({ d }) => d)) throw new Error('it publishes a private key, with which anyone can sign');
    return document;
  });
}

/** Any of the three forms. Of a map, `trustDomain` takes only that domain's bundle. */
export function parseBundles(input: Encoded, what: string, trustDomain?: string): TrustBundle[] {
  if (!isMeantAsJson(asciiOf(input))) return [parsePemBundle(input, what, trustDomain)];
  return naming(what, () => {
    const document = objectOf(parseJson(input), 'it');
    if (document.trust_domains === undefined) return [readDocument(document, trustDomain).bundle];
    const bundles = Object.entries(objectOf(document.trust_domains, '"trust_domains"')).map(
      ([name, each]) => readDocument(each, parseTrustDomain(name)).bundle,
    );
    if (trustDomain === undefined) return bundles;
    return [bundles.find((each) => each.trustDomain === trustDomain) ?? { trustDomain, x509Roots: [], jwtKeys: [] }];
  });
}

/** The JSON that a bundle endpoint serves. */
export function formatSpiffeBundle({ bundle, sequence, refreshHintSeconds }: BundleDocument): string {
  const keys = [
    ...bundle.x509Roots.map((root) => ({
      ...root.publicKey.export({ format: 'jwk' }),
      use: 'x509-svid',
      x5c: [root.raw.toString('base64')],
    })),
    ...bundle.jwtKeys.map((key) => ({ ...publicPartOf(key), use: 'jwt-svid' })),
  ];
  return JSON.stringify({ keys, spiffe_sequence: sequence, spiffe_refresh_hint: refreshHintSeconds });
}

function readDocument(json: unknown, trustDomain: string | undefined, defaultUse?: string): BundleDocument {
  const { keys, spiffe_sequence, spiffe_refresh_hint } = objectOf(json, 'a bundle');
  // Go writes an empty list as null.
  if (keys !== null && !Array.isArray(keys)) throw new Error('a bundle must have a list of "keys"');
  const entries = (keys ?? []).map((key) => objectOf(key, 'a key'));
  const usedFor = (wanted: string) => entries.filter(({ use }) => (use ?? defaultUse) === wanted).filter(hasKnownType);
  const sequence = optionalInteger(spiffe_sequence, 'spiffe_sequence');
  if (sequence !== undefined && sequence < 0) throw new Error('"spiffe_sequence" must not be negative');
  return {
    bundle: {
      trustDomain,
      x509Roots: usedFor('x509-svid').flatMap(rootOf),
      jwtKeys: usedFor('jwt-svid').map(jwtKeyOf),
    },
    sequence,
    refreshHintSeconds: optionalInteger(spiffe_refresh_hint, 'spiffe_refresh_hint'),
  };
}

/** The standard has us skip a key of a type that we don't know. A slip of the pen must not drop a root that way. */
function hasKnownType({ kty }: Record<string, unknown>): boolean {
  if (typeof kty !== 'string' || !/^[\w-]+$/.test(kty)) throw new Error('a key needs a "kty", such as "RSA" or "EC"');
  const meant = kty.toUpperCase();
  if (!KEY_TYPES.includes(meant)) return false;
  if (kty !== meant) throw new Error(`a key's "kty" must be written exactly "${meant}"`);
  return true;
}

/** The standard has us ignore a key without `x5c`, and all but the first entry of one. */
function rootOf(key: JsonWebKey): X509Certificate[] {
  const { x5c = [] } = key;
  if (!Array.isArray(x5c) || x5c.some((entry) => typeof entry !== 'string')) {
    throw new Error('"x5c" must be a list of certificates');
  }
  if (x5c.length === 0) return [];
  const [root] = parseCertificates(Buffer.from(x5c[0], 'base64'), 'an "x5c" entry');
  if (root.publicKey.equals(createPublicKey({ key, format: 'jwk' }))) return [root];
  throw new Error('an "x5c" entry certifies another key than the one beside it');
}

function jwtKeyOf(key: JsonWebKey): JsonWebKey {
  if (typeof key.kid !== 'string' || key.kid === '') throw new Error('a jwt-svid key has no "kid"');
  return publicPartOf(key);
}

function publicPartOf(key: JsonWebKey): JsonWebKey {
  return { ...createPublicKey({ key, format: 'jwk' }).export({ format: 'jwk' }), kid: key.kid };
}

function isMeantAsJson(text: string): boolean {
  return text.trimStart().startsWith('{') || (text.includes('"keys"') && !text.includes('-----BEGIN'));
}

function parseJson(input: Encoded): unknown {
  checkSize(input);
  const text = asciiOf(input);
  let json: unknown;
  try {
    json = JSON.parse(text);
  } catch {
    // The parser's message quotes the input, which might be a key given by mistake.
    throw new Error(
      text.trim() === ''
        ? 'it is empty'
        : 'it is not valid JSON (check for comments, trailing commas and text around it)',
    );
  }
  refuseRepeatedNames(text);
  return json;
}

/** `JSON.parse` keeps the last of two equal names, where another reader of the same bundle may keep the first. */
function refuseRepeatedNames(validJson: string): void {
  const open: Set<string>[] = [];
  for (const [token, text, colon] of validJson.matchAll(/[{}]|("[^"\\]*(?:\\.[^"\\]*)*")(\s*:)?/g)) {
    if (token === '{') open.push(new Set());
    else if (token === '}') open.pop();
    else if (text && colon) {
      const name: string = JSON.parse(text);
      if (open.at(-1)?.has(name)) throw new Error(`the name ${text.slice(0, 200)} comes twice`);
      open.at(-1)?.add(name);
    }
  }
}

function objectOf(value: unknown, what: string): Record<string, unknown> {
  if (typeof value !== 'object' || !value || Array.isArray(value)) throw new Error(`${what} must be a JSON object`);
  return value as Record<string, unknown>;
}

function optionalInteger(value: unknown, field: string): number | undefined {
  if (value === undefined || value === null) return undefined;
  if (typeof value !== 'number' || !Number.isInteger(value)) throw new Error(`"${field}" must be an integer`);
  return value;
}

function naming<Result>(what: string, read: () => Result): Result {
  try {
    return read();
  } catch (cause) {
    throw new MeshwardError('ERR_BUNDLE_INVALID', printable(`${what} cannot be used: ${reasonOf(cause)}`), { cause });
  }
}
