// Key sets that a listener has the workload fetch through a cluster.
import assert from 'node:assert/strict';
import { createPrivateKey } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:https';
import { describe, test } from 'node:test';
import { SignJWT } from 'jose';
import { CDS, LDS } from '../support/ads-server.mjs';
import { typed } from '../support/envoy-protos.mjs';
import { authority } from '../support/pki.mjs';
import { makeIssuer, serveKeys } from '../support/tokens.mjs';
import { eventually } from '../support/wait.mjs';
import { fileOf } from '../support/watching.mjs';
import { joined } from './client.mjs';
import { guarded, mesh, ORDERS } from './guarded.mjs';
import { clientTls, inbound, OVER_ADS, tokenFilter } from './resources.mjs';

const EDS = 'envoy.config.endpoint.v3.ClusterLoadAssignment';
const KEY_SERVER = 'spiffe://cluster.local/ns/auth/sa/keys';
const issuer = await makeIssuer();
const headers = { authorization: `Bearer ${await issuer.sign()}` };
const web = authority();

const fetching = (uri, cluster = 'keys') =>
  inbound([tokenFilter(issuer.issuer, { remoteJwks: { httpUri: { uri, cluster, timeout: '5s' } } })]);
const simpleTls = (commonTlsContext, sni = 'keys.example') => ({
  name: 'tls',
  typedConfig: typed('envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext', { commonTlsContext, sni }),
});
const trusting = (trustedCa, more) =>
  simpleTls({ validationContext: { trustedCa, matchSubjectAltNames: [{ exact: 'keys.example' }] }, ...more });
const secretRoots = (name) => ({ validationContextSdsSecretConfig: { name } });
const endpointAt = (portValue, metadata = {}) => ({
  endpoints: [
    { lbEndpoints: [{ endpoint: { address: { socketAddress: { address: '127.0.0.1', portValue } } }, metadata }] },
  ],
});
const labelled = (tlsMode) => endpointAt(1, { filterMetadata: { 'envoy.transport_socket_match': { tlsMode } } });
const AUTO_MTLS = [{ match: { tlsMode: 'istio' }, transportSocket: clientTls([KEY_SERVER], 'sni') }, { match: {} }];

