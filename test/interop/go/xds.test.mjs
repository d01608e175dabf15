import assert from 'node:assert/strict';
import { test } from 'node:test';
import { status } from '@grpc/grpc-js';
import { xds } from 'meshward';
import { serveEcho } from '../../support/echo.mjs';
import { eventually } from '../../support/wait.mjs';
import { fileOf } from '../../support/watching.mjs';
import { authority, leaf } from './certificates.mjs';
import { go } from './peer.mjs';

const [ORDERS, FRONT, BATCH] = ['shop/sa/orders', 'web/sa/front', 'web/sa/batch'].map(
  (end) => `spiffe://cluster.local/ns/${end}`,
);
const SERVER_NAME = 'xds.example';

const root = await authority('cluster.local');
const svids = Object.fromEntries(
  await Promise.all([ORDERS, FRONT, BATCH].map(async (id) => [id, await leaf(root, id)])),
);
const certificate = await leaf(root, undefined, { dnsNames: [SERVER_NAME] });

const typeUrl = (name) => `type.googleapis.com/envoy.${name}`;
const typed = (name, fields) => ({ '@type': typeUrl(name), ...fields });
const filter = (name, type, fields) => ({ name, typedConfig: typed(`extensions.${type}`, fields) });
const LISTENER = 'config.listener.v3.Listener';
const ROUTES = 'config.route.v3.RouteConfiguration';
const ADS = { ads: {}, resourceApiVersion: 'V3' };

const rulesFor = (id, more) => ({
  rules: {
    policies: {
      callers: {
        permissions: [{ any: true }],
        principals: [{ authenticated: { principalName: { exact: id } } }],
        ...more,
      },
    },
  },
});
const rbac = (id, more) => filter('rbac', 'filters.http.rbac.v3.RBAC', rulesFor(id, more));

function routes(...overrides) {
  const all = [...overrides, { match: { prefix: '/' } }].map((route) => ({ nonForwardingAction: {}, ...route }));
  return { name: 'inbound', virtualHosts: [{ name: 'any', domains: ['*'], routes: all }] };
}

function listener(httpFilters, routing = { routeConfig: routes() }) {
  const manager = filter('manager', 'filters.network.http_connection_manager.v3.HttpConnectionManager', {
    statPrefix: 'inbound',
    ...routing,
    httpFilters: [...httpFilters, filter('router', 'filters.http.router.v3.Router')],
  });
  const transportSocket = filter('tls', 'transport_sockets.tls.v3.DownstreamTlsContext', {
    requireClientCertificate: true,
    commonTlsContext: {
      tlsCertificateSdsSecretConfigs: [{ name: 'default', sdsConfig: ADS }],
      validationContextSdsSecretConfig: { name: 'ROOTCA', sdsConfig: ADS },
    },
  });
  return typed(LISTENER, {
    name: 'virtualInbound',
    address: { socketAddress: { address: '127.0.0.1', portValue: 15006 } },
    filterChains: [{ transportSocket, filters: [manager] }],
  });
}

/** go-control-plane with these resources, and a guarded server that it feeds. */
async function start(t, resources, credential = { tokenFile: fileOf('secret') }) {
  const settings = { certificate, clientRoots: credential.tokenFile ? '' : root.cert, token: 'secret' };
  const { address } = await go('discovery.serve', settings);
  const publish = (version, ...next) => go('discovery.publish', { address, version, resources: next });
  await publish('1', ...resources);
  const policy = xds({ address, serverName: SERVER_NAME, roots: fileOf(root.cert), ...credential });
  const server = await serveEcho(t, { svid: svids[ORDERS], roots: root.cert, policy });

  const requests = async (type) =>
    (await go('discovery.requests', { address })).filter((one) => one.typeUrl === typeUrl(type));
  const request = (type, wanted) => eventually(async () => (await requests(type)).find(wanted), String(wanted));
  return {
    publish,
    request,
    requests,
    faults: server.faults,
    acked: (version, type = LISTENER) =>
      request(type, (one) => one.versionInfo === version && one.responseNonce && !one.errorDetail),
    async restart() {
      await go('server.stop', { address });
      await eventually(() => server.faults.length > 0);
      await go('discovery.serve', { address, ...settings });
    },
    /** The callers that get in. */
    async admitted(method = 'Unary') {
      const admitted = [];
      for (const id of [FRONT, BATCH]) {
        const tls = { svid: svids[id], roots: { 'cluster.local': root.cert }, expect: ORDERS };
        const { code } = await go('echo.call', { address: server.address, method, tls, messages: ['a'] });
        if (code === status.OK) admitted.push(id);
        else assert.equal(code, status.PERMISSION_DENIED);
      }
      return admitted;
    },
  };
}

