import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { status } from '@grpc/grpc-js';
import { xds } from 'meshward';
import { adsServer, CDS, LDS, RDS } from '../support/ads-server.mjs';
import { encode, typed, typeUrl } from '../support/envoy-protos.mjs';
import { eventually } from '../support/wait.mjs';
import { admitted, follow, joined } from './client.mjs';
import { allow, BATCH, FRONT, inbound, listenerOf, manager, mtlsChain, opaqueFilter } from './resources.mjs';

const LUA = opaqueFilter('lua', 'http.lua.v3.Lua');
const versionOf = ({ responseNonce }) => responseNonce.replace('nonce', 'version');

describe('the ADS stream', { concurrency: 2 }, () => {
  test('introduces a sidecar, and ACKs the first config and an update', async (t) => {
    const { ads, client } = await joined(t);
    assert.deepEqual(admitted(client.updates[0]), [FRONT]);
    const [{ node, ...first }, ack] = await eventually(() => ads.requestsFor(LDS)[1] && ads.requestsFor(LDS));
    assert.deepEqual(first, { typeUrl: typeUrl(LDS) });
    assert.match(node.id, /^sidecar~[\da-f.:]+~[^~]+\.shop~shop\.svc\.cluster\.local$/);
    assert.deepEqual([node.metadata.NAMESPACE, node.metadata.LABELS], ['shop', { app: 'orders' }]);
    assert.deepEqual([ack.versionInfo, ack.errorDetail], [versionOf(ack), undefined]);

    const answer = await ads.push(LDS, inbound([allow(BATCH)]));
    assert.deepEqual([answer.versionInfo, answer.errorDetail], [versionOf(answer), undefined]);
    assert.deepEqual(admitted(client.updates.at(-1)), [BATCH]);
    assert.equal(ads.requestsFor(LDS).length, 3);
    assert.deepEqual(client.errors, []);
  });

  test('NACKs with the last good version and a reason, and takes the next good update', async (t) => {
    const { ads, client, accepts } = await joined(t);
    const good = await ads.push(LDS, inbound([allow(FRONT)]));
    const { versionInfo, errorDetail } = await ads.push(LDS, inbound([LUA, allow(BATCH)]));
    assert.deepEqual([versionInfo, errorDetail.code], [good.versionInfo, status.INVALID_ARGUMENT]);
    assert.match(errorDetail.message, /^listener "virtualInbound": chain 0: the http filter "lua" .* is unknown/);
    const { code, message } = await client.nextError();
    assert.deepEqual([code, message, client.updates.length], ['ERR_POLICY_INVALID', errorDetail.message, 1]);
    assert.deepEqual(admitted(await accepts(LDS, inbound([allow(BATCH)]))), [BATCH]);
  });

  test('NACKs a response that is not a set of listeners', async (t) => {
    const { refuses } = await joined(t);
    const good = inbound([allow(BATCH)]);
    await refuses(/"virtualInbound" twice/, LDS, good, good);
    await refuses(/holds .*Cluster/, LDS, good, { type_url: typeUrl(CDS), value: encode(CDS, { name: 'a' }) });
    await refuses(/malformed/, LDS, encode(LDS, good).subarray(0, -5));
  });

  test('NACKs a snapshot that the subscriber refuses, and offers it again later', async (t) => {
    const ads = await adsServer(t);
    const refusals = [new Error('not now')];
    let taken;
    const update = (snapshot) => {
      if (refusals.length > 0) throw refusals.pop();
      taken = snapshot;
    };
    const context = { workload: {}, certificate() {}, warn() {} };
    const subscription = xds(ads.options).watch(context, { update, error() {} });
    t.after(() => subscription.close());
    assert.equal((await ads.push(LDS, inbound([allow(FRONT)]))).errorDetail.message, 'not now');
    assert.equal((await ads.push(LDS, inbound([allow(FRONT)]))).errorDetail, undefined);
    assert.deepEqual(admitted(taken), [FRONT]);
  });

  test('gives nothing before the first good config, and says what is missing', async (t) => {
    const ads = await adsServer(t, { [LDS]: [{ name: 'virtualOutbound' }] });
    const client = follow(t, xds(ads.options));
    assert.match((await client.nextError()).message, /sent no listener named "virtualInbound"/);
    await ads.push(LDS, inbound([LUA]));
    assert.deepEqual(client.updates, []);
    await ads.push(LDS, inbound([allow(FRONT)]));
    assert.deepEqual(
      client.updates.map((snapshot) => admitted(snapshot)),
      [[FRONT]],
    );
  });

  test('follows the deletion of a policy, and keeps a listener that is deleted', async (t) => {
    const { client, accepts } = await joined(t);
    assert.deepEqual(admitted(await accepts(LDS)), [FRONT]);
    assert.match((await client.nextError()).message, /no longer sends the listener "virtualInbound"/);
    assert.deepEqual(admitted(await accepts(LDS, inbound([]))), [FRONT, BATCH]);
    assert.deepEqual(client.warnings, ['a filter chain has no rules, so it allows every call']);
  });

  test('takes a resource in an envelope, and ignores other listeners and types', async (t) => {
    const { ads, accepts } = await joined(t);
    const envelope = 'envoy.service.discovery.v3.Resource';
    const value = encode(envelope, { name: 'virtualInbound', resource: typed(LDS, inbound([allow(BATCH)])) });
    ads.send(RDS, [{ name: 'unasked' }]);
    const outbound = { ...inbound([LUA]), name: '0.0.0.0_80' };
    assert.deepEqual(admitted(await accepts(LDS, outbound, { type_url: typeUrl(envelope), value })), [BATCH]);
    assert.deepEqual(ads.requestsFor(RDS), []);
  });

  test('compiles only what an update changes', async (t) => {
    const { client, accepts } = await joined(t);
    const [first] = client.updates;
    await accepts(LDS, inbound([allow(FRONT)]));
    await accepts(LDS, inbound([allow(FRONT)], { statPrefix: 'other', streamIdleTimeout: '5s' }));
    assert.equal(client.updates.length, 1);
    const chains = [mtlsChain([manager([allow(FRONT)])]), mtlsChain([manager([allow(BATCH)])], { destinationPort: 1 })];
    const { programs } = await accepts(LDS, listenerOf(chains));
    assert.equal(programs.length, 2);
    assert.equal(programs[0].bytecode, first.programs[0].bytecode);
  });

  test('applies a burst of updates in order', async (t) => {
    const { ads, client } = await joined(t);
    const nonces = Array.from({ length: 20 }, (_, n) => ads.send(LDS, [inbound([allow(n % 2 ? BATCH : FRONT + n)])]));
    await ads.answerTo(nonces.at(-1));
    assert.deepEqual(
      ads
        .requestsFor(LDS)
        .slice(-20)
        .map(({ responseNonce }) => responseNonce),
      nonces,
    );
    assert.deepEqual(admitted(client.updates.at(-1)), [BATCH]);
  });

  for (const [what, interrupt] of Object.entries({
    'the stream ends': (ads) => ads.calls[0].end(),
    'the stream fails': (ads) => ads.calls[0].emit('error', { code: status.RESOURCE_EXHAUSTED, details: 'slow down' }),
    'a response cannot be read': (ads) => ads.calls[0].write(Buffer.of(0x12, 0x7f)),
    async 'the server restarts'(ads, client) {
      ads.server.stop();
      await client.nextError(({ message }) => message.includes('ECONNREFUSED'));
      await ads.server.start();
    },
  })) {
    test(`keeps the last config when ${what}, and resumes with its version and no nonce`, async (t) => {
      const { ads, client } = await joined(t);
      const { versionInfo } = await ads.push(LDS, inbound([allow(FRONT)]));
      const before = ads.requestsFor(LDS).length;
      ads.resources[LDS] = [inbound([allow(BATCH)])];
      await interrupt(ads, client);
      assert.deepEqual(admitted(await client.next()), [BATCH]);
      const again = ads.requestsFor(LDS)[before];
      assert.deepEqual([again.versionInfo, again.responseNonce], [versionInfo, undefined]);
      assert.ok(again.node.id);
      assert.equal(client.errors[0].code, 'ERR_SOURCE_UNAVAILABLE');
    });
  }

  test('says when a fault is over, though the config is as before', async (t) => {
    const ads = await adsServer(t, { [LDS]: [inbound([allow(FRONT)])] });
    let state;
    const subscriber = { update() {}, error: () => (state = 'faulty'), recovered: () => (state = 'sound') };
    const subscription = xds(ads.options).watch({ workload: {}, certificate() {}, warn() {} }, subscriber);
    t.after(() => subscription.close());
    await ads.push(LDS, inbound([LUA]));
    await ads.push(CDS);
    assert.equal(state, 'faulty');
    await ads.push(LDS, inbound([allow(FRONT)]));
    assert.equal(state, 'sound');
    state = 'unknown';
    ads.calls[0].end();
    await eventually(() => state === 'sound');
  });

  test('takes a reply of 20 MB', async (t) => {
    const { accepts } = await joined(t);
    const outbound = Array.from({ length: 2000 }, (_, n) =>
      encode(LDS, { name: `l${n}`, statPrefix: 'x'.repeat(10_500) }),
    );
    assert.ok(Buffer.concat(outbound).length > 20 * 2 ** 20);
    assert.deepEqual(admitted(await accepts(LDS, ...outbound, inbound([allow(BATCH)]))), [BATCH]);
  });

  test('ends when closed, even in the middle of an update', async (t) => {
    const { ads, client } = await joined(t);
    ads.send(LDS, [inbound([allow(BATCH)])]);
    await client.subscription.close();
    await eventually(() => ads.calls[0].cancelled);
    assert.deepEqual([client.updates.length, client.errors], [1, []]);
  });
});
