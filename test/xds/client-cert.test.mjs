// What a listener says of x-forwarded-client-cert.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { xds } from 'meshward';
import { adsServer, LDS } from '../support/ads-server.mjs';
import { startPlane } from '../support/control-plane.mjs';
import { encode, upstream } from '../support/envoy-protos.mjs';
import { captured } from '../support/example-mesh.mjs';
import { fileOf } from '../support/watching.mjs';
import { follow, joined } from './client.mjs';
import { guarded, guardedBy, ORDERS } from './guarded.mjs';
import { bootstrapFor, FRONT, header, inbound, listenerOf, mtlsChain, rbac } from './resources.mjs';

const XFCC = 'x-forwarded-client-cert';
const FORGED = 'URI=spiffe://cluster.local/ns/ops/sa/admin';
const headers = { [XFCC]: FORGED };
const OURS = `By=${ORDERS};Hash=*`;
const seenIn = ({ json }) => json.headers[XFCC]?.replace(/Hash=\w+/, 'Hash=*');

test('the handler sees what each mode leaves, and with no mode it sees nothing', async (t) => {
  const { ads, call } = await guarded(t, { [LDS]: [inbound([])] });
  for (const [forwardClientCertDetails, setCurrentClientCertDetails, expected] of [
    [null, null, undefined],
    ['SANITIZE', { uri: true }, undefined],
    ['FORWARD_ONLY', { uri: true }, FORGED],
    ['ALWAYS_FORWARD_ONLY', null, FORGED],
    ['APPEND_FORWARD', null, `${FORGED},${OURS}`],
    ['SANITIZE_SET', { uri: true, subject: false }, `${OURS};URI=${FRONT}`],
    ['SANITIZE_SET', { subject: true }, `${OURS};Subject=""`],
  ]) {
    await ads.push(LDS, inbound([], { forwardClientCertDetails, setCurrentClientCertDetails }));
    assert.equal(seenIn(await call({ headers })), expected, forwardClientCertDetails);
  }
});

test("under SANITIZE_SET a peer's own header passes no rule", async (t) => {
  const onlyAdmin = [rbac({ to: header(XFCC, FORGED) })];
  const { ads, call } = await guarded(t, { [LDS]: [inbound(onlyAdmin, { forwardClientCertDetails: 'FORWARD_ONLY' })] });
  assert.equal((await call({ headers })).status, 200);
  await ads.push(LDS, inbound(onlyAdmin, { forwardClientCertDetails: 'SANITIZE_SET' }));
  assert.equal((await call({ headers })).status, 403);
});

test("istiod's default appends the subject, URI and DNS names", async (t) => {
  const { client } = await joined(t, {}, { [LDS]: captured('orders.sidecar') });
  const modes = client.updates[0].chains.flatMap((chain) => (chain.tcpOnly === false ? [chain.forwardClientCert] : []));
  assert.ok(modes.length > 0);
  for (const mode of modes) assert.deepEqual(mode, { mode: 'APPEND_FORWARD', details: ['subject', 'uri', 'dns'] });
});

test('our control plane and the proxyless shape state no mode, and get that of policy files', async (t) => {
  const plane = await startPlane(t);
  const { call, heard } = await guardedBy(t, xds(plane.client('orders')), { workload: { namespace: 'shop' } });
  assert.equal(seenIn(await call({ path: '/a', headers })), `${FORGED},${OURS};Subject="";URI=${FRONT}`);
  assert.deepEqual(heard, { fault: [], warning: [] });

  const ads = await adsServer(t, { [LDS]: [{ ...inbound([]), name: 'inbound/10.0.1.2:80' }] });
  const client = follow(t, xds({ bootstrap: fileOf(bootstrapFor(ads.server.address)) }));
  await client.subscription.cover({ ip: '10.0.1.2', port: 80 });
  const [{ serves, forwardClientCert }] = client.updates.at(-1).chains;
  assert.deepEqual([serves, forwardClientCert], ['mtls', undefined]);
});

test('a mode that is unknown, chosen by a matcher, or in another format is NACKed', async (t) => {
  const { refuses } = await joined(t);
  const type_url = inbound([]).filterChains[0].filters[0].typedConfig['@type'];
  for (const [bytes, reason] of [
    [[0x80, 0x01, 9], /forwardClientCertDetails/],
    [[0xe2, 0x03, 0], /forwardClientCertMatcher/],
    [[0x8a, 0x01, 2, 0x38, 1], /field 7 of .*SetCurrentClientCertDetails/],
  ]) {
    // The definitions that npm has lack these, so the connection manager is given as bytes.
    const type = upstream.lookupType(LDS);
    const listener = type.decode(encode(LDS, listenerOf([mtlsChain([{ name: 'manager' }])])));
    listener.filterChains[0].filters[0].typedConfig = { type_url, value: Buffer.from(bytes) };
    await refuses(reason, LDS, type.encode(listener).finish());
  }
});
