// CAs that sign the CSR as it is: cert-manager's istio-csr, and istiod in front of a Kubernetes signer.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { status } from '@grpc/grpc-js';
import { citadelIn } from '#dist/identity/citadel';
import { watchCitadel } from '#dist/identity/citadel-client';
import { citadelSettings } from '#dist/identity/citadel-settings';
import { authority, openssl, withoutOpenssl } from '../support/pki.mjs';
import { watching } from '../support/watching.mjs';
import { citadelServer, signCsr, wire } from './servers.mjs';

const DAY = 24 * 3600;
const tokenOf = (claims) => `e30.${Buffer.from(JSON.stringify(claims)).toString('base64url')}.c2ln`;
const accountToken = (account) => tokenOf({ sub: `system:serviceaccount:shop:${account}` });
const idIn = (domain, account = 'orders') => `spiffe://${domain}/ns/shop/sa/${account}`;
const textOf = (csr) => openssl('req -in csr -noout -text -verify'.split(' '), { csr });
const namesIn = (csr) => /Subject Alternative Name: critical\s+(.*)/.exec(textOf(csr))?.[1];

/** Signs only a CSR that names `ca.spiffeId` and nothing else. */
async function externalCa(t, spiffeId, { code = status.UNAUTHENTICATED, ...settings } = {}) {
  const ca = await citadelServer(t, { spiffeId, token: accountToken('orders'), ...settings });
  writeFileSync(ca.options.tokenFile, ca.token);
  ca.answer = (csr) => (namesIn(csr) === `URI:${ca.spiffeId}` ? ca.sign(csr) : Promise.reject({ code, details: 'no' }));
  return ca;
}

const watch = (t, ca, env = {}, options = {}) => watching(t, citadelIn(env, { ...ca.options, ...options }));

describe('the CSR', { skip: withoutOpenssl }, () => {
  test("has istio-agent's form: an empty organization, and one critical SAN", async (t) => {
    const ca = await externalCa(t, idIn('cluster.local'));
    await watch(t, ca).next();
    const [{ csr, struct }] = ca.requests;
    assert.match(textOf(csr), /Subject: O ?= ?\n/);
    assert.equal(textOf(csr).match(/X509v3/g).length, 1);
    assert.equal(struct, undefined);
  });

  const pod = { POD_NAMESPACE: 'shop', SERVICE_ACCOUNT: 'orders' };
  const rootWith = (options) => ({ tlsIssuer: authority(options) });
  for (const [name, id, env, settings] of [
    ["the token's account", idIn('cluster.local'), { POD_NAMESPACE: 'web', SERVICE_ACCOUNT: 'front' }],
    ['TRUST_DOMAIN', idIn('corp.example'), { TRUST_DOMAIN: 'corp.example' }],
    ['a TRUST_DOMAIN with an @', idIn('a.corp.example'), { TRUST_DOMAIN: 'a@corp.example' }],
    [
      "the domain of istiod's own root",
      idIn('corp.example'),
      {},
      rootWith({ subject: { organization: 'corp.example' } }),
    ],
    ["the root's SPIFFE ID", idIn('corp'), {}, rootWith({ uris: ['spiffe://corp'] })],
    ['the pod, when the token is opaque', idIn('corp'), { ...pod, TRUST_DOMAIN: 'corp' }, { token: 'opaque' }],
    ["a JWT-SVID's subject", 'spiffe://corp/orders', pod, { token: tokenOf({ sub: 'spiffe://corp/orders' }) }],
  ]) {
    test(`names ${name} at the first try`, async (t) => {
      const seen = watch(t, await externalCa(t, id, settings), env);
      assert.equal((await seen.next()).spiffeId, id);
      assert.deepEqual(seen.errors, []);
    });
  }

  test("names the Ward's trust domain", async (t) => {
    const source = citadelIn({}, (await externalCa(t, idIn('corp.example'))).options);
    const seen = watching(t, { watch: (subscriber) => source.watch({ ...subscriber, trustDomain: 'corp.example' }) });
    assert.equal((await seen.next()).spiffeId, idIn('corp.example'));
  });

  for (const code of [status.UNAUTHENTICATED, status.INVALID_ARGUMENT]) {
    test(`tries another trust domain after ${status[code]}, and then keeps to its certificate's`, async (t) => {
      const root = rootWith({ subject: { organization: 'corp.example', commonName: 'istio-ca' } });
      const ca = await externalCa(t, idIn('corp.example'), { ...root, code, seconds: 4 });
      const seen = watch(t, ca);
      await seen.next();
      assert.match(seen.errors[0].message, /we asked for spiffe:\/\/cluster.local\/ns\/shop\/sa\/orders.*TRUST_DOMAIN/);
      Object.assign(ca, { token: accountToken('billing'), spiffeId: idIn('corp.example', 'billing') });
      writeFileSync(ca.options.tokenFile, ca.token);
      await seen.next(({ spiffeId }) => spiffeId === ca.spiffeId);
      const renewal = ca.requests.find(({ authorization }) => authorization.endsWith(ca.token));
      assert.equal(namesIn(renewal.csr), `URI:${ca.spiffeId}`);
    });
  }

  test('names nobody until a certificate says who we are', async (t) => {
    for (const sub of [undefined, 7, 'system:serviceaccount:shop:a b', 'system:serviceaccount:shop:a/sa/b']) {
      const ca = await citadelServer(t, { token: tokenOf({ sub }), seconds: 2 });
      writeFileSync(ca.options.tokenFile, ca.token);
      const seen = watch(t, ca);
      const { spiffeId } = await seen.next();
      await seen.next();
      assert.deepEqual([namesIn(ca.requests[0].csr), namesIn(ca.requests.at(-1).csr)], [undefined, `URI:${spiffeId}`]);
      await seen.subscription.close();
    }
  });
});

