import assert from 'node:assert/strict';
import { createPrivateKey } from 'node:crypto';
import { copyFileSync } from 'node:fs';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { citadel } from 'meshward';
import { citadelIn } from '#dist/identity/citadel';
import { handshake } from '../identity/peers.mjs';
import { WORKLOADS } from '../support/example-mesh.mjs';
import { authority, certificatesIn, openssl } from '../support/pki.mjs';
import { nowSeconds } from '../support/tokens.mjs';
import { eventually } from '../support/wait.mjs';
import { fileOf, watching } from '../support/watching.mjs';
import { ISTIOD_VERSION, startIstiod, startIstiodOnKubernetes } from './istiod.mjs';

const { orders } = WORKLOADS;
const ID = 'spiffe://cluster.local/ns/store/sa/orders';
const HOUR = 3600;

test(`the CA of istiod ${ISTIOD_VERSION}`, async (t) => {
  const istiod = await startIstiod(t);
  const watchCitadel = async (t, options, claims) =>
    watching(t, citadel({ ...(await istiod.connection(orders, claims)), keyType: 'p256', ...options }));

  for (const [options, algorithm, seconds] of [
    [{ keyType: 'rsa' }, 'rsa', 24 * HOUR],
    [{ lifetimeSeconds: HOUR, clusterId: 'Kubernetes' }, 'ec', HOUR],
  ]) {
    await t.test(`signs our ${algorithm} CSR`, async (t) => {
      const { spiffeId, certificateChain, privateKey, bundles } = await (await watchCitadel(t, options)).next();
      const [leaf, signer] = certificatesIn(certificateChain);
      assert.equal(spiffeId, ID);
      assert.equal(leaf.publicKey.asymmetricKeyType, algorithm);
      assert.ok(leaf.checkPrivateKey(createPrivateKey(privateKey)));
      assert.ok(leaf.verify(signer.publicKey));
      assert.ok(Math.abs(Date.parse(leaf.validTo) / 1000 - nowSeconds() - seconds) < 120, leaf.validTo);
      assert.deepEqual(
        bundles.flatMap(({ x509Roots }) => x509Roots.map(String)),
        [istiod.ca.cert],
      );
    });
  }

  await t.test('renews a certificate that lives for seconds, with a new key and no haste', async (t) => {
    const seen = await watchCitadel(t, { lifetimeSeconds: 8 });
    const first = await seen.next();
    const second = await seen.next((identity) => identity);
    assert.notEqual(second.privateKey, first.privateKey);
    // istiod backdates by two minutes, so half of the whole validity would have passed at once.
    const [before, after] = [first, second].map((one) => Date.parse(certificatesIn(one.certificateChain)[0].validTo));
    assert.ok(after - before >= 2000, `renewed after ${after - before} ms`);
  });

  for (const [name, options, claims, expected] of [
    ['an expired token', {}, { exp: nowSeconds() - HOUR }, /UNAUTHENTICATED/],
    ['a token for another audience', {}, { aud: ['other'] }, /UNAUTHENTICATED/],
    ['a lifetime of a year', { lifetimeSeconds: 365 * 24 * HOUR }, {}, /INVALID_ARGUMENT.*TTL/],
    ['another server name', { serverName: 'other.example' }, {}, /other\.example/],
  ]) {
    await t.test(`${name} is reported, and gives no identity`, async (t) => {
      const seen = await watchCitadel(t, options, claims);
      assert.match((await seen.nextError()).message, expected);
      assert.deepEqual(seen.updates, []);
    });
  }

  await t.test('a token that is mended is read again', async (t) => {
    const { tokenFile } = await istiod.connection(orders, { exp: nowSeconds() - HOUR });
    const seen = await watchCitadel(t, { tokenFile });
    await seen.nextError();
    copyFileSync((await istiod.connection(orders)).tokenFile, tokenFile);
    assert.equal((await seen.next()).spiffeId, ID);
  });
});

const IN_CORP = 'spiffe://corp.example/ns/store/sa/orders';
const mesh = { trustDomain: 'corp.example' };
const watchFromPod = async (t, istiod, env, options, tokenOptions) =>
  watching(t, citadelIn(env, { ...(await istiod.connection(orders, tokenOptions)), ...options }));

