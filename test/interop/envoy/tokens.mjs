// A filter that takes a token of any issuer, and tokens for it, so that a test can give RBAC any claims.
import { createHmac } from 'node:crypto';
import { envoyFilter } from '../../support/policies.mjs';

const SECRET = Buffer.alloc(32, 'interop');
export const JWKS = JSON.stringify({ keys: [{ kty: 'oct', alg: 'HS256', k: SECRET.toString('base64url') }] });

export function tokenOf(claims, header) {
  const parts = [{ alg: 'HS256', ...header }, claims];
  const signed = parts.map((part) => Buffer.from(JSON.stringify(part)).toString('base64url')).join('.');
  return `${signed}.${createHmac('sha256', SECRET).update(signed).digest('base64url')}`;
}

/** As istiod writes it for one rule. `provider` adds to the provider's fields. */
export function jwtFilter(provider) {
  const requires = { requires_any: { requirements: [{ provider_name: 'origins-0' }, { allow_missing: {} }] } };
  const config = {
    providers: { 'origins-0': { local_jwks: { inline_string: JWKS }, payload_in_metadata: 'payload', ...provider } },
    rules: [{ match: { prefix: '/' }, requires }],
    bypass_cors_preflight: true,
  };
  return envoyFilter('http.jwt_authn.v3.JwtAuthentication', config, 'envoy.filters.http.jwt_authn');
}

export const ANY_ISSUER = jwtFilter();
