import assert from 'node:assert/strict';
import { test } from 'node:test';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import { MeshwardError, PolicyError, xds } from 'meshward';
import { adsServer, LDS } from '../support/ads-server.mjs';
import { captured } from '../support/example-mesh.mjs';
import { eventually } from '../support/wait.mjs';
import { allow, snapshotOf, startWard } from '../support/ward.mjs';

const OPEN = [allow({})];
const outage = () => new MeshwardError('ERR_SOURCE_UNAVAILABLE', 'unreachable');
const refusal = () => new PolicyError([{ message: 'an unknown filter' }]);

function agesOf(ward) {
  const { ready, policy } = ward.status();
  return [ready, policy.staleMs, policy.refusedUpdateAgeMs];
}

test('status and metrics give the age of a fault, and only a refused update turns the Ward unready', async (t) => {
  const reader = new (class extends MetricReader {})();
  const meterProvider = new MeterProvider({ readers: [reader] });
  const { ward, policy } = await startWard(t, OPEN, { maxRefusedUpdateAgeMs: 10_000, meterProvider });
  const gauges = async () => {
    const [{ metrics }] = (await reader.collect()).resourceMetrics.scopeMetrics;
    const read = (name) => metrics.find(({ descriptor }) => descriptor.name === name).dataPoints[0].value;
    return ['stale', 'refused_update.age'].map((name) => read(`meshward.policy.${name}`));
  };
  let now = Date.now();
  t.mock.method(Date, 'now', () => now);

  policy.fail(outage());
  now += 60_000;
  assert.deepEqual(agesOf(ward), [true, 60_000, undefined]);
  policy.fail(refusal());
  now += 9000;
  assert.deepEqual(agesOf(ward), [true, 69_000, 9000]);
  policy.fail(refusal());
  policy.fail(outage());
  now += 1000;
  assert.deepEqual(agesOf(ward), [false, 70_000, 10_000]);
  assert.deepEqual(ward.status().problems, ['a policy update has stood refused for 10 s: an unknown filter']);
  assert.deepEqual(await gauges(), [70, 10]);

  policy.set(OPEN);
  assert.deepEqual(agesOf(ward), [true, undefined, undefined]);
  assert.deepEqual(await gauges(), [0, 0]);
});

test('a partial update leaves the refusal standing, and without the option the Ward stays ready', async (t) => {
  let subscriber;
  const watch = (_, given) => {
    subscriber = given;
    subscriber.update(snapshotOf(OPEN));
    return { close: async () => {} };
  };
  const { ward } = await startWard(t, undefined, { policy: { description: 'two parts', watch } });
  let now = Date.now();
  t.mock.method(Date, 'now', () => now);
  subscriber.error(refusal());
  now += 3_600_000;
  subscriber.update(snapshotOf(OPEN), { partial: true });
  assert.deepEqual(agesOf(ward), [true, 3_600_000, 3_600_000]);
  subscriber.recovered();
  assert.deepEqual(agesOf(ward), [true, undefined, undefined]);
});

test('a listener that is NACKed turns the Ward unready, until a good one comes', async (t) => {
  const good = captured('orders.sidecar');
  const ads = await adsServer(t, { [LDS]: good });
  const { ward } = await startWard(t, undefined, { policy: xds(ads.options), maxRefusedUpdateAgeMs: 1 });
  const plugin = { name: 'extenstions.istio.io/wasmplugin/istio-system.audit', configDiscovery: {} };
  await ads.push(LDS, { name: 'virtualInbound', filterChains: [{ filters: [plugin] }] });
  await eventually(() => !ward.status().ready);
  assert.match(ward.status().problems[0], /has stood refused.*istio-system\.audit/);
  await ads.push(LDS, ...good);
  await eventually(() => ward.status().ready);
});

test("status as JSON keeps each error's message and code, and none of its other fields", async (t) => {
  const { ward, policy, identity } = await startWard(t, OPEN);
  const foreign = Object.assign(new Error('no route'), { code: 'EHOSTUNREACH', request: { token: 'secret' } });
  foreign.request.error = foreign;
  identity.fail(foreign);
  policy.fail(refusal());
  const json = JSON.parse(JSON.stringify(ward.status()));
  assert.deepEqual(json.identity.error, { name: 'Error', code: 'EHOSTUNREACH', message: 'no route' });
  assert.deepEqual([json.policy.error.code, json.policy.error.message], ['ERR_POLICY_INVALID', 'an unknown filter']);
  assert.equal(ward.status().identity.error, foreign);
});
