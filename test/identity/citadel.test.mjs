import assert from 'node:assert/strict';
import { appendFileSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { rootCertificates } from 'node:tls';
import { status } from '@grpc/grpc-js';
import { citadel } from 'meshward';
import { authority, certificatesIn, MAKERS, withoutOpenssl } from '../support/pki.mjs';
import { eventually } from '../support/wait.mjs';
import { fileOf, watching } from '../support/watching.mjs';
import { admit, handshake } from './peers.mjs';
import { citadelServer, ORDERS, rootsOf } from './servers.mjs';

const leafOf = (identity) => certificatesIn(identity.certificateChain)[0];
const failWith = (code) => () => Promise.reject({ code, details: 'the CA is unwell' });

for (const { maker, skip } of MAKERS) {
  for (const [keyType, details] of [
    [undefined, { modulusLength: 2048, publicExponent: 65537n }],
    ['p256', { namedCurve: 'prime256v1' }],
  ]) {
    test(`a CA run by ${maker} certifies our ${keyType ?? 'rsa'} key, and TLS takes the result`, {
      skip,
    }, async (t) => {
      const ca = await citadelServer(t, { issuer: authority({ maker }).intermediate() });
      const identity = await watching(t, citadel({ ...ca.options, keyType })).next();
      assert.deepEqual(leafOf(identity).publicKey.asymmetricKeyDetails, details);
      assert.deepEqual(rootsOf(identity), { flat: ca.issuer.roots });
      assert.equal(certificatesIn(identity.certificateChain).length, 2);
      assert.deepEqual(await handshake(identity, identity), [ORDERS, ORDERS]);
    });
  }
}

test('the request carries the token, the cluster and the lifetime', async (t) => {
  const ca = await citadelServer(t);
  await watching(t, citadel({ ...ca.options, clusterId: 'east', lifetimeSeconds: 600 })).next();
  const [{ authorization, clusterid, seconds }] = ca.requests;
  assert.deepEqual([authorization, clusterid, seconds], ['Bearer first', 'east', 600]);
});

test("istiod's chain, with the root in it twice and several roots last, is understood", async (t) => {
  const [root, other] = [authority(), authority()];
  const ca = await citadelServer(t, { issuer: root.intermediate() });
  ca.answer = (csr) => [ca.sign(csr)[0], ca.issuer.cert.trim(), root.cert, other.cert + root.cert];
  const identity = await watching(t, citadel(ca.options)).next();
  assert.equal(identity.certificateChain, leafOf(identity) + ca.issuer.cert);
  assert.equal(admit(identity, other.issue(ORDERS)), ORDERS);
});

describe('over time', { concurrency: true }, () => {
  test('a certificate that lives for seconds is renewed in time, with a new key and the token of the day', async (t) => {
    const ca = await citadelServer(t, { seconds: 4 });
    const seen = watching(t, citadel(ca.options));
    let last = await seen.next();
    for (const token of ['second', 'third']) {
      writeFileSync(ca.options.tokenFile, token);
      ca.token = token;
      const next = await seen.next();
      const [before, after] = ca.requests.slice(-2);
      assert.ok(after.at < last.notAfter, 'it had expired');
      assert.ok(after.at - before.at >= 0.44 * (last.notAfter - before.at), 'it was not yet half used');
      assert.notEqual(next.privateKey, last.privateKey);
      last = next;
    }
    assert.deepEqual(seen.errors, []);
  });

  test('a CA that is not ready at first is asked again, at growing intervals and with the same key', async (t) => {
    const ca = await citadelServer(t, { answer: failWith(status.INTERNAL) });
    const seen = watching(t, citadel(ca.options));
    await eventually(() => seen.errors.length >= 3);
    ca.answer = undefined;
    await seen.next();
    assert.match(seen.errors[0].message, /127\.0\.0\.1:\d+: 13 INTERNAL: the CA is unwell/);
    assert.equal(seen.errors[0].code, 'ERR_SOURCE_UNAVAILABLE');
    assert.ok(ca.requests[3].at - ca.requests[0].at >= 0.8 * (250 + 500 + 1000) - 10);
    assert.equal(new Set(ca.requests.map(({ csr }) => csr.slice(40, 160))).size, 1);
  });

  test('through an outage nothing is withdrawn, the faults say how long is left, and a restart ends it', async (t) => {
    const ca = await citadelServer(t, { seconds: 4 });
    const seen = watching(t, citadel(ca.options));
    const { notAfter } = await seen.next();
    ca.server.stop();
    await seen.nextError(({ message }) => message.includes(`serves until ${notAfter.toISOString()}`));
    await seen.nextError(({ message }) => message.includes(`expired at ${notAfter.toISOString()}`));
    assert.equal(seen.updates.length, 1);
    await ca.server.start();
    assert.ok((await seen.next()).notAfter > Date.now());
  });

  test('in a root rotation, workloads one step apart always accept each other', async (t) => {
    const [old, next] = [authority(), authority()];
    const ca = await citadelServer(t, { issuer: old, seconds: 6 });
    const seen = watching(t, citadel(ca.options));
    const steps = [await seen.next()];
    for (const [issuer, roots] of [
      [old, old.cert + next.cert],
      [next, old.cert + next.cert],
      [next, next.cert],
    ]) {
      Object.assign(ca, { issuer, roots });
      const [before, after] = [steps.at(-1), await seen.next()];
      assert.deepEqual(rootsOf(after), { flat: roots });
      assert.deepEqual(await handshake(before, after), [ORDERS, ORDERS]);
      assert.deepEqual(await handshake(after, before), [ORDERS, ORDERS]);
      steps.push(after);
    }
    assert.throws(() => admit(steps.at(-1), old.issue(ORDERS)), /none of its roots/);
  });

  test("a change to the CA's own roots brings the peers' new roots long before half-life", async (t) => {
    const ca = await citadelServer(t);
    const seen = watching(t, citadel(ca.options));
    await seen.next();
    await sleep(1000);
    const added = authority().cert;
    ca.roots = ca.issuer.roots + added;
    appendFileSync(ca.options.roots, added);
    assert.deepEqual(rootsOf(await seen.next()), { flat: ca.roots });
  });

  test('revocation lists apply from the first identity on, and follow their file', {
    skip: withoutOpenssl,
  }, async (t) => {
    const ca = await citadelServer(t);
    const [first, second] = [ca.issuer.issue(ORDERS), ca.issuer.issue(ORDERS)];
    const crl = fileOf(ca.issuer.revoke(first));
    const seen = watching(t, citadel({ ...ca.options, crl }));
    const before = await seen.next();
    assert.throws(() => admit(before, first), /has revoked/);
    assert.equal(admit(before, second), ORDERS);
    writeFileSync(crl, ca.issuer.revoke(first, second));
    const after = await seen.next();
    assert.throws(() => admit(after, second), /has revoked/);
    assert.equal(ca.requests.length, 1);
  });
});

for (const [name, answer, reason] of [
  ['nothing', () => [], /must hold a certificate and its root/],
  ['no root', (ca, csr) => ca.sign(csr).slice(0, 1), /must hold a certificate and its root/],
  ["another's key", (ca) => [ca.issuer.issue(ORDERS).cert, ca.issuer.roots], /does not match the private key/],
  ['another root', (ca, csr) => [ca.sign(csr)[0], authority().cert], /leads to none of the roots/],
  ['a CA as leaf', (ca) => [ca.issuer.cert, ca.issuer.cert], /is a CA/],
  ['a cut-off root', (ca, csr) => [ca.sign(csr)[0], ca.issuer.cert.slice(0, 200)], /cut off/],
  ['20 MB of text', (ca) => ['x'.repeat(20e6), ca.issuer.cert], /larger than/],
]) {
  test(`a reply with ${name} is refused`, async (t) => {
    const ca = await citadelServer(t);
    ca.answer = (csr) => answer(ca, csr);
    const seen = watching(t, citadel(ca.options));
    assert.match((await seen.nextError()).message, reason);
    assert.deepEqual(seen.updates, []);
  });
}

test('a server that our roots or its name do not vouch for never sees the token', async (t) => {
  const ca = await citadelServer(t);
  for (const wrong of [{ roots: fileOf(authority().cert) }, { serverName: 'other.test' }]) {
    const { message } = await watching(t, citadel({ ...ca.options, ...wrong })).nextError();
    assert.match(message, /certificate|altnames/);
  }
  assert.deepEqual(ca.requests, []);
});

test('a token that is missing, wrong or malformed is reported without being quoted', async (t) => {
  const ca = await citadelServer(t);
  for (const [tokenFile, reason] of [
    [undefined, /UNAUTHENTICATED.*no token was sent/],
    [`${ca.options.tokenFile}.gone`, /cannot read the token/],
    [fileOf('s3cret'), /UNAUTHENTICATED/],
    [fileOf('s3cret\nmore'), /not one word/],
    [fileOf(' \n'), /is empty/],
    [fileOf('s3cret'.repeat(2 ** 20)), /larger than/],
    [dirname(ca.options.tokenFile), /not a file/],
  ]) {
    const { message } = await watching(t, citadel({ ...ca.options, tokenFile })).nextError();
    assert.match(message, reason);
    assert.doesNotMatch(message, /s3cret/);
  }
});

test('token and root files work as Windows saves them', async (t) => {
  const ca = await citadelServer(t);
  const saved = (path) => fileOf(Buffer.from(`\ufeff${readFileSync(path)}`.replaceAll('\n', '\r\n'), 'utf16le'));
  const files = { roots: saved(ca.options.roots), tokenFile: saved(ca.options.tokenFile) };
  assert.equal((await watching(t, citadel({ ...ca.options, ...files })).next()).spiffeId, ORDERS);
});

test("the CA's roots may be indented or among the public ones, and are refused when cut off", async (t) => {
  const ca = await citadelServer(t);
  const pem = readFileSync(ca.options.roots, 'utf8');
  const withRoots = (text) => watching(t, citadel({ ...ca.options, roots: fileOf(text) }));
  for (const text of [pem.replace(/^/gm, '    '), pem.replaceAll('\n', '\r'), [...rootCertificates, pem].join('\n')]) {
    assert.equal((await withRoots(text).next()).spiffeId, ORDERS);
  }
  assert.match((await withRoots(pem.slice(0, -40)).nextError()).message, /cut off/);
});

test('a token source that throws is asked again', async (t) => {
  const ca = await citadelServer(t);
  let asked = 0;
  const token = { token: async () => (asked++ === 0 ? Promise.reject(new Error('not yet')) : 'first') };
  const seen = watching(t, citadel({ ...ca.options, tokenFile: undefined, token }));
  await seen.next();
  assert.deepEqual(seen.errors.map(String), ['MeshwardError: not yet']);
});

test('a CA may be known by its IP address, and by no other', async (t) => {
  const ca = await citadelServer(t, { hosts: ['127.0.0.1'] });
  for (const serverName of [undefined, '127.0.0.1']) await watching(t, citadel({ ...ca.options, serverName })).next();
  const other = await citadelServer(t, { hosts: ['127.0.0.2', 'localhost'] });
  for (const serverName of [undefined, '127.0.0.3']) {
    assert.match((await watching(t, citadel({ ...other.options, serverName })).nextError()).message, /altnames/);
  }
});
