// What a real istiod sent, played back byte for byte.
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { xds } from 'meshward';
import { mtlsModeAt } from '#dist/sources/select-chain';
import { adsServer, CDS, LDS } from '../support/ads-server.mjs';
import { captured, capturedPolicies, LISTENER_TEMPLATE, MESH_CONFIG, WORKLOADS } from '../support/example-mesh.mjs';
import { fromFiles, outcomesOf } from '../support/same-security.mjs';
import { fileOf } from '../support/watching.mjs';
import { follow } from './client.mjs';
import { bootstrapFor, CAPTURED_VERSIONS } from './resources.mjs';

const expectedFor = (workload) => fromFiles(capturedPolicies(), workload, { mesh: MESH_CONFIG, count: 400 });

for (const [version, folder] of Object.entries(CAPTURED_VERSIONS))
  describe(`istiod ${version}`, () => replayAll(folder));

function replayAll(folder) {
  async function replay(t, name, shape, options) {
    const ads = await adsServer(t, {
      [LDS]: captured(`${folder}/${name}.${shape}`),
      [CDS]: captured(`${folder}/clusters.${shape}`),
    });
    const template = { server_listener_resource_name_template: LISTENER_TEMPLATE };
    const server =
      shape === 'sidecar' ? ads.options : { bootstrap: fileOf(bootstrapFor(ads.server.address, {}, template)) };
    const client = follow(t, xds({ ...server, ...options }));
    await client.next();
    for (const port of [8080, 8081]) await client.subscription.cover({ ip: WORKLOADS[name].ip, port });
    assert.deepEqual(client.errors, []);
    return client.updates.at(-1);
  }

  for (const [name, modes] of Object.entries({
    orders: { 8080: 'STRICT', 8081: 'PERMISSIVE', 7000: 'PERMISSIVE', 7001: 'DISABLE', 7002: 'STRICT' },
    billing: { 8080: 'STRICT', 8081: 'DISABLE', 7000: 'STRICT' },
    reports: { 8080: 'PERMISSIVE', 7000: 'PERMISSIVE' },
    unlisted: { 8080: 'STRICT', 15006: undefined },
  })) {
    test(`the sidecar listener of ${name} gives each port its TLS mode`, async (t) => {
      const snapshot = await replay(t, name, 'sidecar');
      for (const [port, mode] of Object.entries(modes))
        assert.equal(mtlsModeAt(snapshot, { port: Number(port) }), mode, port);
    });
  }

  // istiod sends a PERMISSIVE port as plaintext in this shape.
  for (const [name, modes] of Object.entries({ billing: ['STRICT', 'DISABLE'], reports: ['DISABLE', 'DISABLE'] })) {
    test(`the proxyless listeners of ${name} decide as its policies do`, async (t) => {
      const snapshot = await replay(t, name, 'proxyless');
      const expected = expectedFor(WORKLOADS[name]);
      for (const [place, port] of [8080, 8081].entries()) {
        const local = { ip: WORKLOADS[name].ip, port };
        assert.equal(mtlsModeAt(snapshot, local), modes[place]);
        const fits = ({ peer }) =>
          modes[place] === 'STRICT' ? peer?.principal?.startsWith('spiffe://cluster.local/') : !peer?.principal;
        const requests = expected.requests.filter(fits).map((request) => ({ ...request, local }));
        const [actual, wanted] = [snapshot, expected.snapshot].map((one) =>
          outcomesOf(one, requests).map(({ allowed }) => allowed),
        );
        assert.deepEqual(actual, wanted);
        assert.equal(new Set(actual).size, 2);
      }
    });
  }

  test('a proxyless listener carries no token rules, and is still accepted', async (t) => {
    const { programs } = await replay(t, 'orders', 'proxyless');
    assert.deepEqual(new Set(programs.map(({ jwt }) => jwt)), new Set([undefined]));
  });

  for (const [shape, options, expected] of [
    ['sidecar', {}, ['billing:8080 always', 'billing:8081 never', 'orders:8080 auto', 'orders:8081 auto']],
    [
      'proxyless',
      { clusters: ['outbound|8080||billing.legacy.svc.cluster.local'] },
      ['billing:8080 always', 'billing:8081 never', 'orders:8080 never', 'orders:8081 never'],
    ],
  ]) {
    test(`${shape} clusters follow the DestinationRule, and name the server`, async (t) => {
      const { upstreams } = await replay(t, 'orders', shape, options);
      const whole = upstreams.filter(({ host, subset }) => /^(billing|orders)/.test(host) && !subset);
      assert.deepEqual(whole.map(({ host, port, mtls }) => `${host.split('.')[0]}:${port} ${mtls}`).sort(), expected);
      const { sni, acceptedPeers } = whole.find(({ mtls }) => mtls === 'always');
      assert.ok(acceptedPeers.some(({ text }) => text === 'spiffe://cluster.local/ns/legacy/sa/billing'));
      assert.equal(sni, shape === 'sidecar' ? 'outbound_.8080_._.billing.legacy.svc.cluster.local' : undefined);
    });
  }
}
