import type { Claims } from '../rules/request.js';

export type Authentication = Accepted | Rejected;

/** A call that may go on to authorization, once these changes are made to it. */
export interface Accepted {
  readonly ok: true;
  /** Deeply frozen, as calls with the same token share it. */
  readonly claims: Claims | undefined;
  /** Headers that held a token, and every output header. */
  readonly removeHeaders: readonly string[];
  /** To add after that. A name may repeat. */
  readonly setHeaders: readonly Header[];
  /** Set when a token was taken out of the query. */
  readonly path: string | undefined;
  /** The first instant at which a token of this call is refused, in epoch milliseconds. */
  readonly expiresAt: number;
  /** False once a token has expired or its key is withdrawn. */
  stillValid(): boolean;
}

export type Header = readonly [name: string, value: string];

export interface Rejected {
  readonly ok: false;
  readonly httpStatus: 401 | 403;
  readonly grpcStatus: 16 | 7;
  readonly message: string;
  readonly missing: boolean;
}

export function rejection(message: string, overrides?: Partial<Rejected>): Rejected {
  return Object.freeze({ ok: false, httpStatus: 401, grpcStatus: 16, message, missing: false, ...overrides });
}

/** Envoy's words. Those for a malformed token are beside the parser. */
export const REJECTIONS = {
  missing: rejection('Jwt is missing', { missing: true }),
  tooMany: rejection('Found multiple Jwt tokens'),
  unknownIssuer: rejection('Jwt issuer is not configured'),
  notYetValid: rejection('Jwt not yet valid'),
  expired: rejection('Jwt is expired'),
  audience: rejection('Audiences in Jwt are not allowed', { httpStatus: 403, grpcStatus: 7 }),
  fetchFailed: rejection('Jwks remote fetch is failed'),
  noUsableKey: rejection("Jwks doesn't have any valid public key"),
  noMatchingKey: rejection("Jwks doesn't have key to match kid or alg from Jwt"),
  signature: rejection('Jwt verification fails'),
  tooManyKeys: rejection('Jwt verification fails'),
  ed25519Length: rejection('Jwt ED25519 signature is wrong length'),
} as const;

/** Envoy's limit on the path in a realm. */
const MAX_PART_LENGTH = 256;

/** The `www-authenticate` value for a refusal. The URI is the caller's text, so it is cut short and escaped. */
export function challenge({ missing }: Rejected, origin: string, path: string): string {
  const realm = (origin.slice(0, MAX_PART_LENGTH) + path.slice(0, MAX_PART_LENGTH)).replace(
    /[^ -~]|["\\]/g,
    (character) => (character > '\xff' ? '%3F' : percentEncoded(character)),
  );
  return `Bearer realm="${realm}"${missing ? '' : ', error="invalid_token"'}`;
}

export function percentEncoded(byte: string): string {
  return `%${byte.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0')}`;
}
