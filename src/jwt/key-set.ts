import { createHash, createPublicKey, createSecretKey, type KeyObject, X509Certificate } from 'node:crypto';
import { MeshwardError } from '../errors.js';
import type { Claims } from '../rules/request.js';
import { isBase64url, isJsonObject } from './token.js';

export interface VerificationKey {
  /** Equal for two keys only if they verify the same tokens. */
  readonly fingerprint: string;
  /** Empty when absent, as is `algorithm`. */
  readonly keyId: string;
  readonly algorithm: string;
  readonly key: KeyObject;
}

/** A token without a `kid` is tried against each. */
const MAX_KEYS = 1000;
const CURVES = new Map([
  ['', 'P-256'],
  ['ES256', 'P-256'],
  ['ES384', 'P-384'],
  ['ES512', 'P-521'],
]);

export interface KeySet {
  readonly keys: readonly VerificationKey[];
  /** What its owner should be told: that no key is usable, or that one meant for signatures is not. */
  readonly complaint: string | undefined;
}

/** As {@link readKeySet}, for config in which an unusable key is a mistake. */
export function parseKeySet(text: string): readonly VerificationKey[] {
  const { keys, complaint } = readKeySet(text);
  if (complaint) throw new MeshwardError('ERR_POLICY_INVALID', complaint);
  return keys;
}

/**
 * The usable keys of a JWK Set, or of Google's map from key ID to certificate. Like Envoy it skips the others,
 * since issuers list keys for other purposes too. Throws if the text is no key set at all.
 */
export function readKeySet(text: string): KeySet {
  const set = parseObject(text);
  const certificates = Object.entries(set);
  const isCertificateMap = certificates.length > 0 && certificates.every(([, pem]) => isCertificate(pem));
  const entries: unknown = isCertificateMap ? certificates : set.keys;
  if (!Array.isArray(entries)) throw invalid('has no "keys" list');
  if (entries.length > MAX_KEYS) throw new MeshwardError('ERR_LIMIT_EXCEEDED', `the JWKS has over ${MAX_KEYS} keys`);
  const read = entries.map((entry) => {
    try {
      return isCertificateMap ? describe(new X509Certificate(entry[1]).publicKey, entry[0], '') : fromJwk(entry);
    } catch {
      return undefined;
    }
  });
  const keys = read.filter((key) => key !== undefined);
  if (keys.length === 0) return { keys, complaint: 'the JWKS has no key that can verify a token' };
  const broken = read.findIndex((key, place) => !key && !isForEncryption(entries[place]));
  const complaint = `key ${broken + 1} of the JWKS is malformed or of an unsupported type, and verifies nothing`;
  return { keys, complaint: broken < 0 ? undefined : complaint };
}

function parseObject(text: string): Claims {
  if (text.trim() === '') throw invalid('is empty');
  if (text.includes('\0')) throw invalid('is not UTF-8 text');
  let value: unknown;
  try {
    value = JSON.parse(text.trim());
  } catch {
    // The parser's message quotes the text, which may hold a secret key.
    throw invalid('is not JSON; look for a comment, a trailing comma or text around it');
  }
  return isJsonObject(value) ? value : {};
}

function isForEncryption(jwk: unknown): boolean {
  return isJsonObject(jwk) && (jwk.use === 'enc' || /^(RSA|ECDH)/.test(textOf(jwk.alg)));
}

function isCertificate(value: unknown): boolean {
  return typeof value === 'string' && value.startsWith('-----BEGIN CERTIFICATE-----');
}

function fromJwk(jwk: Claims): VerificationKey | undefined {
  const algorithm = textOf(jwk.alg);
  const key = importKey(jwk, algorithm);
  return key && describe(key, textOf(jwk.kid), algorithm);
}

/** Reads only the public members, and only if `alg` suits the type of key. */
function importKey(jwk: Claims, algorithm: string): KeyObject | undefined {
  const kty = textOf(jwk.kty);
  const crv = textOf(jwk.crv);
  const publicKey = (names: string[], curve?: string): KeyObject => {
    const members = Object.fromEntries(names.map((name) => [name, bytesOf(jwk[name]).toString('base64url')]));
    return createPublicKey({ format: 'jwk', key: { kty, crv: curve, ...members } });
  };
  if (kty === 'RSA' && /^$|^[RP]S(256|384|512)$/.test(algorithm)) {
    const key = publicKey(['n', 'e']);
    const exponent = key.asymmetricKeyDetails?.publicExponent;
    return exponent === 3n || exponent === 65537n ? key : undefined;
  }
  if (kty === 'EC') {
    const curve = (!algorithm && crv) || CURVES.get(algorithm);
    return curve?.startsWith('P-') && (!crv || crv === curve) ? publicKey(['x', 'y'], curve) : undefined;
  }
  if (kty === 'OKP' && /^$|^EdDSA$/.test(algorithm) && crv === 'Ed25519') return publicKey(['x'], crv);
  if (kty === 'oct' && /^$|^HS(256|384|512)$/.test(algorithm)) return createSecretKey(bytesOf(jwk.k));
  return undefined;
}

function describe(key: KeyObject, keyId: string, algorithm: string): VerificationKey {
  const whole = JSON.stringify([keyId, algorithm, key.export({ format: 'jwk' })]);
  return { fingerprint: createHash('sha256').update(whole).digest('base64'), keyId, algorithm, key };
}

function bytesOf(member: unknown): Buffer {
  if (typeof member !== 'string' || member === '' || !isBase64url(member)) throw invalid('has a malformed key');
  return Buffer.from(member, 'base64url');
}

function textOf(member: unknown): string {
  return typeof member === 'string' ? member : '';
}

function invalid(fault: string): MeshwardError {
  return new MeshwardError('ERR_POLICY_INVALID', `the JWKS ${fault}`);
}