test(`the CA of istiod ${ISTIOD_VERSION}, on Kubernetes`, async (t) => {
  const istiod = await startIstiodOnKubernetes(t, { mesh });
  await istiod.cluster.addPod(t, orders);

  await t.test("reviews the pod's token, and gives its identity whatever the CSR guesses", async (t) => {
    const seen = await watchFromPod(t, istiod, { TRUST_DOMAIN: 'wrong.example' });
    assert.equal((await seen.next()).spiffeId, IN_CORP);
    assert.deepEqual(seen.errors, []);
  });

  await t.test('signs by itself although a signer is named', async (t) => {
    const { spiffeId, bundles } = await (await watchFromPod(t, istiod, { ISTIO_META_CERT_SIGNER: 'mesh' })).next();
    assert.deepEqual([spiffeId, bundles[0].x509Roots.join('')], [IN_CORP, istiod.ca.cert]);
  });

  await t.test('refuses a token for another audience, and another cluster', async (t) => {
    for (const [options, token] of [[{}, { audience: 'other' }], [{ clusterId: 'east' }]]) {
      const seen = await watchFromPod(t, istiod, {}, options, token);
      assert.match((await seen.nextError()).message, /UNAUTHENTICATED/);
    }
  });

  await t.test('publishes an empty revocation list, which stops nothing', async (t) => {
    const path = `/api/v1/namespaces/${orders.namespace}/configmaps/istio-ca-crl`;
    const { data } = await eventually(() => istiod.cluster.request('GET', path).catch(() => {}), path, 120_000);
    assert.deepEqual(data, { 'ca-crl.pem': '' });
    const seen = await watchFromPod(t, istiod, {}, { crl: fileOf(data['ca-crl.pem']) });
    assert.equal((await seen.next()).spiffeId, IN_CORP);
  });
});

/** Signs each approved CertificateSigningRequest as it stands. Gives the list of those that it has signed. */
function runSigner(t, { request }, ca) {
  const path = '/apis/certificates.k8s.io/v1/certificatesigningrequests';
  const command = 'x509 -req -in csr -CA ca -CAkey ca -days 1 -copy_extensions copyall -extfile extensions'.split(' ');
  const extensions = 'keyUsage=critical,digitalSignature\nextendedKeyUsage=serverAuth,clientAuth';
  const signed = [];
  let isRunning = true;
  const running = (async () => {
    for (; isRunning; await sleep(50)) {
      for (const { metadata, spec, status } of (await request('GET', path)).items) {
        if (!status.conditions || status.certificate) continue;
        const leaf = openssl(command, { csr: atob(spec.request), ca: ca.cert + ca.key, extensions });
        signed.push(spec);
        const patch = { status: { certificate: btoa(leaf + ca.chain) } };
        await request('PATCH', `${path}/${metadata.name}/status`, patch, 'application/merge-patch+json');
      }
    }
  })();
  t.after(() => {
    isRunning = false;
    return running;
  });
  return signed;
}

test(`istiod ${ISTIOD_VERSION} in front of a Kubernetes signer`, async (t) => {
  const external = authority().intermediate();
  const istiod = await startIstiodOnKubernetes(t, {
    mesh: { ...mesh, caCertificates: [{ pem: external.roots, certSigners: ['signers.example/mesh'] }] },
    env: { EXTERNAL_CA: 'ISTIOD_RA_KUBERNETES_API', CERT_SIGNER_DOMAIN: 'signers.example' },
  });
  await istiod.cluster.addPod(t, orders);
  const signed = runSigner(t, istiod.cluster, external);

  for (const keyType of ['rsa', 'p256']) {
    await t.test(`passes our ${keyType} CSR to the signer that we name`, async (t) => {
      const env = { TRUST_DOMAIN: 'corp.example', ISTIO_META_CERT_SIGNER: 'mesh' };
      const seen = await watchFromPod(t, istiod, env, { keyType });
      const identity = await seen.next();
      assert.deepEqual(seen.errors, []);
      assert.equal(identity.bundles[0].x509Roots.join(''), external.roots);
      assert.deepEqual(await handshake(identity, identity), [IN_CORP, IN_CORP]);
      const { signerName, expirationSeconds } = signed.at(-1);
      assert.deepEqual([signerName, expirationSeconds], ['signers.example/mesh', 24 * HOUR]);
    });
  }

  await t.test('refuses a CSR of another trust domain, and we say what to set', async (t) => {
    const seen = await watchFromPod(t, istiod, {}, { certSigner: 'mesh', keyType: 'p256' });
    assert.match((await seen.nextError()).message, /INVALID_ARGUMENT.*unable to validate SAN.*set TRUST_DOMAIN/);
  });
});
