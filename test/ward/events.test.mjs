import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { metrics } from '@opentelemetry/api';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import { http1 } from '../support/callers.mjs';
import { authorizationPolicy } from '../support/policies.mjs';
import { makeIssuer } from '../support/tokens.mjs';
import {
  allow,
  deny,
  front,
  idOf,
  jwtRule,
  mtlsMode,
  paths,
  serveHttp,
  snapshotOf,
  startWard,
} from '../support/ward.mjs';

const DRY_RUN = { name: 'trial', annotations: { 'istio.io/dry-run': 'true' } };
const POLICIES = [
  mtlsMode('STRICT'),
  allow(paths('/a'), paths('/b', '/audited', '/tried')),
  deny(paths('/admin')),
  authorizationPolicy({ action: 'AUDIT', rules: [paths('/audited')] }, { name: 'watch' }),
  authorizationPolicy({ action: 'DENY', rules: [paths('/tried')] }, DRY_RUN),
];

for (const withJwt of [false, true]) {
  test(`events name the rule and hold no secret, ${withJwt ? 'with' : 'without'} JWT rules`, async (t) => {
    const events = { decision: [], audit: [], dryRun: [] };
    const on = Object.fromEntries(Object.entries(events).map(([name, list]) => [name, (event) => list.push(event)]));
    const { ward } = await startWard(t, withJwt ? [...POLICIES, jwtRule(await makeIssuer())] : POLICIES, { on });
    const { port } = await serveHttp(ward);
    for (const path of ['/b?key=secret', '/admin', '/other', '/audited', '/tried']) {
      const { status, text, headers } = await http1(port, { svid: front, path, headers: { cookie: 'secret' } });
      if (status !== 200) assert.doesNotMatch(text + JSON.stringify(headers), /shop|deny|allow/);
    }
    assert.deepEqual(
      events.decision.map(({ request, status, reason, decision }) => [
        request.path,
        status,
        reason,
        decision.policy,
        decision.rule,
      ]),
      [
        ['/b', undefined, 'allow-rule-matched', 'shop/allow', 1],
        ['/admin', 403, 'deny-rule-matched', 'shop/deny', 0],
        ['/other', 403, 'no-allow-rule-matched', undefined, undefined],
        ['/audited', undefined, 'allow-rule-matched', 'shop/allow', 1],
        ['/tried', undefined, 'allow-rule-matched', 'shop/allow', 1],
      ],
    );
    assert.deepEqual(
      events.audit.map(({ decision }) => decision.audit),
      [{ policy: 'shop/watch', rule: 0 }],
    );
    const { allowed, decision } = events.dryRun.at(-1);
    assert.deepEqual(
      [allowed, decision.dryRun],
      [true, [{ action: 'DENY', allowed: false, policy: 'shop/trial', rule: 0 }]],
    );
    assert.doesNotMatch(JSON.stringify(events), /secret/);
  });
}

test('a refused token is reported without the token', async (t) => {
  const { ward } = await startWard(t, [jwtRule(await makeIssuer())]);
  const { port } = await serveHttp(ward);
  const [[event]] = await Promise.all([once(ward, 'decision'), http1(port, { path: '/?access_token=secret' })]);
  assert.deepEqual([event.reason, event.status, event.decision], ['invalid-token', 401, undefined]);
  assert.match(event.tokenError, /^Jwt is not in the form/);
  assert.doesNotMatch(JSON.stringify(event), /secret/);
});

test('a listener that fails or meddles changes no verdict', async (t) => {
  const { ward, heard } = await startWard(t, POLICIES);
  const { port } = await serveHttp(ward);
  ward.on('decision', (event) => Object.assign(event, { allowed: !event.allowed }).request.peer.missing.field);
  ward.on('decision', () => Promise.reject(new Error('later')));
  assert.equal((await http1(port, { svid: front, path: '/a' })).status, 200);
  assert.equal((await http1(port, { svid: front, path: '/admin' })).status, 403);
  assert.equal(heard.fault.length, 4);
});

test('a fault that nobody listens for is a process warning', async (t) => {
  const { policy } = await startWard(t, POLICIES, { on: { fault: undefined } });
  const warned = t.mock.method(process, 'emitWarning', () => {});
  policy.fail(new Error('gone\nforged line'));
  assert.deepEqual(warned.mock.calls[0].arguments, ['gone\\u000aforged line', 'MeshwardWarning']);
});

test('status follows the sources, and a snapshot that cannot be loaded changes nothing', async (t) => {
  const { ward, policy } = await startWard(t, POLICIES);
  const { port } = await serveHttp(ward);
  const open = snapshotOf([allow({})]);
  assert.throws(() => policy.set({ ...open, programs: [...open.programs, { bytecode: new Uint8Array(99) }] }), {
    code: 'ERR_BYTECODE_INVALID',
  });
  assert.equal((await http1(port, { svid: front, path: '/admin' })).status, 403);
  const status = ward.status();
  assert.deepEqual([status.ready, status.policy.revision, status.identity.spiffeId], [true, 1, idOf('orders')]);
  assert.deepEqual(status.listeners, [{ ip: '127.0.0.1', port, mtls: 'STRICT' }]);
  assert.doesNotMatch(JSON.stringify(status), /BEGIN/);

  policy.fail(new Error('unreachable'));
  assert.deepEqual([ward.status().ready, ward.status().policy.error.message], [true, 'unreachable']);
  policy.recover();
  assert.equal(ward.status().policy.error, undefined);

  policy.set({ ...open, chains: [] });
  assert.deepEqual(ward.status().problems, [`the policy serves nothing on port ${port}`]);
  await ward.close();
  assert.deepEqual([ward.status().ready, ward.status().problems], [false, ['it is closed']]);
});

test("metrics go to OpenTelemetry's global provider", async (t) => {
  const reader = new (class extends MetricReader {})();
  metrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }));
  t.after(() => metrics.disable());
  const { ward } = await startWard(t, POLICIES);
  const { port } = await serveHttp(ward);
  for (const path of ['/a', '/audited', '/admin']) await http1(port, { svid: front, path });
  await http1(port);

  const [{ metrics: all }] = (await reader.collect()).resourceMetrics.scopeMetrics;
  const points = (name) =>
    all
      .find(({ descriptor }) => descriptor.name === name)
      .dataPoints.map(({ attributes, value }) => [attributes, value]);
  assert.deepEqual(points('meshward.calls'), [
    [{ allowed: true, reason: 'allow-rule-matched', policy: 'shop/allow' }, 2],
    [{ allowed: false, reason: 'deny-rule-matched', policy: 'shop/deny' }, 1],
  ]);
  assert.deepEqual(points('meshward.audits'), [[{ policy: 'shop/watch' }, 1]]);
  assert.deepEqual(points('meshward.dry_runs'), [[{ action: 'DENY', allowed: true }, 3]]);
  for (const name of ['connections.refused', 'ready', 'policy.revision']) {
    assert.deepEqual(points(`meshward.${name}`), [[{}, 1]]);
  }
  assert.equal(Math.round(points('meshward.certificate.remaining')[0][1] / 3600), 24);
});
