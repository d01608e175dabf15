import assert from 'node:assert/strict';
import { test } from 'node:test';
import { status } from '@grpc/grpc-js';
import { bundleFile, policyFiles } from 'meshward';
import { callEcho, METHODS, serveEcho } from '../../support/echo.mjs';
import { scratchFolder } from '../../support/scratch.mjs';
import { makeIssuer, nowSeconds } from '../../support/tokens.mjs';
import { fileOf } from '../../support/watching.mjs';
import { authority, chained, leaf } from './certificates.mjs';
import { go } from './peer.mjs';

const DOMAIN = 'cluster.local';
const [ORDERS, FRONT, OTHER] = ['shop/sa/orders', 'web/sa/front', 'web/sa/other'].map(
  (end) => `spiffe://${DOMAIN}/ns/${end}`,
);
const PARTNER = 'spiffe://partner.example/ns/web/sa/front';

const [root, stranger, partner] = await Promise.all([DOMAIN, DOMAIN, 'partner.example'].map((name) => authority(name)));
const signer = await authority(DOMAIN, { issuer: root });
const svid = async (id, profile) => chained(await leaf(signer, id, profile), signer);
const roots = { [DOMAIN]: root.cert, 'partner.example': partner.cert };
const issuer = await makeIssuer();

const policies = (mode) => `
apiVersion: security.istio.io/v1
kind: PeerAuthentication
metadata: {name: default, namespace: shop}
spec: {mtls: {mode: ${mode}}}
---
apiVersion: security.istio.io/v1
kind: RequestAuthentication
metadata: {name: users, namespace: shop}
spec: {jwtRules: [{issuer: "${issuer.issuer}", jwks: '${issuer.jwks}'}]}
---
apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: {name: callers, namespace: shop}
spec:
  rules:
    - from: [{source: {principals: ["*/sa/front"]}}, {source: {requestPrincipals: ["*"]}}]
`;

async function serveOrders(t, { mode = 'STRICT', keyType } = {}) {
  return serveEcho(t, {
    svid: await svid(ORDERS, { keyType }),
    roots: root.cert,
    trust: [bundleFile({ path: fileOf(partner.cert), trustDomain: 'partner.example' })],
    policy: policyFiles(scratchFolder({ 'policies.yaml': policies(mode) })),
  });
}

/** A call of this type, and its outcome when `caller` makes it. The long message spans many frames and records. */
function exchange(method, caller) {
  const { requestStream, responseStream } = METHODS[method];
  const messages = requestStream ? ['one', 'é'.repeat(100_000), 'three'] : ['one'];
  const replies = messages.slice(responseStream ? 0 : -1).map((message) => `${caller} ${message}`);
  return { call: { method, messages }, served: { code: status.OK, message: '', replies } };
}

const fromGo = async (address, pair, call) =>
  go('echo.call', { address, tls: pair && { svid: await pair, roots, expect: ORDERS }, ...call });

/** SVIDs that go-spiffe will present, and that prove nothing. */
const unproven = (id) => ({
  expired: svid(id, { notBefore: -7200, notAfter: -3600 }),
  'not yet valid': svid(id, { notBefore: 3600, notAfter: 7200 }),
  'of another root': leaf(stranger, id),
  "our ID under a partner's root": leaf(partner, id),
  "a partner's ID under our root": svid(PARTNER),
  'without its intermediate': leaf(signer, id),
});

for (const keyType of ['P-256', 'RSA']) {
  test(`grpc-go calls us, each call type, with ${keyType} keys`, async (t) => {
    const { address, handled } = await serveOrders(t, { keyType });
    const [front, other] = [FRONT, OTHER].map((id) => svid(id, { keyType }));
    for (const method of Object.keys(METHODS)) {
      const { call, served } = exchange(method, FRONT);
      assert.deepEqual(await fromGo(address, front, call), served);
      assert.deepEqual(await fromGo(address, other, call), {
        code: status.PERMISSION_DENIED,
        message: 'RBAC: access denied',
        replies: [],
      });
    }
    assert.deepEqual(handled, Object.keys(METHODS));
  });

  test(`we call grpc-go, each call type, with ${keyType} keys`, async (t) => {
    const { ward } = await serveOrders(t, { keyType });
    const { address } = await go('echo.serve', { svid: await svid(FRONT, { keyType }), roots, expect: ORDERS });
    const credentials = ward.grpcCredentials({ serverId: FRONT });
    for (const method of Object.keys(METHODS)) {
      const { call, served } = exchange(method, ORDERS);
      assert.deepEqual(await callEcho({ address, credentials, ...call }), served);
    }
  });
}

test('grpc-go gets in with a federated SVID, and with no unproven one', async (t) => {
  const { address, handled } = await serveOrders(t);
  const { call, served } = exchange('Unary', PARTNER);
  for (const [name, pair] of Object.entries(unproven(FRONT))) {
    assert.equal((await fromGo(address, pair, call)).code, status.UNAVAILABLE, name);
  }
  assert.deepEqual(handled, []);
  assert.deepEqual(await fromGo(address, leaf(partner, PARTNER), call), served);
});

test('we call a federated grpc-go server, and no unproven or unexpected one', async (t) => {
  const { ward } = await serveOrders(t);
  const { call, served } = exchange('Unary', ORDERS);
  const callServerWith = async (pair) => {
    const { address } = await go('echo.serve', { svid: await pair, roots, expect: ORDERS });
    return callEcho({ address, credentials: ward.grpcCredentials({ serverId: [FRONT, PARTNER] }), ...call });
  };
  for (const [name, pair] of Object.entries({ ...unproven(FRONT), 'another ID': svid(OTHER) })) {
    assert.equal((await callServerWith(pair)).code, status.UNAVAILABLE, name);
  }
  assert.deepEqual(await callServerWith(leaf(partner, PARTNER)), served);
});

for (const [mode, expected] of Object.entries({
  STRICT: { mtls: status.OK, plaintext: status.UNAVAILABLE },
  PERMISSIVE: { mtls: status.OK, plaintext: status.OK },
  DISABLE: { mtls: status.UNAVAILABLE, plaintext: status.OK },
})) {
  test(`grpc-go meets ${mode}`, async (t) => {
    const { address } = await serveOrders(t, { mode });
    const call = { ...exchange('Bidi').call, metadata: { authorization: `Bearer ${await issuer.sign()}` } };
    const [mtls, plaintext] = await Promise.all([svid(OTHER), undefined].map((pair) => fromGo(address, pair, call)));
    assert.deepEqual({ mtls: mtls.code, plaintext: plaintext.code }, expected);
  });
}

test("grpc-go reads a refused token's status, on each call type", async (t) => {
  const { address, handled } = await serveOrders(t);
  const metadata = { authorization: `Bearer ${await issuer.sign({ exp: nowSeconds() - 600 })}` };
  for (const method of Object.keys(METHODS)) {
    const outcome = await fromGo(address, svid(FRONT), { ...exchange(method).call, metadata });
    assert.deepEqual(outcome, { code: status.UNAUTHENTICATED, message: 'Jwt is expired', replies: [] });
  }
  assert.deepEqual(handled, []);
});
