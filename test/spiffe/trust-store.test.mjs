import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { parsePemBundle } from '#dist/spiffe/bundle-format';
import { TrustStore } from '#dist/spiffe/trust-store';
import { authority, BAD_LEAVES, certificatesIn, fromNow, MAKERS, openssl, withoutOpenssl } from '../support/pki.mjs';

const HOME = 'spiffe://home.example/ns/shop/sa/orders';
const AWAY = 'spiffe://away.example/ns/web/sa/front';
const ALIAS = 'spiffe://alias.example/ns/shop/sa/orders';
const anyone = { accepts: () => true };

const storeOf = (bundles, own) =>
  new TrustStore(bundles, own && { spiffeId: own.spiffeId, certificateChain: own.cert });
const verify = (store, { cert }, options) => store.verifyPeer(certificatesIn(cert), { role: 'client', ...options });
const passes = (store, svid, options) => assert.equal(String(verify(store, svid, options).id), svid.spiffeId);
const fails = (store, svid, message, options) =>
  assert.throws(() => verify(store, svid, options), { code: 'ERR_SVID_INVALID', message });

const REASONS = {
  expired: /certificate expired/,
  'not yet valid': /not valid until/,
  'two URI SANs': /2 URI SANs/,
  'no URI SAN': /no URI SAN/,
  'a URI that is no SPIFFE ID': /must start with/,
  'an ID with a dot segment': /dot segment/,
  'an ID without a path': /no path/,
  'an ID inside a DNS name': /no URI SAN/,
  'a CA as leaf': /is a CA/,
  'a leaf that may sign CRLs': /a leaf must not/,
  'an expired intermediate': /issuer .* expired/,
};

for (const { maker, skip } of MAKERS) {
  describe(`certificates made by ${maker}`, { skip }, () => {
    const home = authority({ maker });
    const away = authority({ maker });
    const store = storeOf([home.bundle('home.example'), away.bundle('away.example')]);

    test('a good SVID passes: direct, through intermediates in any order, and with an RSA key', () => {
      passes(store, home.issue(HOME));
      passes(store, away.issue(AWAY, { keyType: 'rsa' }), { role: 'server' });
      const deep = home.intermediate().intermediate().issue(HOME);
      const [leaf, lower, upper] = certificatesIn(deep.cert);
      passes(store, { ...deep, cert: [leaf, away.cert, upper, home.cert, lower].join('') });
      fails(store, { cert: [leaf, upper].join('') }, /none of its roots/);
    });

    for (const [name, make] of Object.entries(BAD_LEAVES)) {
      test(`refuses: ${name}`, () => fails(store, make(home, HOME), REASONS[name] ?? /none of its roots/));
    }

    test("one domain's root cannot vouch for another's ID, whatever else the peer sends", () => {
      const forged = away.issue(HOME);
      const namesake = away.intermediate({ subject: home.subject }).issue(HOME);
      const homeUnderAway = away.crossSign(home).cert;
      for (const cert of [forged.cert, namesake.cert]) {
        for (const extra of ['', home.cert, away.cert + home.cert, homeUnderAway + home.cert]) {
          fails(store, { cert: cert + extra }, /not vouched for by home.example/, anyone);
        }
      }
    });

    test('a real cross-signature counts, also past a dead end', () => {
      const next = authority({ maker });
      const svid = next.issue(HOME);
      passes(store, { ...svid, cert: svid.cert + away.crossSign(next).cert + home.crossSign(next).cert });
    });

    test('a path to the right root must be valid itself, though another path is', () => {
      const forged = away.issue(HOME).cert;
      const lapsed = home.crossSign(away, { notBefore: fromNow(-9e6), notAfter: fromNow(-5000) });
      fails(store, { cert: forged + lapsed.cert }, /expired/);
      fails(store, { cert: forged + home.crossSign(away, { isCa: false }).cert }, /not a CA/);
      fails(
        store,
        { cert: forged + home.intermediate({ pathLength: 0 }).crossSign(away).chain },
        /fewer intermediates/,
      );
      fails(store, { cert: forged + home.crossSign(away, { purposes: ['serverAuth'] }).cert }, /use by a client/);
    });

    test('a certificate for one role does not serve in the other', () => {
      const client = home.issue(HOME, { purposes: ['clientAuth'] });
      passes(store, client);
      fails(store, client, /use by a server/, { role: 'server' });
    });

    test('other names are the DNS SANs and the subject, without any that hold a slash', () => {
      const names = (options) => verify(store, home.issue(HOME, options)).otherNames;
      assert.deepEqual(names({}), ['']);
      const subject = { organization: 'Acme, Inc.', commonName: 'orders' };
      assert.deepEqual(names({ hosts: ['a.example', '10.0.0.1', AWAY], subject }), [
        'a.example',
        'CN=orders,O=Acme\\, Inc.',
      ]);
      assert.deepEqual(names({ subject: { commonName: 'x/ns/admin/sa/root' } }), []);
    });
  });
}