for (const [name, credential] of Object.entries({ 'a token': undefined, 'a client certificate': {} })) {
  test(`with ${name}, an update is in force once it is ACKed`, async (t) => {
    const { publish, acked, admitted, requests } = await start(t, [listener([rbac(FRONT)])], credential);
    assert.deepEqual(await admitted(), [FRONT]);
    await acked('1');
    await publish('2', listener([rbac(BATCH)]));
    await acked('2');
    assert.deepEqual(await admitted(), [BATCH]);
    const answers = (await requests(LISTENER)).filter(({ responseNonce }) => responseNonce);
    assert.deepEqual(
      answers.map(({ versionInfo }) => versionInfo),
      ['1', '2'],
    );
  });
}

const NOT_UNDERSTOOD = {
  lua: listener([filter('lua', 'filters.http.lua.v3.Lua'), rbac(BATCH)]),
  condition: listener([rbac(BATCH, { condition: { constExpr: { boolValue: false } } })]),
};

for (const [word, refused] of Object.entries(NOT_UNDERSTOOD)) {
  test(`a listener with a ${word} is NACKed and changes nothing`, async (t) => {
    const { publish, acked, admitted, request } = await start(t, [listener([rbac(FRONT)])]);
    await publish('2', refused);
    const nack = await request(LISTENER, ({ errorDetail }) => errorDetail);
    assert.equal(nack.versionInfo, '1');
    assert.match(nack.errorDetail.message, new RegExp(word, 'i'));
    assert.deepEqual(await admitted(), [FRONT]);

    await publish('3', listener([rbac(BATCH)]));
    await acked('3');
    assert.deepEqual(await admitted(), [BATCH]);
  });
}

test('the last config serves through a deletion', async (t) => {
  const { publish, admitted, faults } = await start(t, [listener([rbac(FRONT)])]);
  await publish('2');
  await eventually(() => faults.length > 0);
  assert.deepEqual(await admitted(), [FRONT]);
});

test('the last config serves through a restart, and the next one arrives', async (t) => {
  const { publish, acked, admitted, restart } = await start(t, [listener([rbac(FRONT)])]);
  await restart();
  assert.deepEqual(await admitted(), [FRONT]);
  await publish('2', listener([rbac(BATCH)]));
  await acked('2');
  assert.deepEqual(await admitted(), [BATCH]);
});

test('a restarted server that uses a version again is still heard', async (t) => {
  const { publish, acked, admitted, restart } = await start(t, [listener([rbac(FRONT)])]);
  await acked('1');
  await restart();
  await publish('1', listener([rbac(BATCH)]));
  await acked('1');
  assert.deepEqual(await admitted(), [BATCH]);
});

test('routes come by RDS, with their own rules', async (t) => {
  const routed = listener([rbac(FRONT)], { rds: { routeConfigName: 'inbound', configSource: ADS } });
  const override = typed('extensions.filters.http.rbac.v3.RBACPerRoute', { rbac: rulesFor(BATCH) });
  const batchOnly = (method) =>
    typed(ROUTES, routes({ match: { path: `/peers.Echo/${method}` }, typedPerFilterConfig: { rbac: override } }));
  const { publish, acked, admitted } = await start(t, [routed, batchOnly('Bidi')]);
  assert.deepEqual([await admitted('Unary'), await admitted('Bidi')], [[FRONT], [BATCH]]);

  await publish('2', routed, batchOnly('Unary'));
  assert.deepEqual((await acked('2', ROUTES)).resourceNames, ['inbound']);
  assert.deepEqual([await admitted('Unary'), await admitted('Bidi')], [[BATCH], [FRONT]]);
});
