// The real Envoy takes its listener from our control plane, and enforces it.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import * as http from 'node:http';
import * as https from 'node:https';
import { test } from 'node:test';
import { Server, ServerCredentials } from '@grpc/grpc-js';
import { encodeMessage } from '#dist/xds/proto-json';
import { typeUrlOf } from '#dist/xds/protos';
import { allowPaths, entry, platform, site, startPlane } from '../../support/control-plane.mjs';
import { EVERY_KEY } from '../../support/every-key.mjs';
import { examplePolicies } from '../../support/example-mesh.mjs';
import { authority } from '../../support/pki.mjs';
import { authorizationPolicy, resource } from '../../support/policies.mjs';
import { makeIssuer, serveKeys } from '../../support/tokens.mjs';
import { eventually } from '../../support/wait.mjs';
import { loopback, startEnvoy } from './launch.mjs';

const TLS = 'envoy.extensions.transport_sockets.tls.v3';
const mesh = authority();
const login = await makeIssuer();

function cluster(name, port, more) {
  const endpoints = [{ lb_endpoints: [{ endpoint: { address: loopback(port) } }] }];
  return { name, load_assignment: { cluster_name: name, endpoints }, ...more };
}

/** Stands in for istio-agent. */
async function serveSecrets(t, { cert, key, roots }) {
  const secrets = {
    default: { tlsCertificate: { certificateChain: { inlineString: cert }, privateKey: { inlineString: key } } },
    ROOTCA: { validationContext: { trustedCa: { inlineString: roots } } },
  };
  const typeUrl = typeUrlOf(`${TLS}.Secret`);
  const answer = (call) =>
    call.once('data', (request) => {
      const name = request.includes('ROOTCA') ? 'ROOTCA' : 'default';
      const resources = [{ '@type': typeUrl, name, ...secrets[name] }];
      call.write(encodeMessage('envoy.service.discovery.v3.DiscoveryResponse', { typeUrl, nonce: '1', resources }));
    });
  const server = new Server();
  server.register(
    '/envoy.service.secret.v3.SecretDiscoveryService/StreamSecrets',
    answer,
    Buffer.from,
    Buffer.from,
    'bidi',
  );
  t.after(() => server.forceShutdown());
  return new Promise((resolve) =>
    server.bindAsync('127.0.0.1:0', ServerCredentials.createInsecure(), (_, port) => resolve(port)),
  );
}

async function startSidecar(t, plane, clusters) {
  const application = http.createServer((_, response) => response.end()).listen(0, '127.0.0.1');
  await once(application, 'listening');
  t.after(() => application.close().closeAllConnections());
  const { token, roots, serverName } = plane.client('orders');
  const http2 = { http2_protocol_options: {} };
  const context = { validation_context: { trusted_ca: { filename: roots } }, alpn_protocols: ['h2'] };
  const typed_config = {
    '@type': typeUrlOf(`${TLS}.UpstreamTlsContext`),
    sni: serverName,
    common_tls_context: context,
  };
  const initial_metadata = [{ key: 'authorization', value: `Bearer ${await token.token()}` }];
  const envoy = await startEnvoy({
    clusters: [
      cluster('ads', Number(plane.addresses.grpc.split(':')[1]), {
        ...http2,
        transport_socket: { name: 'tls', typed_config },
      }),
      cluster('sds-grpc', await serveSecrets(t, mesh.issue(entry('shop', 'orders').spiffeId)), http2),
      cluster('InboundPassthroughCluster', application.address().port),
      ...clusters,
    ],
    bootstrap: {
      node: { id: 'envoy', cluster: 'orders' },
      dynamic_resources: {
        ads_config: { api_type: 'GRPC', grpc_services: [{ envoy_grpc: { cluster_name: 'ads' }, initial_metadata }] },
        cds_config: { ads: {} },
        lds_config: { ads: {} },
      },
    },
  });
  t.after(() => envoy.stop());
  return envoy;
}

/** The status, or 0 when the connection is refused. */
function call(port, path, { as, token } = {}) {
  const { cert, key } = as ? mesh.issue(`spiffe://${as}`) : {};
  const headers = token ? { authorization: `Bearer ${token}` } : {};
  const options = {
    host: '127.0.0.1',
    port,
    path,
    headers,
    agent: false,
    cert,
    key,
    ca: mesh.roots,
    checkServerIdentity() {},
  };
  return new Promise((resolve) => {
    (as ? https : http).get(options, (response) => resolve(response.resume().statusCode)).on('error', () => resolve(0));
  });
}

test("Envoy accepts and enforces the control plane's listeners", async (t) => {
  const keys = await serveKeys(t, login);
  const keysPort = Number(new URL(keys.url).port);
  const front = 'cluster.local/ns/web/sa/front';
  const rules = [
    { from: [{ source: { principals: [front] } }], to: [{ operation: { paths: ['/items/{*}'] } }] },
    { when: [{ key: 'request.auth.claims[scope]', values: ['write'] }] },
  ];
  const policies = [
    resource('PeerAuthentication', { mtls: { mode: 'STRICT' } }),
    resource('RequestAuthentication', { jwtRules: [{ issuer: login.issuer, jwksUri: keys.jwksUri }] }),
    authorizationPolicy({ rules }),
    authorizationPolicy(
      { action: 'CUSTOM', provider: { name: 'opa' }, rules: [{ to: [{ operation: { paths: ['/items/pay'] } }] }] },
      { name: 'pay' },
    ),
  ];
  const plane = await startPlane(t, site({ config: { inboundAddress: '127.0.0.1:0' }, policies }));
  const envoy = await startSidecar(t, plane, [cluster(`outbound|${keysPort}||127.0.0.1`, keysPort)]);
  let version;
  const accepted = async () => {
    const workload = await eventually(async () =>
      (await plane.status()).workloads.find(({ sent, state }) => sent !== version && /acked/.test(state)),
    );
    assert.equal(workload.nacked, undefined);
    version = workload.acked;
  };
  await accepted();

  const port = envoy.ports.virtualInbound;
  const [as, other] = [front, 'cluster.local/ns/web/sa/other'];
  const token = await login.sign({ scope: 'read write' });
  const calls = [
    ['/items/1', { as }, 200],
    ['/x/../items/1', { as }, 200],
    ['/items/1/2', { as }, 403],
    ['/items/pay', { as }, 403],
    ['/items/1', { as: other }, 403],
    ['/items/1', { as: other, token }, 200],
    ['/items/1', { as, token: await platform.sign() }, 401],
    ['/items/1', { as: 'other.example/ns/web/sa/front', token }, 0],
    ['/items/1', { token }, 0],
  ];
  for (const [path, options, status] of calls)
    assert.equal(await call(port, path, options), status, `${path} ${options.as}`);

  const unusable = JSON.stringify({ keys: [{ kty: 'unknown' }] });
  const edits = [
    examplePolicies(login.jwks).join('\n---\n').replaceAll('namespace: store', 'namespace: shop'),
    authorizationPolicy({ rules: EVERY_KEY }),
    authorizationPolicy({}),
    resource('RequestAuthentication', { jwtRules: [{ issuer: login.issuer, jwks: unusable }, { issuer: keys.url }] }),
    allowPaths('orders', '/open'),
  ];
  for (const edit of edits) {
    plane.setPolicies(edit);
    await accepted();
  }
  await eventually(async () => (await call(port, '/open')) === 200);
  assert.equal(await call(port, '/items/1', { as }), 403);
});