describe('a flat bundle', () => {
  const [home, away] = [authority(), authority()];
  const own = home.issue(HOME);

  test('serves our own domain, and others only when the caller accepts them', () => {
    const store = storeOf([home.bundle()], own);
    passes(store, home.issue(HOME));
    assert.throws(() => verify(store, home.issue(ALIAS)), { code: 'ERR_PEER_UNEXPECTED' });
    passes(store, home.issue(ALIAS), { accepts: (id) => id.trustDomain === 'alias.example' });
    assert.throws(() => verify(store, own, { accepts: () => false }), { code: 'ERR_PEER_UNEXPECTED' });
  });

  test('never serves a domain that has a named bundle, even an empty one', () => {
    fails(storeOf([home.bundle(), away.bundle('away.example')], own), home.issue(AWAY), /none of its roots/, anyone);
    const emptied = { trustDomain: 'away.example', x509Roots: [], jwtKeys: [] };
    fails(storeOf([home.bundle(), emptied], own), home.issue(AWAY), /hold no roots/, anyone);
  });

  test("lends nothing to a federated domain's key, even when that was merged into it", () => {
    const reissued = authority({ subject: away.subject, key: away.key });
    for (const merged of [[], [away.bundle()], [reissued.bundle()]]) {
      const store = storeOf([home.bundle(), ...merged, away.bundle('away.example')], own);
      passes(store, away.issue(AWAY));
      passes(store, home.issue(HOME));
      for (const id of [HOME, ALIAS]) fails(store, away.issue(id), /none of its roots/, anyone);
    }
  });

  test('keeps a root that we share with a named domain', () => {
    const store = storeOf([home.bundle(), home.bundle('away.example')], own);
    passes(store, home.issue(HOME));
    passes(store, home.issue(AWAY));
  });
});

test('a kept chain can be judged again, by other bundles and at a later time', () => {
  const [old, next] = [authority(), authority()];
  const intermediate = old.intermediate({ notAfter: fromNow(600_000) });
  const chain = certificatesIn(intermediate.issue(HOME).cert);
  const both = storeOf([old.bundle('home.example'), next.bundle('spiffe://home.example')]);
  const { notAfter } = both.verifyPeer(chain, { role: 'client' });
  assert.deepEqual(notAfter, new Date(chain[1].validTo));
  assert.throws(() => both.verifyPeer(chain, { role: 'client', now: notAfter.getTime() }), /expired/);
  assert.throws(() => storeOf([next.bundle('home.example')]).verifyPeer(chain, { role: 'client' }), /none of its/);
});

