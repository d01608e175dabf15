import assert from 'node:assert/strict';
import { createHmac, createPublicKey, generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { test } from 'node:test';
import { grpcClient, http1, http2 } from '../support/callers.mjs';
import { authorizationPolicy } from '../support/policies.mjs';
import { makeIssuer, nowSeconds, serveKeys } from '../support/tokens.mjs';
import { eventually } from '../support/wait.mjs';
import {
  allow,
  deny,
  front,
  jwtRule,
  paths,
  serveGrpc,
  serveHttp,
  startWard,
  WITH_TOKEN,
  when,
} from '../support/ward.mjs';

const issuer = await makeIssuer({ alg: 'RS256' });
const bearer = (token) => (token === undefined ? {} : { authorization: `Bearer ${token}` });
const part = (value) => Buffer.from(JSON.stringify(value)).toString('base64url');
const SKEW_SECONDS = 60;

test("each kind of token gets Envoy's status and message, over HTTP/1, HTTP/2 and gRPC", async (t) => {
  const aud = 'orders';
  const unsigned = (alg) => `${part({ alg })}.${part({ iss: issuer.issuer, sub: 'u1', aud })}`;
  const publicPem = createPublicKey({ key: issuer.jwk, format: 'jwk' }).export({ type: 'spki', format: 'pem' });
  const hmac = `${unsigned('HS256')}.${createHmac('sha256', publicPem).update(unsigned('HS256')).digest('base64url')}`;
  const other = await makeIssuer({ alg: 'RS256', kid: issuer.jwk.kid });
  const noKey = "Jwks doesn't have key to match kid or alg from Jwt";
  const rows = [
    [undefined, 403, 7, 'RBAC: access denied'],
    [await issuer.sign({ aud, exp: nowSeconds() - 600 }), 401, 16, 'Jwt is expired'],
    [await issuer.sign({ aud, nbf: nowSeconds() + 600 }), 401, 16, 'Jwt not yet valid'],
    [await issuer.sign({ aud, iss: 'https://other.example' }), 401, 16, 'Jwt issuer is not configured'],
    [await issuer.sign({ aud: 'billing' }), 403, 7, 'Audiences in Jwt are not allowed'],
    [await other.sign({ aud }), 401, 16, 'Jwt verification fails'],
    [await other.sign({ aud }, { kid: 'unknown' }), 401, 16, noKey],
    [`${unsigned('none')}.AA`, 401, 16, 'Jwt header [alg] is not supported'],
    [hmac, 401, 16, noKey],
    ['junk', 401, 16, 'Jwt is not in the form of Header.Payload.Signature with two dots and 3 sections'],
  ];
  const { ward } = await startWard(t, [jwtRule(issuer, { audiences: [aud] }), allow(WITH_TOKEN)]);
  const [http, grpc] = [await serveHttp(ward), await serveGrpc(ward)];
  const [{ send }, { call }] = [http2(t, http.port, front), grpcClient(t, grpc.port, front)];
  const sendAll = (headers) => Promise.all([http1(http.port, { headers }), send('/', headers), call('unary', headers)]);

  for (const [token, status, code, text] of rows) {
    const [one, two, three] = await sendAll(bearer(token));
    for (const answer of [one, two]) assert.deepEqual([answer.status, answer.text], [status, text]);
    assert.deepEqual([three.code, three.details], [code, text]);
    const challenge = token && `Bearer realm="http://127.0.0.1:${http.port}/", error="invalid_token"`;
    assert.equal(one.headers['www-authenticate'], challenge);
  }
  assert.equal((await http1(http.port, { headers: bearer(`${unsigned('none')}.`) })).status, 401);
  const dotted = await send('/a/../b?c', bearer('junk'));
  assert.match(dotted.headers['www-authenticate'], /:\d+\/b\?c"/, 'the realm has the normalised path');
  assert.deepEqual([http.reached, grpc.reached], [[], []]);
  const [one, two, three] = await sendAll(bearer(await issuer.sign({ aud })));
  for (const { caller } of [one.json, two.json, three.reply]) assert.equal(caller.claims.sub, 'u1');
});

test('claims belong to one call, and not to its connection', async (t) => {
  const { ward } = await startWard(t, [jwtRule(issuer), allow(when('request.auth.claims[role]', 'admin'))]);
  const { send } = http2(t, (await serveHttp(ward)).port);
  const tokens = [await issuer.sign({ role: 'admin' }), undefined, await issuer.sign({ role: 'user' })];
  const answers = await Promise.all([...tokens, ...tokens].map((token) => send('/', bearer(token))));
  assert.deepEqual(
    answers.map(({ status }) => status),
    [200, 403, 403, 200, 403, 403],
  );
});

test('a cached token stops working when it expires, or when its key leaves the policy', async (t) => {
  const { ward, policy } = await startWard(t, [jwtRule(issuer), allow(WITH_TOKEN)]);
  const { send } = http2(t, (await serveHttp(ward)).port);
  const headers = bearer(await issuer.sign({ exp: nowSeconds() + 100 }));
  for (const _ of ['verified', 'cached']) assert.equal((await send('/', headers)).status, 200);

  const later = Date.now() + (102 + SKEW_SECONDS) * 1000;
  const clock = t.mock.method(Date, 'now', () => later);
  assert.equal((await send('/', headers)).text, 'Jwt is expired');
  clock.mock.restore();
  assert.equal((await send('/', headers)).status, 200);
  policy.set([jwtRule(await makeIssuer()), allow(WITH_TOKEN)]);
  assert.equal((await send('/', headers)).status, 401);
});

test('a cached token stops working when its key leaves the JWKS endpoint', async (t) => {
  const keys = await serveKeys(t, issuer);
  const { ward } = await startWard(t, [jwtRule({ ...issuer, jwksUri: keys.jwksUri }), allow(WITH_TOKEN)]);
  const { send } = http2(t, (await serveHttp(ward)).port);
  const [next, old] = [await makeIssuer(), bearer(await issuer.sign())];
  for (const _ of ['verified', 'cached']) assert.equal((await send('/', old)).status, 200);
  keys.jwks = next.jwks;
  const fresh = bearer(await next.sign());
  await eventually(async () => (await send('/', fresh)).status === 200);
  assert.equal((await send('/', old)).status, 401);
});

test('the handler gets the output headers, never a forged one, and the token only if it is forwarded', async (t) => {
  const outputs = { outputPayloadToHeader: 'x-payload', outputClaimToHeaders: [{ header: 'x-user', claim: 'sub' }] };
  const { ward, policy } = await startWard(t, [jwtRule(issuer, outputs)]);
  const [http, grpc] = [await serveHttp(ward), await serveGrpc(ward)];
  const [{ send }, { call }] = [http2(t, http.port), grpcClient(t, grpc.port)];
  const token = await issuer.sign();
  const seen = async (more) => {
    const headers = { 'x-user': 'forged', 'x-payload': 'forged', ...more };
    const [one, two] = [await http1(http.port, { headers }), await send('/', headers)];
    const { reply } = await call('unary', headers);
    assert.doesNotMatch(one.text + two.text + JSON.stringify(reply), /forged/);
    return [one.json.headers, two.json.headers, reply.metadata].map((got) =>
      ['x-user', 'x-payload', 'authorization'].map((name) => got[name]),
    );
  };
  assert.deepEqual(await seen({}), Array(3).fill([undefined, undefined, undefined]));
  assert.deepEqual(await seen(bearer(token)), Array(3).fill(['u1', token.split('.')[1], undefined]));
  policy.set([jwtRule(issuer, { ...outputs, forwardOriginalToken: true })]);
  assert.deepEqual(await seen(bearer(token)), Array(3).fill(['u1', token.split('.')[1], `Bearer ${token}`]));
});

test('rules test an output header as the guard wrote it', async (t) => {
  const rule = jwtRule(issuer, { outputClaimToHeaders: [{ header: 'x-user', claim: 'sub' }] });
  const { ward } = await startWard(t, [rule, allow(when('request.headers[x-user]', 'u1'))]);
  const { port } = await serveHttp(ward);
  const forged = { 'x-user': 'u1' };
  for (const [headers, status] of [
    [bearer(await issuer.sign()), 200],
    [forged, 403],
    [{ ...forged, ...bearer(await issuer.sign({ sub: 'u2' })) }, 403],
  ]) {
    assert.equal((await http1(port, { headers })).status, status);
  }
});

test('a token is found in the query or a cookie, and leaves the query', async (t) => {
  const rule = jwtRule(issuer, { fromParams: ['t'], fromCookies: ['session'] });
  const { ward } = await startWard(t, [rule, allow({ ...WITH_TOKEN, ...paths('/b') })]);
  const { port } = await serveHttp(ward);
  const { send } = http2(t, port);
  const token = await issuer.sign();
  const path = `/a/../b?t=${token}&x=1`;
  for (const { json } of [await http1(port, { path }), await send(path)]) assert.equal(json.url, '/b?x=1');
  assert.equal((await send('/b', { cookie: ['a=1', `session=${token}`] })).status, 200);
  assert.equal((await send('/b', bearer(token))).status, 403);
});

test('a call that waited is judged by the policy that came meanwhile', async (t) => {
  const custom = authorizationPolicy({ action: 'CUSTOM', provider: { name: 'gate' }, rules: [{}] });
  const gate = new EventTarget();
  const provider = async ({ claims }) => {
    queueMicrotask(() => gate.dispatchEvent(new Event('asked')));
    await once(gate, 'open');
    return claims === undefined;
  };
  const before = [custom, jwtRule(issuer), allow(WITH_TOKEN)];
  const { ward, policy } = await startWard(t, before, { providers: { gate: provider } });
  const { port } = await serveHttp(ward);
  const headers = bearer(await issuer.sign());
  for (const [meanwhile, status] of [
    [before, 200],
    [[...before, deny({})], 403],
  ]) {
    const answer = http1(port, { headers });
    await once(gate, 'asked');
    policy.set(meanwhile);
    gate.dispatchEvent(new Event('open'));
    assert.equal((await answer).status, status);
  }
});

test('a key that comes with its private half is a warning', async (t) => {
  const keys = [generateKeyPairSync('ed25519').privateKey.export({ format: 'jwk' })];
  const { heard } = await startWard(t, [jwtRule({ ...issuer, jwks: JSON.stringify({ keys }) }), allow(WITH_TOKEN)]);
  assert.deepEqual(heard.fault, []);
  assert.match(heard.warning.map(({ message }) => message).join(), /key 1 of the JWKS comes with its private key/);
});
