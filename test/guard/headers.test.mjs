import assert from 'node:assert/strict';
import { X509Certificate } from 'node:crypto';
import { test } from 'node:test';
import { dial, exchange, grpcClient, http1, http2 } from '../support/callers.mjs';
import { allow, deny, front, idOf, serveGrpc, serveHttp, startWard, stranger, when } from '../support/ward.mjs';

const header = (name, ...values) => when(`request.headers[${name}]`, ...values);
const XFCC = 'x-forwarded-client-cert';

async function sendLines(port, ...lines) {
  const text = await exchange(dial(port), ['GET / HTTP/1.0', 'host: a', ...lines, '', ''].join('\r\n'));
  const status = Number(text.slice(9, 12));
  return { status, json: status === 200 ? JSON.parse(text.split('\r\n\r\n')[1]) : undefined };
}

test('a DENY rule sees every value of a header, however it is sent', async (t) => {
  const { ward } = await startWard(t, [deny(header('x-role', 'admin'), header('from', '*admin'))]);
  const { port } = await serveHttp(ward);
  for (const [lines, status] of [
    [['x-role: user'], 200],
    [['X-ROLE:  admin '], 403],
    [['x-role: user', 'x-role: admin'], 403],
    // Node keeps only the first of these.
    [['from: user', 'from: admin'], 403],
    [[...Array(2100).fill('a: b'), 'x-role: admin'], 403],
  ]) {
    assert.equal((await sendLines(port, ...lines)).status, status, String(lines.at(-1)));
  }
  assert.equal((await http2(t, port).send('/', { 'x-role': ['user', 'admin'] })).status, 403);
});

test('a header may have any name', async (t) => {
  const names = ['get', 'constructor', '__proto__', 'then'];
  const providers = { unused: () => true };
  const { ward } = await startWard(t, [deny(...names.map((name) => header(name, 'bad')))], { providers });
  const { port } = await serveHttp(ward);
  const { send } = http2(t, port);
  for (const name of names) {
    for (const [value, status] of Object.entries({ good: 200, bad: 403 })) {
      assert.equal((await sendLines(port, `${name}: ${value}`)).status, status, name);
      assert.equal((await send('/', { [name]: value })).status, status, name);
    }
  }
});

test('the handler sees the value that a rule matched', async (t) => {
  const { ward } = await startWard(t, [allow(header('from', '*user'))]);
  const { json } = await sendLines((await serveHttp(ward)).port, 'from: admin', 'from: user');
  assert.equal(json.headers.from, 'admin, user');
});

test('a header that `connection` names is gone for rules and handler alike', async (t) => {
  const { ward } = await startWard(t, [deny(header('x-role', 'admin'))]);
  const { json } = await sendLines((await serveHttp(ward)).port, 'connection: x-role', 'X-Role: admin');
  assert.doesNotMatch(JSON.stringify(json), /admin/);
});

test("HTTP/2's cookie crumbs are one header", async (t) => {
  const { ward } = await startWard(t, [allow(header('cookie', 'a=1; b=2'))]);
  const { send } = http2(t, (await serveHttp(ward)).port);
  assert.equal((await send('/', { cookie: ['a=1', 'b=2'] })).status, 200);
  assert.equal((await send('/', { cookie: ['a=1; b=2', 'c=3'] })).status, 403);
});

test('on HTTP/2, a cookie with only empty crumbs is absent', async (t) => {
  const { ward } = await startWard(t, [allow(header('cookie', '*'))]);
  const { port } = await serveHttp(ward);
  const { send } = http2(t, port);
  for (const cookie of ['', ['', '']]) assert.equal((await send('/', { cookie })).status, 403);
  assert.equal((await send('/', { cookie: ['', 'a=1'] })).status, 200);
  assert.equal((await http1(port, { headers: { cookie: '' } })).status, 200);
});

test('rules see the headers that a sidecar adds, and not those that it removes', async (t) => {
  const { ward, policy } = await startWard(t, [allow({})]);
  const { port } = await serveHttp(ward);
  for (const [rule, request, status] of [
    [header('x-forwarded-proto', 'https'), { svid: front }, 200],
    [header('x-forwarded-proto', 'https'), {}, 403],
    [header('x-request-id', '*'), {}, 200],
    [header('x-envoy-internal', '*'), { headers: { 'x-envoy-internal': 'true' } }, 403],
    [header('keep-alive', '*'), { headers: { 'keep-alive': 'timeout=1' } }, 403],
    [header(XFCC, '*'), { headers: { [XFCC]: 'URI=forged' } }, 403],
    [header(XFCC, `*URI=${front.spiffeId}`), { svid: front }, 200],
  ]) {
    policy.set([allow(rule)]);
    assert.equal((await http1(port, request)).status, status, JSON.stringify(rule));
  }
});

test('x-forwarded-client-cert describes the peer, and only a trusted proxy can add to it', async (t) => {
  const { ward } = await startWard(t, [allow({})], { trustedProxies: [stranger.spiffeId] });
  const [http, grpc] = [await serveHttp(ward), await serveGrpc(ward)];
  const describe = ({ cert, spiffeId }) => {
    const hash = new X509Certificate(cert).fingerprint256.replaceAll(':', '').toLowerCase();
    return `By=${idOf('orders')};Hash=${hash};Subject="";URI=${spiffeId}`;
  };
  const headers = { [XFCC]: 'URI=earlier' };
  for (const [svid, expected] of [
    [undefined, undefined],
    [front, describe(front)],
    [stranger, `URI=earlier,${describe(stranger)}`],
  ]) {
    for (const { json } of [
      await http1(http.port, { svid, headers }),
      await http2(t, http.port, svid).send('/', headers),
    ]) {
      assert.equal(json.headers[XFCC], expected);
      assert.ok(!json.rawHeaders.includes('URI=earlier'));
    }
    assert.equal((await grpcClient(t, grpc.port, svid).call('unary', headers)).reply.metadata[XFCC], expected);
  }
});

for (const [trustedProxies, believed] of [
  [undefined, [front, stranger]],
  [[], []],
  [[front.spiffeId], [front]],
  [['127.0.0.0/8'], [undefined, front, stranger]],
  [['10.0.0.1'], []],
]) {
  test(`x-forwarded-for with trustedProxies ${JSON.stringify(trustedProxies)}`, async (t) => {
    const { ward } = await startWard(t, [allow(when('remote.ip', '203.0.113.0/24'))], { trustedProxies });
    const { port } = await serveHttp(ward);
    for (const svid of [undefined, front, stranger]) {
      const send = (list) => http1(port, { svid, headers: { 'x-forwarded-for': list } });
      const { status, json } = await send('192.0.2.1, 203.0.113.9');
      assert.equal(json?.caller.remoteIp ?? status, believed.includes(svid) ? '203.0.113.9' : 403);
      for (const list of ['203.0.113.9, 192.0.2.1', '203.0.113.9, junk']) assert.equal((await send(list)).status, 403);
    }
  });
}