test('no certificate, too many, and a maze of them are refused', () => {
  const home = authority();
  const store = storeOf([home.bundle('home.example')]);
  assert.throws(() => store.verifyPeer([], { role: 'client' }), /no certificate/);
  fails(store, { cert: home.issue(HOME).cert + home.cert.repeat(10) }, /over 10 certificates/);
  const maze = authority();
  const twins = Array.from({ length: 9 }, () => maze.crossSign(maze).cert);
  fails(store, { cert: maze.issue(HOME).cert + twins.join('') }, /more than 64 signature checks/);
});

describe('what only openssl makes', { skip: withoutOpenssl }, () => {
  const home = authority({ maker: 'openssl' });
  const store = storeOf([home.bundle('home.example')]);

  const subject = { organization: 'acme', commonName: 'orders' };
  for (const [constraint, leaf, allowed] of [
    ['permitted;URI:home.example', {}, true],
    ['permitted;URI:.example', {}, true],
    ['permitted;URI:example', {}, false],
    ['permitted;URI:away.example', {}, false],
    ['excluded;URI:home.example', {}, false],
    ['permitted;DNS:shop.example', { hosts: ['a.SHOP.example', 'shop.example'] }, true],
    ['permitted;DNS:shop.example', { hosts: ['workshop.example'] }, false],
    ['permitted;IP:10.0.0.0/255.0.0.0', { hosts: ['10.1.2.3'] }, true],
    ['permitted;IP:10.0.0.0/255.0.0.0', { hosts: ['11.1.2.3'] }, false],
    ['permitted;dirName:base\n[base]\nO=acme', { subject }, true],
    ['permitted;dirName:base\n[base]\nO=acme', { subject: { organization: 'x,O=acme' } }, false],
    ['excluded;dirName:base\n[base]\nO=acme', { subject }, false],
  ]) {
    test(`name constraint ${JSON.stringify([constraint, leaf])} gives openssl's verdict: ${allowed}`, () => {
      const svid = home.intermediate({ extensions: [`nameConstraints = critical, ${constraint}`] }).issue(HOME, leaf);
      const theirs = () => openssl(['verify', '-CAfile', 'roots', '-untrusted', 'cert', 'cert'], svid);
      if (allowed) {
        assert.match(theirs(), /OK/);
        passes(store, svid);
      } else {
        assert.throws(theirs, /subtree violation/);
        fails(store, svid, /may not issue these names/);
      }
    });
  }

  test('an unknown critical extension and a SHA-1 signature are refused', () => {
    fails(store, home.issue(HOME, { extensions: ['1.2.3.4 = critical, ASN1:NULL'] }), /critical extension 1.2.3.4/);
    passes(store, home.issue(HOME, { extensions: ['1.2.3.4 = ASN1:NULL'] }));
    fails(store, home.issue(HOME, { digest: 'sha1' }), /broken hash/);
  });

  test('a revoked leaf or intermediate is refused, and its siblings pass', () => {
    const [leaf, intermediate] = [home.issue(HOME), home.intermediate()];
    const revoking = storeOf([parsePemBundle(home.roots + home.revoke(leaf, intermediate), 'roots', 'home.example')]);
    fails(revoking, leaf, /has revoked/);
    fails(revoking, intermediate.issue(HOME), /has revoked/);
    passes(revoking, home.issue(HOME));
  });

  for (const subjectText of [
    '/C=US/ST=CA/L=Town/O=Acme/OU=Shop/CN=orders/emailAddress=a@b.example',
    '/DC=example/DC=home/UID=7/serialNumber=12',
    '/O=a\\+b;c<d>"e"\\\\f=g/CN=#x# ',
    '/O=Müller 日本/CN= lead',
    '/O=acme/CN=one+OU=two',
  ]) {
    test(`the subject ${subjectText} reads as openssl prints it in RFC 2253 form`, () => {
      const svid = home.issue(HOME, { subjectText });
      const printed = openssl(['x509', '-in', 'cert', '-noout', '-subject', '-nameopt', 'RFC2253'], svid);
      assert.deepEqual(verify(store, svid).otherNames, [printed.slice('subject='.length, -1)]);
    });
  }
});
