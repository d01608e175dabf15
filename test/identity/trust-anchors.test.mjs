// As in Go, any certificate among the roots is a trust anchor, whether or not it signed itself.
import assert from 'node:assert/strict';
import { createServer } from 'node:https';
import { describe, test } from 'node:test';
import grpc from '@grpc/grpc-js';
import { bundleEndpoint, clientCredentials, identityFiles } from 'meshward';
import { openChannel } from '#dist/network/grpc-channel';
import { getJson } from '#dist/sources/kubernetes/api';
import { findCluster } from '#dist/sources/kubernetes/find-cluster';
import { configOf, kubeconfigFile } from '../kubernetes/following.mjs';
import { serve as serveGrpc } from '../support/grpc-server.mjs';
import { authority, fromNow, identityPaths, withoutOpenssl } from '../support/pki.mjs';
import { scratchFolder } from '../support/scratch.mjs';
import { serve } from '../support/serve.mjs';
import { eventually } from '../support/wait.mjs';
import { allow, mtlsMode, serveHttp, startWard } from '../support/ward.mjs';
import { fileOf, watching } from '../support/watching.mjs';
import { admit, httpStatus } from './peers.mjs';
import { ORDERS } from './servers.mjs';

const HOUR = 3_600_000;
const root = authority();
const anchor = root.intermediate();
const expired = root.intermediate({ notBefore: fromNow(-2 * HOUR), notAfter: fromNow(-HOUR) });
const noCa = root.intermediate({ isCa: false, usages: ['digitalSignature'] });
const leafOf = (ca) => ca.issue(ORDERS, { hosts: ['127.0.0.1', 'server.test'] });
const presenting = (svid, change) => ({ ...svid, cert: change(svid.cert) });

/** The roots, what the other side presents, and whether that is to be trusted. */
const CASES = {
  'a leaf of the intermediate': [anchor, leafOf(anchor), true],
  'a leaf alone': [anchor, presenting(leafOf(anchor), (chain) => chain.replace(anchor.cert, '')), true],
  'a chain that goes on to the root': [anchor, presenting(leafOf(anchor), (chain) => chain + root.cert), true],
  'a CA below the intermediate': [anchor, leafOf(anchor.intermediate()), true],
  'a leaf of the root': [anchor, presenting(leafOf(root), (chain) => chain + anchor.cert + root.cert), false],
  'a sibling': [anchor, presenting(leafOf(root.intermediate()), (chain) => chain + root.cert), false],
  'a sibling of the same name': [anchor, leafOf(root.intermediate({ subject: anchor.subject })), false],
  'an intermediate that has expired': [expired, leafOf(expired), false],
  'an anchor that is no CA': [noCa, leafOf(noCa), false],
};

async function httpsSite(t, { cert, key }) {
  const body = JSON.stringify({ keys: [], access_token: 'token' });
  const server = createServer({ cert, key }, (_request, response) => response.end(body));
  const port = await serve(t, server);
  return { port, url: `https://127.0.0.1:${port}` };
}

async function firstOutcome(seen) {
  await eventually(() => seen.updates.length + seen.errors.length);
  if (seen.updates.length === 0) throw seen.errors[0];
}

const ask = (cluster) => getJson(cluster, '/', {}, new AbortController().signal);
const endpoint = (more) => async (t, roots, svid) => {
  const { url } = await httpsSite(t, svid);
  await firstOutcome(watching(t, bundleEndpoint({ trustDomain: 'away.example', url, roots: fileOf(roots), ...more })));
};

/** Each resolves if it trusts the server. */
const CLIENTS = {
  async kubeconfig(t, roots, svid) {
    const cluster = { server: (await httpsSite(t, svid)).url, 'certificate-authority-data': btoa(roots) };
    await ask(findCluster({ kubeconfig: kubeconfigFile(configOf(cluster, { token: 'token' })) }, {}));
  },
  async "a service account's ca.crt"(t, roots, svid) {
    const { port } = await httpsSite(t, svid);
    const env = { KUBERNETES_SERVICE_HOST: '127.0.0.1', KUBERNETES_SERVICE_PORT: String(port) };
    await ask(findCluster({}, env, scratchFolder({ token: 'token', 'ca.crt': roots })));
  },
  https_web: endpoint({}),
  https_spiffe: endpoint({ profile: 'https_spiffe', endpointId: ORDERS }),
  async clientCredentials(t, roots, svid) {
    const { url: tokenUrl } = await httpsSite(t, svid);
    await clientCredentials({ tokenUrl, clientId: 'a', clientSecret: 'b', roots: fileOf(roots) }).token();
  },
  async 'the channel of citadel, sds and xds'(t, roots, { cert, key }) {
    const same = (bytes) => bytes;
    const method = { path: '/a/b', requestDeserialize: same, responseSerialize: same };
    const tls = grpc.ServerCredentials.createSsl(null, [
      { private_key: Buffer.from(key), cert_chain: Buffer.from(cert) },
    ]);
    const { address } = await serveGrpc(
      t,
      { b: method },
      { b: (call, done) => done(null, call.request) },
      '127.0.0.1:0',
      tls,
    );
    const { client } = await openChannel({ address, serverName: 'server.test', roots: fileOf(roots) });
    t.after(() => client.close());
    await new Promise((resolve, reject) => {
      client.makeUnaryRequest('/a/b', same, same, Buffer.of(), (error) => (error ? reject(error) : resolve()));
    });
  },
};

for (const [client, connect] of Object.entries(CLIENTS)) {
  describe(`with an intermediate as its roots, ${client}`, () => {
    for (const [name, [ca, svid, isTrusted]] of Object.entries(CASES)) {
      test(`${isTrusted ? 'trusts' : 'refuses'} ${name}`, async (t) => {
        if (isTrusted) await connect(t, ca.cert, svid);
        else await assert.rejects(connect(t, ca.cert, svid), /certificate|issuer|purpose|key usage/i);
      });
    }
  });
}

test("a server's own certificate may be its anchor, and vouches for no other", async (t) => {
  const pinned = leafOf(root);
  await CLIENTS.kubeconfig(t, pinned.cert, pinned);
  await assert.rejects(CLIENTS.kubeconfig(t, pinned.cert, leafOf(root)), /certificate/);
});

test("with an intermediate as an identity's roots, a Ward calls and admits only what is below it", async (t) => {
  const identity = identityFiles(identityPaths({ ...leafOf(anchor), roots: anchor.cert + expired.cert + noCa.cert }));
  const { ward } = await startWard(t, [mtlsMode('STRICT'), allow({})], { identity });
  const { port } = await serveHttp(ward);
  assert.equal(await httpStatus(port, { agent: ward.httpsAgent({ serverId: ORDERS }) }), 200);
  for (const [name, [, { cert, key }, isTrusted]] of Object.entries(CASES)) {
    const status = await httpStatus(port, { cert, key, ca: root.cert, checkServerIdentity() {} });
    assert.equal(status === 200, isTrusted, name);
  }
});

test('an intermediate among the roots can be revoked', { skip: withoutOpenssl }, async (t) => {
  const paths = identityPaths({ ...leafOf(root), roots: anchor.cert + root.cert });
  const identity = await watching(t, identityFiles({ ...paths, crl: fileOf(root.revoke(anchor)) })).next();
  assert.throws(() => admit(identity, leafOf(anchor)), /revoked/);
  assert.equal(admit(identity, leafOf(root.intermediate())), ORDERS);
});
