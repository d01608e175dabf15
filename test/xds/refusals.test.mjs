// An update that was NACKed, for as long as it stands.
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { CDS, LDS } from '../support/ads-server.mjs';
import { eventually } from '../support/wait.mjs';
import { admitted, joined } from './client.mjs';
import { guarded } from './guarded.mjs';
import { allow, BATCH, clientTls, FRONT, filter, inbound, opaqueFilter, route, routeTable } from './resources.mjs';

const GOOD = inbound([allow(FRONT)]);
const LUA = opaqueFilter('lua', 'http.lua.v3.Lua');
const plugin = (name) => ({ name: `extensions.istio.io/wasmplugin/${name}`, configDiscovery: { typeUrls: ['wasm'] } });

describe('a refused update', { concurrency: 2 }, () => {
  test('stays in status() through updates of other types, new streams and an outage', async (t) => {
    const { ads, ward, heard } = await guarded(t, { [LDS]: [GOOD] });
    const status = () => ward.status().policy;
    await ads.push(LDS, inbound([LUA]));
    let age = 0;
    const assertStands = (code = 'ERR_POLICY_INVALID') => {
      assert.deepEqual([status().error?.code, /"lua"/.test(status().error?.message)], [code, true]);
      assert.ok(status().refusedUpdateAgeMs >= age);
      age = status().refusedUpdateAgeMs;
    };

    await ads.push(CDS, { name: 'outbound|80||a', transportSocket: clientTls([BATCH], 'a') });
    assert.equal(status().revision, 2);
    assertStands();
    await ads.push(CDS, Buffer.of(0x0a, 9));
    await ads.push(CDS, { name: 'outbound|80||b' });
    assertStands();

    const refused = ads.resources[LDS];
    ads.resources[LDS] = undefined;
    const faults = heard.fault.length;
    ads.server.stop();
    await eventually(() => heard.fault.length > faults);
    assertStands('ERR_SOURCE_UNAVAILABLE');
    const asked = ads.requestsFor(LDS).length;
    await ads.server.start();
    await eventually(() => status().error?.code !== 'ERR_SOURCE_UNAVAILABLE');
    assertStands();
    // With our version in the request, a server that had gone back to it would stay silent.
    assert.equal(ads.requestsFor(LDS)[asked].versionInfo, undefined);
    await ads.push(LDS, ...refused);
    assertStands();

    await ads.push(LDS, GOOD);
    assert.deepEqual([status().error, status().refusedUpdateAgeMs], [undefined, undefined]);
  });

  test('names each filter to ignore, in full', async (t) => {
    const { ads } = await joined(t);
    const filters = [plugin(`istio-system.${'a'.repeat(200)}`), LUA];
    const { message } = (await ads.push(LDS, inbound([...filters, allow(BATCH)]))).errorDetail;
    const ignoredFilters = JSON.parse(/ignoredFilters: (\[.*\])/.exec(message)[1]);
    const { accepts } = await joined(t, { ignoredFilters });
    assert.deepEqual(admitted(await accepts(LDS, inbound([...filters, allow(BATCH)]))), [BATCH]);
  });

  test('is avoided by a pattern, which never turns off a rule', async (t) => {
    const ignoredFilters = ['extensions.istio.io/*/istio-system.*-log', '*.lua.v3.*', 'rb*'];
    const { accepts, refuses } = await joined(t, { ignoredFilters });
    const passing = inbound([plugin('istio-system.audit-log'), LUA, allow(BATCH)]);
    assert.deepEqual(admitted(await accepts(LDS, passing)), [BATCH]);
    for (const name of ['shop.audit-log', 'istio-system.audit-logs', 'istio-systemx-log', 'istio-system.log']) {
      await refuses(/is unknown/, LDS, inbound([plugin(name)]));
    }
  });
});

test("the router's own filters are NACKed, and a route to the black hole reaches nothing", async (t) => {
  const { accepts, refuses } = await joined(t);
  const router = filter('router', 'http.router.v3.Router', { upstreamHttpFilters: [allow(BATCH)] });
  await refuses(/upstreamHttpFilters/, LDS, inbound([], { httpFilters: [router] }));
  const blocked = { match: { prefix: '/admin' }, route: { cluster: 'BlackHoleCluster' } };
  const snapshot = await accepts(LDS, inbound([], { routeConfig: routeTable(blocked, route({ prefix: '/' })) }));
  assert.deepEqual([admitted(snapshot, { path: '/admin' }), admitted(snapshot)], [[], [FRONT, BATCH]]);
});

test('a route that edits request headers is warned of', async (t) => {
  const { accepts, client } = await joined(t);
  const routeConfig = routeTable(route({ prefix: '/' }, { requestHeadersToRemove: ['x-user'] }));
  await accepts(LDS, inbound([allow(FRONT)], { routeConfig }));
  assert.deepEqual(client.warnings, ['a route adds or removes request headers, and that is not applied']);
});