test('a signer goes as CertSigner metadata, with the lifetime that istio-agent asks for', async (t) => {
  for (const [env, options] of [
    [{ ISTIO_META_CERT_SIGNER: 'mesh' }, {}],
    [{ ISTIO_META_CERT_SIGNER: 'other' }, { certSigner: 'mesh' }],
  ]) {
    const ca = await citadelServer(t);
    await watch(t, ca, env, options).next();
    const [{ struct, seconds }] = ca.requests;
    assert.deepEqual([struct, seconds], [String(wire([1, wire([1, 'CertSigner'], [2, wire([3, 'mesh'])])])), DAY]);
  }
});

test('the lifetime is the option, or SECRET_TTL, or left to the CA', async (t) => {
  const ca = await citadelServer(t);
  for (const [SECRET_TTL, lifetimeSeconds, expected] of [
    [undefined, undefined, undefined],
    ['1h30m0s', undefined, 5400],
    ['0.5h', undefined, 1800],
    ['3600', undefined, undefined],
    ['1h', 600, 600],
  ]) {
    await watch(t, ca, { SECRET_TTL }, { lifetimeSeconds }).next();
    assert.equal(ca.requests.at(-1).seconds, expected, SECRET_TTL);
  }
});

for (const [name, withoutLifetime, next] of [
  ['istio-csr', () => Promise.reject({ code: status.INTERNAL, details: 'failed to parse and verify' }), DAY],
  [
    'a CA that sends an expired certificate',
    (ca, csr) => [signCsr({ ...ca, seconds: 0.001 }, csr), ca.issuer.roots],
    DAY,
  ],
  ['istiod', () => Promise.reject({ code: status.INTERNAL, details: 'CSR signing error (not ready)' }), undefined],
]) {
  test(`after ${name} fails a request without a lifetime, the next asks for ${next ? 'a day' : 'none either'}`, async (t) => {
    const ca = await citadelServer(t);
    ca.answer = (csr) => (ca.requests.length === 1 ? withoutLifetime(ca, csr) : ca.sign(csr));
    await watch(t, ca).next(() => ca.requests.length > 1);
    assert.deepEqual([ca.requests[0].seconds, ca.requests[1].seconds], [undefined, next]);
  });
}

test('a signer that is slower than the deadline is given longer', async (t) => {
  const ca = await citadelServer(t);
  ca.answer = (csr) => sleep(300).then(() => ca.sign(csr));
  const settings = { ...citadelSettings(ca.options, {}), replyTimeoutMs: 200 };
  const seen = watching(t, { watch: (subscriber) => watchCitadel(settings, subscriber) });
  await seen.next();
  assert.match(seen.errors[0].message, /no reply within 200 ms/);
});

test('the server at CA_ADDR may hold its own name or ISTIOD_SAN, and no other', async (t) => {
  const watchNamed = async (host) => {
    const { address, roots, tokenFile } = (await citadelServer(t, { hosts: [host] })).options;
    return watching(
      t,
      citadelIn({ CA_ADDR: address, ISTIOD_SAN: 'istiod.test' }, { roots, tokenFile, keyType: 'p256' }),
    );
  };
  for (const host of ['127.0.0.1', 'istiod.test']) await (await watchNamed(host)).next();
  assert.match((await (await watchNamed('other.test')).nextError()).message, /altnames/);
});
