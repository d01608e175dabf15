import type { JWK, JWTPayload } from 'jose' with { 'resolution-mode': 'import' };
import { MeshwardError } from '../errors.js';
import type { TrustBundle } from './bundle.js';
import { invalidSvid } from './certificate.js';
import { reasonOf, shortened } from './reason.js';
import type { SpiffeId } from './spiffe-id.js';
import { workloadIdOf } from './x509-svid.js';

const ALGORITHMS = ['RS256', 'RS384', 'RS512', 'ES256', 'ES384', 'ES512', 'PS256', 'PS384', 'PS512'];
const TYPES: unknown[] = [undefined, 'JWT', 'JOSE'];
const MAX_SIGNATURE_CHECKS = 64;
const MAX_TOKEN_LENGTH = 64 * 1024;
/** A token is often used the moment it is issued, so an issuer's clock may always be this far ahead. */
const ISSUE_SKEW_SECONDS = 60;

const OPTIONS = ['audience', 'bundles', 'clockSkewSeconds'];

const warnedOptions = new Set<string>();

/** Options of {@link verifyJwtSvid}. */
export interface JwtSvidOptions {
  /** Our own name, which the token's `aud` must hold. */
  readonly audience: string;
  /** Only the bundles that name the subject's trust domain are used. */
  readonly bundles: readonly TrustBundle[];
  /** How far the issuer's clock may differ from ours. Default 0. */
  readonly clockSkewSeconds?: number | undefined;
}

/** A JWT-SVID that passed validation. */
export interface JwtSvid {
  readonly id: SpiffeId;
  readonly claims: Readonly<Record<string, unknown>>;
  readonly expiresAt: Date;
}

/** Validates a token by the JWT-SVID standard, or rejects with `ERR_SVID_INVALID`. */
export async function verifyJwtSvid(token: string, options: JwtSvidOptions): Promise<JwtSvid> {
  if (typeof options?.audience !== 'string' || options.audience === '' || !Array.isArray(options.bundles)) {
    throw new MeshwardError('ERR_OPTION_INVALID', 'verifyJwtSvid needs an audience and a list of bundles');
  }
  const { clockSkewSeconds = 0 } = options;
  if (!Number.isFinite(clockSkewSeconds) || clockSkewSeconds < 0) {
    throw new MeshwardError('ERR_OPTION_INVALID', 'verifyJwtSvid: clockSkewSeconds must be a number, 0 or more');
  }
  warnOfUnknown(options);
  try {
    return await verify(token, options);
  } catch (cause) {
    // No cause is attached, as jose's errors carry the token's claims.
    throw invalidSvid(`the JWT-SVID is not valid: ${reasonOf(cause)}`);
  }
}

/** An option such as `issuer` would be taken for a check. Throwing would stop programs that pass one today. */
function warnOfUnknown(options: JwtSvidOptions): void {
  for (const name of Object.keys(options)) {
    if (OPTIONS.includes(name) || warnedOptions.has(name)) continue;
    warnedOptions.add(name);
    process.emitWarning(
      `verifyJwtSvid has no option "${shortened(name)}"; it takes ${OPTIONS.join(', ')}`,
      'MeshwardWarning',
    );
  }
}

async function verify(token: string, { audience, bundles, clockSkewSeconds = 0 }: JwtSvidOptions): Promise<JwtSvid> {
  const { createLocalJWKSet, decodeJwt, decodeProtectedHeader, errors, jwtVerify } = await import('jose');
  if (typeof token !== 'string') throw new Error('it is not a string');
  if (token.length > MAX_TOKEN_LENGTH) throw new Error(`it is longer than ${MAX_TOKEN_LENGTH} bytes`);
  const { sub, aud = [], iat = 0 } = decodeJwt(token);
  if (!TYPES.includes(decodeProtectedHeader(token).typ)) throw new Error('its "typ" must be JWT or JOSE');
  if (typeof sub !== 'string') throw new Error('it has no "sub" claim');
  if ([aud].flat().some((name) => typeof name !== 'string')) throw new Error('its "aud" must hold only strings');
  if (typeof iat !== 'number') throw new Error('its "iat" must be a number');
  if (iat > Date.now() / 1000 + Math.max(clockSkewSeconds, ISSUE_SKEW_SECONDS)) {
    throw new Error('its "iat" is in the future');
  }
  const id = workloadIdOf(sub);
  const keys = bundles.flatMap((bundle) => (bundle.trustDomain === id.trustDomain ? (bundle.jwtKeys as JWK[]) : []));
  if (keys.length === 0) throw new Error(`we hold no JWT keys for ${id.trustDomain}`);

  const rules = { algorithms: ALGORITHMS, audience, requiredClaims: ['exp'], clockTolerance: clockSkewSeconds };
  const svidOf = ({ payload }: { payload: JWTPayload }): JwtSvid => ({
    id,
    claims: payload,
    expiresAt: new Date(Number(payload.exp) * 1000),
  });
  try {
    return svidOf(await jwtVerify(token, createLocalJWKSet({ keys }), rules));
  } catch (error) {
    if (!(error instanceof errors.JWKSMultipleMatchingKeys)) throw error;
    // A token need not name its key.
    let checks = 0;
    for await (const key of error) {
      if (++checks > MAX_SIGNATURE_CHECKS) throw new Error(`over ${MAX_SIGNATURE_CHECKS} keys could have signed it`);
      try {
        return svidOf(await jwtVerify(token, key, rules));
      } catch (refusal) {
        if (!(refusal instanceof errors.JWSSignatureVerificationFailed)) throw refusal;
      }
    }
    throw new errors.JWSSignatureVerificationFailed();
  }
}
