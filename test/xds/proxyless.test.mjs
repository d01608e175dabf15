import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { xds } from 'meshward';
import { mtlsModeAt } from '#dist/sources/select-chain';
import { defaultPolicySource } from '#dist/sources/xds/default-source';
import { adsServer, LDS } from '../support/ads-server.mjs';
import { unixAddress } from '../support/grpc-server.mjs';
import { scratchFolder } from '../support/scratch.mjs';
import { fileOf } from '../support/watching.mjs';
import { admitted, decide, follow } from './client.mjs';
import { allow, BATCH, bootstrapFor, FRONT, manager, path, rbac, serverTls } from './resources.mjs';

const PORT = { ip: '0.0.0.0', port: 8080 };

function listener(address, filters, transportSocket = serverTls({})) {
  return { name: `inbound/${address}`, filterChains: [{ transportSocket, filters: [manager(filters)] }] };
}

async function proxyless(t, listeners, server, context) {
  const ads = await adsServer(t, { [LDS]: listeners }, { address: unixAddress() });
  const client = follow(t, xds({ bootstrap: fileOf(bootstrapFor(ads.server.address, server)) }), context);
  assert.deepEqual((await client.next()).chains, []);
  return { ads, client, cover: (address) => client.subscription.cover(address).then(() => client.updates.at(-1)) };
}

describe('the proxyless shape', { concurrency: 2 }, () => {
  test('asks for each address by name, and serves no other', async (t) => {
    const listeners = [listener('0.0.0.0:8080', [allow(FRONT)]), listener('[::1]:8081', [], null)];
    const { ads, cover } = await proxyless(t, listeners);
    const second = { ip: '::1', port: 8081 };
    const first = await cover(PORT);
    assert.deepEqual(
      [admitted(first), mtlsModeAt(first, PORT), mtlsModeAt(first, second)],
      [[FRONT], 'STRICT', undefined],
    );
    const both = await cover(second);
    assert.deepEqual([mtlsModeAt(both, second), mtlsModeAt(both, { ip: '::2', port: 8081 })], ['DISABLE', undefined]);
    const { node, resourceNames } = ads.requestsFor(LDS).at(-1);
    assert.deepEqual(resourceNames, ['inbound/0.0.0.0:8080', 'inbound/[::1]:8081']);
    assert.deepEqual(
      [node.id, node.metadata],
      ['sidecar~10.0.1.2~orders.shop~shop.svc.cluster.local', { GENERATOR: 'grpc' }],
    );
  });

  test('an address without a listener waits, says why, and does not fall to another', async (t) => {
    const { ads, client, cover } = await proxyless(t, [listener('0.0.0.0:8080', [allow(FRONT)])]);
    await cover(PORT);
    const waiting = assert.rejects(cover({ ip: '10.0.1.2', port: 8080 }), { code: 'ERR_CLOSED' });
    assert.match((await client.nextError()).message, /no listener named "inbound\/10.0.1.2:8080"; istiod has one only/);
    await ads.push(LDS, listener('0.0.0.0:8080', [allow(BATCH)]));
    assert.deepEqual(admitted(client.updates.at(-1)), []);
    await client.subscription.close();
    await waiting;
  });

  for (const [features, callers] of [
    [[], [FRONT]],
    [['fail_on_data_errors'], []],
  ]) {
    test(`with server_features [${features}], a deleted listener admits ${callers.length}`, async (t) => {
      const { ads, client, cover } = await proxyless(t, [listener('0.0.0.0:8080', [allow(FRONT)])], {
        server_features: features,
      });
      await cover(PORT);
      await ads.push(LDS);
      assert.deepEqual(admitted(client.updates.at(-1)), callers);
    });
  }

  for (const [pathNormalization, allowed] of [
    [undefined, false],
    ['NONE', true],
  ]) {
    test(`paths are normalised as the workload says: ${pathNormalization ?? 'BASE by default'}`, async (t) => {
      const listeners = [listener('0.0.0.0:8080', [rbac({ action: 'DENY', to: path('/admin') })])];
      const { cover } = await proxyless(t, listeners, {}, { workload: { pathNormalization } });
      assert.equal(decide(await cover(PORT), { path: '/x/../admin' }).allowed, allowed);
    });
  }

  test('is the default under GRPC_XDS_BOOTSTRAP, even before the agent has written the file', async (t) => {
    const ads = await adsServer(t, { [LDS]: [listener('0.0.0.0:8080', [allow(FRONT)])] });
    const file = join(scratchFolder(), 'grpc-bootstrap.json');
    const client = follow(t, defaultPolicySource({ GRPC_XDS_BOOTSTRAP: file }));
    assert.equal((await client.nextError()).code, 'ERR_SOURCE_UNAVAILABLE');
    writeFileSync(file, bootstrapFor(ads.server.address));
    await client.next();
    await client.subscription.cover(PORT);
    assert.deepEqual(admitted(client.updates.at(-1)), [FRONT]);
  });
});
