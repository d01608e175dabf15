import assert from 'node:assert/strict';
import { rmSync, writeFileSync } from 'node:fs';
import { describe, test } from 'node:test';
import { bundleFile, identityFiles } from 'meshward';
import { formatSpiffeBundle } from '#dist/spiffe/bundle-format';
import {
  authority,
  BAD_LEAVES,
  certificatesIn,
  fromNow,
  identityPaths,
  MAKERS,
  newKey,
  withoutOpenssl,
} from '../support/pki.mjs';
import { scratchFolder } from '../support/scratch.mjs';
import { fileOf, watching } from '../support/watching.mjs';
import { admit, handshake } from './peers.mjs';
import { ORDERS, rootsOf } from './servers.mjs';

const FRONT = 'spiffe://away.example/ns/web/sa/front';
const root = authority();
const home = root.intermediate();
const own = home.issue(ORDERS);

function started(t, svid = own, options = {}) {
  const paths = { ...identityPaths(svid), ...options };
  const save = (parts) => {
    for (const name of ['cert', 'key', 'roots', 'crl']) if (name in parts) writeFileSync(paths[name], parts[name]);
  };
  return { paths, save, seen: watching(t, identityFiles({ ...paths, settleMs: 10 })) };
}

for (const { maker, skip } of MAKERS) {
  test(`files made by ${maker} become an identity that TLS takes`, { skip }, async (t) => {
    const svid = authority({ maker }).intermediate().issue(ORDERS, { keyType: 'rsa' });
    const identity = await started(t, svid).seen.next();
    assert.deepEqual(identity.notAfter, new Date(certificatesIn(svid.cert)[0].validTo));
    assert.deepEqual(await handshake(identity, identity), [ORDERS, ORDERS]);
  });
}

test('one file may hold the key and the chain, root included', async (t) => {
  const both = fileOf(own.key + own.cert + own.roots);
  const identity = await started(t, own, { cert: both, key: both }).seen.next();
  assert.deepEqual([identity.certificateChain, identity.privateKey], [own.cert, own.key]);
});

test('a certificate never comes with the key of another, whichever is written first', async (t) => {
  const { seen, save } = started(t);
  await seen.next();
  for (const [first, second] of [
    ['cert', 'key'],
    ['key', 'cert'],
  ]) {
    const next = home.issue(ORDERS);
    save({ [first]: next[first] });
    assert.match((await seen.nextError()).message, /does not match the private key/);
    save({ [second]: next[second] });
    const identity = await seen.next();
    assert.deepEqual([identity.certificateChain, identity.privateKey], [next.cert, next.key]);
  }
});

describe('a bad file is reported by name, changes nothing, and its repair is seen', { concurrency: true }, () => {
  const leafOnly = home.issue(ORDERS);
  for (const [name, parts, reason] of [
    ['an emptied certificate', { cert: '' }, /cert.pem .* it is empty/],
    ['an emptied key', { key: '\n' }, /key.pem .* it is empty/],
    ['emptied roots', { roots: '' }, /roots.pem .* it is empty/],
    ['half a key', { key: own.key.slice(0, 90) }, /key.pem .* cut off/],
    ['half a second root', { roots: own.roots + authority().cert.slice(0, 90) }, /roots.pem .* cut off/],
    [
      'a chain cut after the leaf',
      { key: leafOnly.key, cert: String(certificatesIn(leafOnly.cert)[0]) },
      /cert.pem leads to no root/,
    ],
    ['the key and the certificate swapped', { cert: own.key, key: own.cert }, /cert.pem .* holds no certificate/],
    ['an expired certificate', BAD_LEAVES.expired(home, ORDERS), /cert.pem: .* expired at/],
    ['a certificate of the future', BAD_LEAVES['not yet valid'](home, ORDERS), /cert.pem: .* not valid until/],
    ['two IDs', BAD_LEAVES['two URI SANs'](home, ORDERS), /cert.pem: .* 2 URI SANs/],
    ['5 MB of roots', { roots: 'x'.repeat(5e6) }, /roots.pem is larger than/],
  ]) {
    test(name, async (t) => {
      const { seen, save } = started(t);
      const first = await seen.next();
      save(parts);
      const { message } = await seen.nextError();
      assert.match(message, reason);
      assert.ok(!message.includes(own.key.slice(30, 60)));
      assert.equal(seen.updates.length, 1);
      save(own);
      assert.equal(JSON.stringify(await seen.next()), JSON.stringify(first));
    });
  }
});

