import {
  createHash,
  createPublicKey,
  createSecretKey,
  type JsonWebKey,
  type KeyObject,
  X509Certificate,
} from 'node:crypto';
import type { Claims } from '../rules/request.js';
import { isPlaceholderModulus } from './placeholder-keys.js';
import { isBase64url } from './token.js';

export interface VerificationKey {
  /** Equal for two keys only if they verify the same tokens. */
  readonly fingerprint: string;
  /** Empty when absent, as is `algorithm`. */
  readonly keyId: string;
  readonly algorithm: string;
  readonly key: KeyObject;
  /** The algorithms that its type allows. */
  readonly suits: RegExp;
  /** Undefined for an HMAC secret, where the algorithm decides. */
  readonly signatureBytes: number | undefined;
  /** What one check of a signature counts for, against a call's limit. */
  readonly cost: number;
  /** Why it verifies nothing. Envoy takes such a key, so it still decides the message of a refusal. */
  readonly distrust: 'placeholder' | 'size' | undefined;
}

type Traits = Pick<VerificationKey, 'suits' | 'signatureBytes' | 'cost' | 'distrust'>;

export const MIN_RSA_BITS = 2048;
/** OpenSSL's limit. */
export const MAX_RSA_BITS = 16_384;
const RSA_ALGORITHMS = /^[RP]S(256|384|512)$/;
const HMAC: Traits = { suits: /^HS(256|384|512)$/, signatureBytes: undefined, cost: 1, distrust: undefined };
const CURVES = new Map<unknown, Traits>([
  ['P-256', { suits: /^ES256$/, signatureBytes: 64, cost: 1, distrust: undefined }],
  ['P-384', { suits: /^ES384$/, signatureBytes: 96, cost: 4, distrust: undefined }],
  ['P-521', { suits: /^ES512$/, signatureBytes: 132, cost: 4, distrust: undefined }],
  ['Ed25519', { suits: /^EdDSA$/, signatureBytes: 64, cost: 1, distrust: undefined }],
]);

/** Reads only the public members. Throws for a key that is malformed, or whose `alg` does not suit it. */
export function keyFromJwk(jwk: Claims): VerificationKey {
  const algorithm = textOf(jwk.alg);
  const key = describe(importKey(jwk, algorithm), textOf(jwk.kid), algorithm);
  if (algorithm && !key.suits.test(algorithm)) throw new Error('the algorithm is for another type of key');
  return key;
}

export function keyFromCertificate(keyId: string, pem: string): VerificationKey {
  return describe(new X509Certificate(pem).publicKey, keyId, '');
}

export function textOf(member: unknown): string {
  return typeof member === 'string' ? member : '';
}

function importKey(jwk: Claims, algorithm: string): KeyObject {
  const kty = textOf(jwk.kty);
  const publicKey = (members: JsonWebKey): KeyObject => createPublicKey({ format: 'jwk', key: { kty, ...members } });
  if (kty === 'oct') return createSecretKey(bytesOf(jwk.k));
  if (kty === 'OKP') return publicKey({ crv: textOf(jwk.crv), x: bytesOf(jwk.x).toString('base64url') });
  if (kty === 'RSA') {
    const e = integerOf(jwk.e);
    if (e !== 'AQAB' && e !== 'Aw') throw new Error('Envoy takes only the exponents 65537 and 3');
    return publicKey({ n: integerOf(jwk.n), e });
  }
  const crv = textOf(jwk.crv) || String([...CURVES].find(([, { suits }]) => suits.test(algorithm || 'ES256'))?.[0]);
  const length = (CURVES.get(crv)?.signatureBytes ?? 0) / 2;
  return publicKey({ crv, x: integerOf(jwk.x, length), y: integerOf(jwk.y, length) });
}

function describe(key: KeyObject, keyId: string, algorithm: string): VerificationKey {
  const jwk = key.export({ format: 'jwk' });
  const traits = jwk.kty === 'oct' ? HMAC : jwk.kty === 'RSA' ? rsaTraitsOf(key, jwk) : CURVES.get(jwk.crv);
  if (!traits) throw new Error('the curve is not supported');
  const fingerprint = createHash('sha256')
    .update(JSON.stringify([keyId, algorithm, jwk]))
    .digest('base64');
  return { fingerprint, keyId, algorithm, key, ...traits };
}

function rsaTraitsOf(key: KeyObject, jwk: JsonWebKey): Traits {
  const modulus = bytesOf(jwk.n);
  const { modulusLength: bits = 0, publicExponent = 0n } = key.asymmetricKeyDetails ?? {};
  const traits = { suits: RSA_ALGORITHMS, signatureBytes: modulus.length, cost: bits > 4096 ? 4 : 1 };
  if (isPlaceholderModulus(modulus)) return { ...traits, distrust: 'placeholder' };
  // A certificate may have any exponent. With 1 anyone could sign, and a long one makes each check slow.
  const isSound = modulus.readUInt8(modulus.length - 1) % 2 === 1 && publicExponent >= 3n && publicExponent < 2n ** 33n;
  if (!isSound) throw new Error('it is no RSA key');
  return { ...traits, distrust: bits < MIN_RSA_BITS || bits > MAX_RSA_BITS ? 'size' : undefined };
}

/** In base64url, with only as many leading zeros as make up `length`. Envoy takes any number of them. */
function integerOf(member: unknown, length = 0): string {
  const bytes = bytesOf(member);
  const digits = bytes.subarray(Math.max(0, bytes.findIndex(Boolean)));
  return Buffer.concat([Buffer.alloc(Math.max(0, length - digits.length)), digits]).toString('base64url');
}

/** Envoy's decoder skips white space, and takes a dot for padding. */
function bytesOf(member: unknown): Buffer {
  const text = textOf(member)
    .replace(/[\t-\r ]/g, '')
    .replaceAll('.', '=');
  if (text === '' || !isBase64url(text)) throw new Error('a member is not base64url');
  return Buffer.from(text, 'base64url');
}
