import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { CompactSign, exportJWK, generateKeyPair } from 'jose';

export const nowSeconds = () => Math.floor(Date.now() / 1000);

/** A signing key and its JWKS. `sign` defaults `iss`, `sub` and `exp`; an `undefined` claim or header field is left out. */
export async function makeIssuer({ issuer = 'https://id.example', alg = 'ES256', kid = randomName() } = {}) {
  const { publicKey, privateKey } = alg.startsWith('HS') ? secretPair() : await generateKeyPair(alg);
  const jwk = { ...(await exportJWK(publicKey)), kid, alg };
  const signText = (text, header) =>
    new CompactSign(Buffer.from(text)).setProtectedHeader({ alg, kid, ...header }).sign(privateKey);
  return {
    issuer,
    jwk,
    jwks: JSON.stringify({ keys: [jwk] }),
    signText,
    sign: (claims, header) =>
      signText(JSON.stringify({ iss: issuer, sub: 'u1', exp: nowSeconds() + 3600, ...claims }), header),
  };
}

/** Serves `jwks` and OIDC discovery on loopback until the test ends. Set `jwks` or `status` to change its answers. */
export async function serveKeys(t, { jwks }) {
  const endpoint = { jwks, status: 200, requests: [] };
  const server = createServer((request, response) => {
    endpoint.requests.push(request.url);
    const discovery = request.url === '/.well-known/openid-configuration';
    response.writeHead(endpoint.status, { 'content-type': 'application/json' });
    response.end(discovery ? JSON.stringify({ issuer: endpoint.url, jwks_uri: endpoint.jwksUri }) : endpoint.jwks);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => server.close().closeAllConnections());
  endpoint.url = `http://127.0.0.1:${server.address().port}`;
  endpoint.jwksUri = `${endpoint.url}/jwks`;
  return endpoint;
}

/** A `JwtProvider` with the issuer's keys inline. */
export function jwtProvider({ issuer, jwks }, overrides) {
  return {
    name: issuer,
    issuer,
    audiences: [],
    keys: { kind: 'inline', jwks },
    fromHeaders: [],
    fromParams: [],
    fromCookies: [],
    forwardToken: false,
    claimHeaders: [],
    clockSkewSeconds: 60,
    suppliesClaims: true,
    ...overrides,
  };
}

/** A `JwtAuthentication` with the requirement that istiod writes: a token is optional, but must be good. */
export function istioJwt(...providers) {
  const any = (...requirements) => ({ kind: 'any', requirements });
  const each = providers.map((_, provider) => ({ kind: 'provider', provider }));
  const optional = each.map((one) => any(one, { kind: 'allowMissing' }));
  const requirement = each.length === 1 ? optional[0] : any(...each, { kind: 'all', requirements: optional });
  return { providers, requirements: [requirement], bypassCorsPreflight: true };
}

function randomName() {
  return randomBytes(6).toString('hex');
}

function secretPair() {
  const secret = randomBytes(64);
  return { publicKey: secret, privateKey: secret };
}