test('nothing serves until every file is there', async (t) => {
  const paths = identityPaths(own);
  rmSync(paths.roots);
  const seen = watching(t, identityFiles({ ...paths, settleMs: 10 }));
  assert.match((await seen.nextError()).message, /cannot read .*roots.pem/);
  assert.deepEqual(seen.updates, []);
  writeFileSync(paths.roots, own.roots);
  assert.equal((await seen.next()).spiffeId, ORDERS);
  const folder = await started(t, own, { cert: scratchFolder() }).seen.nextError();
  assert.match(folder.message, /it is not a file/);
});

test('a certificate from a CA whose clock is a little ahead is taken', async (t) => {
  const identity = await started(t, home.issue(ORDERS, { notBefore: fromNow(30_000) })).seen.next();
  assert.equal(identity.spiffeId, ORDERS);
});

test('a certificate that comes before its root waits for it', async (t) => {
  const { seen, save } = started(t);
  await seen.next();
  const next = authority().issue(ORDERS);
  save({ cert: next.cert, key: next.key });
  await seen.nextError();
  save({ roots: own.roots + next.roots });
  assert.equal((await seen.next()).certificateChain, next.cert);
});

test('a root is withdrawn though the key is broken', async (t) => {
  const other = authority();
  const { seen, save } = started(t, { ...own, roots: own.roots + other.roots });
  assert.equal(admit(await seen.next(), other.issue(ORDERS)), ORDERS);
  save({ key: newKey(), roots: own.roots });
  const identity = await seen.next();
  assert.equal(identity.privateKey, own.key);
  assert.throws(() => admit(identity, other.issue(ORDERS)), /none of its roots/);
});

test('a broken revocation list keeps revoking, and holds up no renewal', { skip: withoutOpenssl }, async (t) => {
  const [peer, next] = [home.issue(ORDERS), home.issue(ORDERS)];
  const { seen, save } = started(t, own, { crl: fileOf(home.revoke(peer)) });
  await seen.next();
  save({ ...next, crl: '' });
  const identity = await seen.next();
  assert.equal(identity.certificateChain, next.cert);
  assert.throws(() => admit(identity, peer), /has revoked/);
});

describe('bundleFile', () => {
  const away = authority();
  const jsonOf = (ca) => formatSpiffeBundle({ bundle: ca.bundle() });
  const map = `{"trust_domains": {"away.example": ${jsonOf(away)}, "home.example": ${jsonOf(root)}}}`;
  const bundlesIn = (t, path, trustDomain) => watching(t, bundleFile({ path, trustDomain, settleMs: 10 }));

  for (const [name, content, trustDomain, expected] of [
    ['PEM', away.roots, 'spiffe://away.example', { 'away.example': away.roots }],
    ['a SPIFFE bundle', jsonOf(away), 'away.example', { 'away.example': away.roots }],
    ['a map', map, undefined, { 'away.example': away.roots, 'home.example': root.roots }],
    ['one domain of a map', map, 'away.example', { 'away.example': away.roots }],
    ['a domain that the map lacks', map, 'third.example', { 'third.example': '' }],
  ]) {
    test(`reads ${name}`, async (t) => {
      assert.deepEqual(rootsOf({ bundles: await bundlesIn(t, fileOf(content), trustDomain).next() }), expected);
    });
  }

  test('refuses roots that name no domain', async (t) => {
    for (const content of [away.roots, jsonOf(away)]) {
      assert.match((await bundlesIn(t, fileOf(content)).nextError()).message, /give bundleFile a trustDomain/);
    }
  });

  test('vouches for its domain alone, outlasts a broken file, and follows a withdrawal', async (t) => {
    const path = fileOf(jsonOf(away));
    const [identity, seen] = [await started(t).seen.next(), bundlesIn(t, path, 'away.example')];
    const bundles = await seen.next();
    assert.equal(admit(identity, away.issue(FRONT), bundles), FRONT);
    assert.throws(() => admit(identity, away.issue(ORDERS), bundles), /not vouched for/);
    writeFileSync(path, jsonOf(away).slice(0, 50));
    assert.match((await seen.nextError()).message, /not valid JSON/);
    writeFileSync(path, '{"keys": []}');
    const emptied = await seen.next();
    assert.throws(() => admit(identity, away.issue(FRONT), emptied), /hold no roots/);
  });
});
