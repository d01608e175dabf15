import assert from 'node:assert/strict';
import { createPrivateKey } from 'node:crypto';
import { copyFileSync } from 'node:fs';
import { test } from 'node:test';
import { citadel } from 'meshward';
import { WORKLOADS } from '../support/example-mesh.mjs';
import { certificatesIn } from '../support/pki.mjs';
import { nowSeconds } from '../support/tokens.mjs';
import { watching } from '../support/watching.mjs';
import { ISTIOD_VERSION, startIstiod } from './istiod.mjs';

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
