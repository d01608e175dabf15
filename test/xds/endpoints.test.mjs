import assert from 'node:assert/strict';
import { test } from 'node:test';
import { xds } from 'meshward';
import { CALLERS, ca, FRONT, ORDERS, startPlaintextServer, startServer } from '../client/peers.mjs';
import { adsServer, CDS, LDS } from '../support/ads-server.mjs';
import { opaque } from '../support/envoy-protos.mjs';
import { startWard } from '../support/ward.mjs';
import { joined } from './client.mjs';
import { allow, clientTls, inbound } from './resources.mjs';

const EDS = 'envoy.config.endpoint.v3.ClusterLoadAssignment';
const PLAIN = { name: 'raw', typedConfig: opaque('envoy.extensions.transport_sockets.raw_buffer.v3.RawBuffer') };
const MTLS = { tlsMode: 'istio' };
const nameOf = (host) => `outbound|80||${host}`;

const auto = (host, more = { type: 'EDS', edsClusterConfig: { edsConfig: { ads: {} } } }) => ({
  name: nameOf(host),
  transportSocketMatches: [
    { name: 'tlsMode-istio', match: MTLS, transportSocket: clientTls([ORDERS], `sni.${host}`) },
    { name: 'tlsMode-disabled', match: {}, transportSocket: PLAIN },
  ],
  ...more,
});

/** Each endpoint is its port on loopback, and what it holds for the cluster's matches. */
function assignment(host, ...endpoints) {
  const lbEndpoints = endpoints.map(([portValue, match]) => ({
    endpoint: { address: { socketAddress: { address: '127.0.0.1', portValue } } },
    metadata: { filterMetadata: match ? { 'envoy.transport_socket_match': match } : {} },
  }));
  return { clusterName: nameOf(host), endpoints: [{ lbEndpoints }] };
}

const plaintextIn = ({ upstreams }) => upstreams.map(({ plaintextEndpoints }) => plaintextEndpoints);

test('the first snapshot says which endpoints of each auto-mTLS cluster take plaintext', async (t) => {
  const always = auto('always');
  always.transportSocketMatches = [{ ...always.transportSocketMatches[0], match: {} }];
  const inline = auto('inline', { type: 'STRICT_DNS', loadAssignment: assignment('inline', [1]) });
  const clusters = [...['disabled', 'mesh', 'mixed', 'empty', 'ambient'].map((host) => auto(host)), always, inline];
  const endpoints = [
    assignment('disabled', [1], [2]),
    assignment('mesh', [1, MTLS]),
    assignment('mixed', [1, MTLS], [2, { tlsMode: 'disabled' }]),
    assignment('empty'),
    assignment('ambient', [1, { tunnel: 'http' }]),
    assignment('always', [1]),
  ];
  const { ads, client } = await joined(t, {}, { [CDS]: clusters, [EDS]: endpoints });
  assert.deepEqual(plaintextIn(client.updates[0]), [
    'all',
    undefined,
    ['127.0.0.1:2'],
    undefined,
    undefined,
    undefined,
    'all',
  ]);
  assert.deepEqual(
    ads.requestsFor(EDS)[0].resourceNames,
    ['ambient', 'disabled', 'empty', 'mesh', 'mixed'].map(nameOf),
  );
});

test('only a change of mode gives a new snapshot, and a cluster that goes takes its endpoints along', async (t) => {
  const resources = { [CDS]: [auto('a'), auto('b')], [EDS]: [assignment('a', [1]), assignment('b', [1])] };
  const { client, accepts, refuses } = await joined(t, {}, resources);
  await accepts(EDS, assignment('a', [2], [3]));
  await accepts(EDS, assignment('b'));
  assert.equal(client.updates.length, 1);
  assert.deepEqual(plaintextIn(await accepts(EDS, assignment('a', [2, MTLS]))), [undefined, 'all']);
  await refuses(/endpoints of .*b/, EDS, Buffer.from(`\n\x0e${nameOf('b')}\x10\x01`));
  await accepts(EDS, assignment('a', [2, MTLS]));
  await accepts(CDS, auto('a'));
  assert.deepEqual(plaintextIn(await accepts(CDS, auto('a'), auto('b'))), [undefined, undefined]);
});

test('a server that sends no endpoints holds no policy back, and its services get mTLS', async (t) => {
  const { client } = await joined(t, {}, { [CDS]: [auto('a')] });
  assert.deepEqual(plaintextIn(client.updates[0]), [undefined]);
  assert.deepEqual(client.errors, []);
});

for (const [kind, call] of Object.entries(CALLERS)) {
  test(`${kind} sends plaintext only to an endpoint that the mesh marks so, and that takes no mTLS`, async (t) => {
    const [plain, secure] = [await startPlaintextServer(t, kind), await startServer(t)];
    const resources = { [LDS]: [inbound([allow(FRONT)])], [CDS]: [auto('a')], [EDS]: [assignment('a', [plain.port])] };
    const ads = await adsServer(t, resources);
    const { ward, heard } = await startWard(t, undefined, { svid: ca.issue(FRONT), policy: xds(ads.options) });
    const reaches = ({ port }, more) => call(t, ward, port, { service: 'a:80', ...more }).then(Boolean, () => false);
    const mayBePlain = kind !== 'httpsAgent';

    // A pod without the tlsMode label looks the same to istiod, and may be STRICT.
    assert.deepEqual([await reaches(secure), heard.warning], [true, []]);
    const impostor = await startServer(t, ca.issue(FRONT));
    assert.deepEqual([await reaches(impostor), heard.warning], [false, []]);
    assert.deepEqual([await reaches(plain), await reaches(plain)], [mayBePlain, mayBePlain]);
    assert.equal(
      heard.warning.filter(({ message }) => /a:80 go in plaintext/.test(message)).length,
      Number(mayBePlain),
    );
    assert.deepEqual(
      [await reaches(plain, { serverId: ORDERS }), await reaches(secure, { serverId: ORDERS })],
      [false, true],
    );

    await ads.push(EDS, assignment('a', [plain.port], [secure.port, MTLS]));
    assert.deepEqual([await reaches(plain), await reaches(secure)], [mayBePlain, true]);

    const before = plain.calls.length;
    await ads.push(EDS, assignment('a', [plain.port, MTLS]));
    assert.deepEqual([await reaches(plain), plain.calls.length], [false, before]);
  });
}
