import assert from 'node:assert/strict';
import { test } from 'node:test';
import { eventually } from '../support/wait.mjs';
import { allow, from, front, idOf, mesh, mtlsMode, serveHttp, startWard, stranger } from '../support/ward.mjs';
import { CALLERS, ca, FRONT, ORDERS, startServer } from './peers.mjs';

for (const kind of ['httpsAgent', 'httpAgent', 'http2Options']) {
  test(`a ward's ${kind} is let in by another ward, as whoever it is now`, async (t) => {
    const { port } = await serveHttp((await startWard(t, [mtlsMode('STRICT'), allow(from('front'))])).ward);
    const { ward, identity } = await startWard(t, [allow({})], { svid: front });
    const call = () => CALLERS[kind](t, ward, port, { serverId: idOf('orders') });
    assert.equal(JSON.parse(await call()).caller.principal, front.spiffeId);
    identity.set(stranger);
    assert.equal(await call(), 'RBAC: access denied');
  });
}

test("a ward ends its gRPC channel when the server's root is removed", async (t) => {
  const { port, open } = await startServer(t);
  const { ward, identity } = await startWard(t, [allow({})], { svid: ca.issue(FRONT) });
  assert.equal(await CALLERS.grpcCredentials(t, ward, port, { serverId: ORDERS }), 'ok');
  identity.set(mesh.issue(FRONT));
  await eventually(() => open.size === 0);
});