/** Serves the keys over TLS. `callers` has the SANs of each client that got them. */
async function serveKeysOverTls(t, { cert, key }, options) {
  const callers = [];
  const server = createServer({ cert, key, ...options }, ({ socket }, response) => {
    callers.push(socket.getPeerCertificate().subjectaltname);
    response.end(issuer.jwks);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => server.close().closeAllConnections());
  return { callers, port: server.address().port };
}

/** What the source makes of a cluster, for a URI that nothing fetches. */
async function keysFor(t, uri, cluster) {
  const { client } = await joined(t, {}, { [LDS]: [fetching(uri, cluster?.name)], [CDS]: cluster ? [cluster] : [] });
  return { keys: client.updates[0].programs[0].jwt.providers[0].keys, warnings: client.warnings.join('\n') };
}

describe("a key set's cluster", { concurrency: 2 }, () => {
  for (const clusters of [undefined, [], ['outbound|80||other']]) {
    test(`with TLS gets no keys in plaintext, with clusters: ${JSON.stringify(clusters)}`, async (t) => {
      const plain = await serveKeys(t, issuer);
      const cluster = { name: 'keys', transportSocket: trusting({ inlineString: web.roots }) };
      const { ads, call } = await guarded(t, { [LDS]: [fetching(plain.jwksUri)], [CDS]: [cluster] }, { clusters });
      assert.equal((await call({ headers })).status, 401);
      assert.deepEqual(plain.requests, []);
      assert.deepEqual(ads.requestsFor(CDS).at(-1).resourceNames, clusters && [...clusters, 'keys']);

      await ads.push(CDS, { name: 'keys' });
      assert.equal((await call({ headers })).status, 200);
    });
  }

  test("with mesh mTLS presents the workload's certificate, and checks the server's", async (t) => {
    const server = await serveKeysOverTls(t, mesh.issue(KEY_SERVER), { ca: mesh.roots, requestCert: true });
    const expecting = (id) => ({ name: 'keys', transportSocket: clientTls([id], 'keys') });
    const listener = fetching(`http://127.0.0.1:${server.port}/jwks`);
    const { ads, call } = await guarded(t, { [LDS]: [listener], [CDS]: [expecting(`${KEY_SERVER}2`)] });
    assert.equal((await call({ headers })).status, 401);
    assert.deepEqual(server.callers, []);
    await ads.push(CDS, expecting(KEY_SERVER));
    assert.equal((await call({ headers })).status, 200);
    assert.deepEqual(server.callers, [`URI:${ORDERS}`]);
  });

  test('with roots of its own is followed to its endpoint, however the roots are given', async (t) => {
    const plain = await serveKeys(t, issuer);
    const { port } = await serveKeysOverTls(t, web.issue(undefined, { hosts: ['keys.example'] }), {
      maxVersion: 'TLSv1.2',
    });
    const { ads, call } = await guarded(t, { [LDS]: [fetching(plain.jwksUri)], [CDS]: [{ name: 'keys' }] });
    await eventually(async () => (await call({ headers })).status === 200);
    const utf16 = Buffer.from(`\ufeff${web.roots.replaceAll('\n', '\r\n')}`, 'utf16le');
    for (const [transportSocket, status] of [
      [trusting({ inlineString: authority().roots }), 401],
      [trusting({ inlineBytes: btoa(web.roots) }), 200],
      [trusting({ inlineString: web.roots }, { tlsParams: { tlsMinimumProtocolVersion: 'TLSv1_3' } }), 401],
      [trusting({ filename: fileOf(utf16) }), 200],
      [simpleTls(secretRoots('file-root:system')), 401],
      [simpleTls(secretRoots(`file-root:${fileOf(web.roots)}`)), 200],
      [simpleTls({}), 401],
    ]) {
      await ads.push(CDS, { name: 'keys', loadAssignment: endpointAt(port), transportSocket });
      assert.equal((await call({ headers })).status, status, JSON.stringify(transportSocket));
    }
    assert.equal(plain.requests.length, 1);
  });

  test('that is late, refused or deleted never costs its TLS', async (t) => {
    const plain = await serveKeys(t, issuer);
    const { ads, call, heard } = await guarded(t, { [LDS]: [fetching(plain.jwksUri)] });
    assert.match(heard.warning.join(), /tokens of "https:\/\/id.example" are refused.* "keys" .*is missing/);
    for (const clusters of [[], [{ name: 'keys', transportSocket: clientTls([], 'keys') }], [Buffer.of(0x0a, 9)], []]) {
      await ads.push(CDS, ...clusters);
      assert.equal((await call({ headers })).status, 401);
    }
    assert.deepEqual(plain.requests, []);
  });

  test('that is deleted keeps its last version', async (t) => {
    const cluster = { name: 'keys', transportSocket: trusting({ inlineString: web.roots }) };
    const { client, accepts } = await joined(t, {}, { [LDS]: [fetching('https://keys.example/')], [CDS]: [cluster] });
    assert.equal((await accepts(CDS)).programs[0].jwt.providers[0].keys.cluster.tls.roots, web.roots);
    assert.equal(client.updates.length, 1);
  });

  test('that cannot be followed gives no keys, a warning, and no NACK', async (t) => {
    const ownCertificate = { tlsCertificateSdsSecretConfigs: [{ name: 'file-cert:/a~/b' }] };
    for (const [cluster, reason] of [
      [{ transportSocket: simpleTls(secretRoots('kubernetes://ca')) }, /the secret "kubernetes:\/\/ca"/],
      [{ transportSocket: trusting({ filename: `${fileOf('')}.missing` }) }, /ENOENT/],
      [{ transportSocket: trusting({ inlineString: 'text' }) }, /trustedCa cannot be used/],
      [{ transportSocket: trusting({ inlineString: web.roots }, ownCertificate) }, /a client certificate other than/],
      [{ transportSocket: simpleTls({ validationContext: { verifyCertificateSpki: ['a'] } }) }, /Spki/],
      [{ transportSocket: simpleTls({ validationContext: { crl: { filename: 'crl' } } }) }, /crl/],
      [{ transportSocket: { name: 'envoy.transport_sockets.alts' } }, /alts/],
      [{ clusterType: { name: 'envoy.clusters.aggregate' } }, /aggregate/],
    ]) {
      const { keys, warnings } = await keysFor(t, 'https://keys.example/', { name: 'keys', ...cluster });
      assert.equal(keys.kind, 'inline');
      assert.match(warnings, reason);
    }
  });

  test('under auto-mTLS has mTLS, unless its endpoint is known to be outside the mesh', async (t) => {
    const name = 'outbound|80||keys.auth.svc';
    for (const [scheme, loadAssignment, kind] of [
      ['http', null, 'mesh'],
      ['http', labelled('istio'), 'mesh'],
      ['http', labelled('disabled'), undefined],
      ['https', null, undefined],
    ]) {
      const cluster = { name, loadAssignment, transportSocketMatches: AUTO_MTLS };
      const { keys } = await keysFor(t, `${scheme}://keys.auth/`, cluster);
      assert.equal(keys.cluster.tls?.kind, kind);
      assert.equal(keys.cluster.address.host, loadAssignment ? '127.0.0.1' : 'keys.auth.svc');
    }
  });

  test('under auto-mTLS follows its endpoints into and out of the mesh', async (t) => {
    const name = 'outbound|80||keys.auth.svc';
    const cluster = { name, edsClusterConfig: { edsConfig: OVER_ADS }, transportSocketMatches: AUTO_MTLS };
    const { accepts } = await joined(t, {}, { [LDS]: [fetching('http://keys.auth/', name)], [CDS]: [cluster] });
    for (const [tlsMode, kind] of [
      ['disabled', undefined],
      ['istio', 'mesh'],
    ]) {
      const { programs } = await accepts(EDS, { clusterName: name, ...labelled(tlsMode) });
      assert.equal(programs[0].jwt.providers[0].keys.cluster.tls?.kind, kind);
    }
  });

  test('that does not exist leaves an https: URI to be fetched as it is, with a warning', async (t) => {
    const { keys, warnings } = await keysFor(t, 'https://keys.example/');
    assert.deepEqual(keys, { kind: 'uri', uri: 'https://keys.example/', timeoutMs: 5000 });
    assert.match(warnings, /the cluster "keys" is missing/);
  });
});

test('an inline map from key ID to certificate is accepted, and verifies tokens', async (t) => {
  const { cert, key } = web.issue(undefined, { keyType: 'rsa' });
  const localJwks = { inlineString: JSON.stringify({ one: cert }) };
  const { ads, call } = await guarded(t, { [LDS]: [inbound([])] });
  assert.equal((await ads.push(LDS, inbound([tokenFilter(issuer.issuer, { localJwks })]))).errorDetail, undefined);
  const token = await new SignJWT({ iss: issuer.issuer, sub: 'u1' })
    .setProtectedHeader({ alg: 'RS256', kid: 'one' })
    .sign(createPrivateKey(key));
  assert.equal((await call({ headers: { authorization: `Bearer ${token}` } })).status, 200);
  assert.equal((await call({ headers })).status, 401);
});
