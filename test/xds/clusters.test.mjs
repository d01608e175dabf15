import assert from 'node:assert/strict';
import { test } from 'node:test';
import { CDS, LDS } from '../support/ads-server.mjs';
import { opaque } from '../support/envoy-protos.mjs';
import { joined } from './client.mjs';
import { BATCH, clientTls, FRONT } from './resources.mjs';

const PLAIN = { name: 'raw', typedConfig: opaque('envoy.extensions.transport_sockets.raw_buffer.v3.RawBuffer') };
const mutual = (host, ...ids) => ({ name: `outbound|80||${host}`, transportSocket: clientTls(ids, `sni.${host}`) });
const exactly = (...ids) => ids.map((text) => ({ kind: 'exact', text }));

test('clusters say whether to use mTLS, the SNI, and which servers to accept', async (t) => {
  const transportSocketMatches = [
    { name: 'hbone', match: { tunnel: 'http' }, transportSocket: { name: 'internal_upstream' } },
    { name: 'tlsMode-istio', match: { tlsMode: 'istio' }, transportSocket: clientTls([BATCH], 'sni.b') },
    { name: 'tlsMode-disabled', match: {}, transportSocket: PLAIN },
  ];
  const clusters = [
    mutual('a', FRONT, BATCH),
    { name: 'outbound|81|v1|b', transportSocketMatches },
    { name: 'outbound|82||c', connectTimeout: '10s' },
    { name: 'PassthroughCluster' },
    { name: 'inbound|8080||' },
  ];
  const { client } = await joined(t, {}, { [CDS]: clusters });
  assert.deepEqual(client.updates[0].upstreams, [
    { host: 'a', port: 80, subset: '', mtls: 'always', sni: 'sni.a', acceptedPeers: exactly(FRONT, BATCH) },
    { host: 'b', port: 81, subset: 'v1', mtls: 'auto', sni: 'sni.b', acceptedPeers: exactly(BATCH) },
    { host: 'c', port: 82, subset: '', mtls: 'never', acceptedPeers: [] },
  ]);
});

test('clusters change and go without a program being compiled again', async (t) => {
  const { client, accepts } = await joined(t, {}, { [CDS]: [mutual('a', FRONT), mutual('b', FRONT)] });
  await accepts(CDS, { ...mutual('b', FRONT), connectTimeout: '1s' }, mutual('a', FRONT));
  assert.equal(client.updates.length, 1);
  const { upstreams, programs } = await accepts(CDS, mutual('a', BATCH));
  assert.deepEqual(
    upstreams.map(({ acceptedPeers }) => acceptedPeers),
    [exactly(BATCH)],
  );
  assert.equal(programs[0], client.updates[0].programs[0]);
  assert.deepEqual((await accepts(CDS)).upstreams, []);
});

test('a cluster with roots of its own accepts no server, and holds back no other', async (t) => {
  const { client, accepts } = await joined(t);
  const combinedValidationContext = { validationContextSdsSecretConfig: { name: 'file-root:system' } };
  const outside = {
    name: 'outbound|443||outside',
    transportSocket: clientTls([], 'outside', { combinedValidationContext }),
  };
  const { upstreams } = await accepts(CDS, outside, mutual('a', FRONT));
  assert.deepEqual(
    upstreams.map(({ acceptedPeers }) => acceptedPeers),
    [exactly(''), exactly(FRONT)],
  );
  assert.match(client.warnings.join(), /calls to 1 of the clusters will fail.*outside/);
});

test('the option `clusters` says which to ask for', async (t) => {
  const some = await joined(t, { clusters: ['outbound|80||a'] });
  assert.deepEqual(some.ads.requestsFor(CDS)[0].resourceNames, ['outbound|80||a']);
  const none = await joined(t, { clusters: [] });
  assert.deepEqual(none.ads.requests, none.ads.requestsFor(LDS));
});
