// Envoy as the sidecar at the other end: a caller's, in front of our servers, and a server's, in front of our clients.
import assert from 'node:assert/strict';
import { createServer } from 'node:http2';
import { test } from 'node:test';
import { CALLERS } from '../../client/peers.mjs';
import { ECHO, grpcClient, http1 } from '../../support/callers.mjs';
import { authority } from '../../support/pki.mjs';
import { serve } from '../../support/serve.mjs';
import { makeIssuer } from '../../support/tokens.mjs';
import {
  allow,
  from,
  front,
  idOf,
  jwtRule,
  mesh,
  mtlsMode,
  serveGrpc,
  serveHttp,
  startWard,
  stranger,
  when,
} from '../../support/ward.mjs';
import { clientTls, cluster, httpListener } from './config.mjs';
import { startEnvoy } from './launch.mjs';
import { admitting } from './rows.mjs';

const ORDERS = idOf('orders');
const SNI = 'outbound_.8080_._.orders.shop.svc.cluster.local';
const DENIED = 'RBAC: access denied';

/** What a sidecar offers for each protocol that a Service can declare. */
const ALPN = {
  http2: ['istio-h2', 'istio', 'h2'],
  http1: ['istio-http/1.1', 'istio', 'http/1.1'],
  tcp: ['istio-peer-exchange', 'istio'],
};

test("Envoy as a caller's sidecar", async (t) => {
  const issuer = await makeIssuer();
  const policies = [mtlsMode('STRICT'), jwtRule(issuer), allow({ ...from('front'), ...when('connection.sni', SNI) })];
  const { ward, identity } = await startWard(t, policies);
  const [grpc, http] = [await serveGrpc(ward), await serveHttp(ward)];
  const untrusted = { ...authority().issue(idOf('front')), roots: mesh.roots };
  const routes = Object.entries({
    grpc: {},
    grpcAsTcp: { alpn: ALPN.tcp },
    grpcWithRsa: { svid: mesh.intermediate().issue(idOf('front'), { keyType: 'rsa' }) },
    stranger: { svid: stranger },
    untrusted: { svid: untrusted },
    plaintext: { svid: null },
    wrongServer: { serverId: idOf('billing') },
    afterRotation: {},
    http2: { port: http.port },
    http1: { port: http.port, http2: false, alpn: ALPN.http1 },
    http1AsTcp: { port: http.port, http2: false, alpn: ALPN.tcp },
    httpStranger: { port: http.port, http2: false, alpn: ALPN.http1, svid: stranger },
  });
  const envoy = await startEnvoy({
    listeners: routes.map(([name]) => httpListener(name, { to: name })),
    clusters: routes.map(([name, { port = grpc.port, svid = front, serverId = ORDERS, alpn = ALPN.http2, http2 }]) =>
      cluster(name, port, { http2, transport: svid ? clientTls(svid, { serverId, alpn, sni: SNI }) : undefined }),
    ),
  });
  t.after(envoy.stop);
  const call = (route, ...args) => grpcClient(t, envoy.ports[route]).call(...args);

  for (const route of ['grpc', 'grpcAsTcp', 'grpcWithRsa']) {
    await t.test(`${route}: each type of call arrives with the sidecar's identity`, async () => {
      for (const method of Object.keys(ECHO)) {
        const { code, reply } = await call(route, method);
        assert.deepEqual([code, reply?.caller.principal], [0, front.spiffeId], method);
      }
    });
  }

  for (const route of ['http2', 'http1', 'http1AsTcp']) {
    await t.test(`${route}: the handler gets the body, the identity and the claims`, async () => {
      const headers = { authorization: `Bearer ${await issuer.sign()}` };
      const { json } = await http1(envoy.ports[route], { method: 'POST', path: '/a', body: 'hello', headers });
      const { principal, claims } = json.caller;
      assert.deepEqual([json.url, json.body, principal, claims.sub], ['/a', 'hello', front.spiffeId, 'u1']);
    });
  }

  await t.test('refusals come back through it, and reach no handler', async () => {
    const before = [grpc.reached.length, http.reached.length];
    const told = ({ code, details }) => [code, details];
    assert.deepEqual(told(await call('stranger')), [7, DENIED]);
    const authorization = `Bearer ${await issuer.sign({ exp: 1 })}`;
    assert.deepEqual(told(await call('grpc', 'unary', { authorization })), [16, 'Jwt is expired']);
    const { status, text } = await http1(envoy.ports.httpStranger);
    assert.deepEqual([status, text], [403, DENIED]);
    for (const route of ['untrusted', 'plaintext', 'wrongServer']) assert.equal((await call(route)).code, 14, route);
    assert.deepEqual([grpc.reached.length, http.reached.length], before);
  });

  await t.test('old and new connections are served once our certificate has rotated', async () => {
    identity.set(mesh.issue(ORDERS));
    for (const route of ['grpc', 'afterRotation']) assert.equal((await call(route)).code, 0, route);
  });
});

test("Envoy as a server's sidecar", async (t) => {
  const callers = [];
  const application = createServer(({ headers }, response) => {
    callers.push(/URI=([^;]*)/.exec(headers['x-forwarded-client-cert'])[1]);
    if (headers['content-type'] !== 'application/grpc') return response.end('ok');
    response.addTrailers({ 'grpc-status': '0' });
    response.writeHead(200, { 'content-type': 'application/grpc' }).end('\0\0\0\0\x02ok');
  });
  const filters = [admitting({ authenticated: { principal_name: { exact: front.spiffeId } } })];
  const svids = { orders: mesh.issue(ORDERS), untrusted: { ...authority().issue(ORDERS), roots: mesh.roots } };
  const envoy = await startEnvoy({
    listeners: Object.entries(svids).map(([name, svid]) => httpListener(name, { svid, filters, to: 'application' })),
    clusters: [cluster('application', await serve(t, application))],
  });
  t.after(envoy.stop);

  for (const [kind, call] of Object.entries(CALLERS)) {
    await t.test(kind, async (t) => {
      const attempt = async (svid, listener, serverId) => {
        const { ward } = await startWard(t, [mtlsMode('STRICT')], { svid });
        return call(t, ward, envoy.ports[listener], { serverId }).catch((error) => error.details ?? error.message);
      };
      callers.length = 0;
      assert.equal(await attempt(front, 'orders', ORDERS), 'ok');
      assert.equal(await attempt(stranger, 'orders', ORDERS), DENIED);
      assert.match(await attempt(front, 'orders', idOf('billing')), /sa\/orders/);
      assert.match(await attempt(front, 'untrusted', ORDERS), /certificate/);
      assert.deepEqual(callers, [front.spiffeId]);
    });
  }
});
