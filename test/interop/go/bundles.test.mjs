import assert from 'node:assert/strict';
import { X509Certificate } from 'node:crypto';
import { test } from 'node:test';
import { bundleEndpoint, verifyJwtSvid } from 'meshward';
import { formatSpiffeBundle, parseSpiffeBundle } from '#dist/spiffe/bundle-format';
import { makeIssuer, nowSeconds } from '../../support/tokens.mjs';
import { fileOf, watching } from '../../support/watching.mjs';
import { authority, leaf } from './certificates.mjs';
import { go, goVerdict } from './peer.mjs';
import { compareVerdicts, ourVerdict } from './verdicts.mjs';

const DOMAIN = 'shop.example';
const ID = `spiffe://${DOMAIN}/orders`;
const ALGORITHMS = ['RS256', 'RS384', 'RS512', 'PS256', 'PS384', 'PS512', 'ES256', 'ES384', 'ES512'];

const signers = Object.fromEntries(
  await Promise.all([...ALGORITHMS, 'EdDSA', 'HS256'].map(async (alg) => [alg, await makeIssuer({ alg })])),
);
const partnerSigner = await makeIssuer();
const [root, rsaRoot] = await Promise.all([authority(DOMAIN), authority(DOMAIN, { keyType: 'RSA' })]);

const jwtKey = ({ jwk }) => ({ ...jwk, use: 'jwt-svid' });
const documentOf = (...keys) => JSON.stringify({ keys });

function rootKey({ cert }) {
  const { publicKey, raw } = new X509Certificate(cert);
  return { ...publicKey.export({ format: 'jwk' }), use: 'x509-svid', x5c: [raw.toString('base64')] };
}

function contentsOf({ x509Roots, jwtKeys }) {
  return { roots: x509Roots.map(String), keyIds: jwtKeys.map(({ kid }) => kid).sort() };
}

const BUNDLES = {
  both: {
    'roots and JWT keys': documentOf(rootKey(root), rootKey(rsaRoot), jwtKey(signers.ES256), jwtKey(signers.RS256)),
    'no keys': documentOf(),
    'an Ed25519 key': documentOf(jwtKey(signers.EdDSA)),
    'a key of another use': documentOf(rootKey(root), { ...signers.ES256.jwk, use: 'sig' }),
    'a key without a use': documentOf({ ...rootKey(root), use: undefined }),
    'a use in capitals': documentOf({ ...rootKey(root), use: 'X509-SVID' }),
    'a sequence, a hint and an unknown member': '{"keys":[],"spiffe_sequence":7,"spiffe_refresh_hint":60,"other":1}',
    'a sequence of 64 bits': '{"keys":[],"spiffe_sequence":18446744073709551615}',
  },
  neither: {
    'no JSON': 'keys',
    'a list': '[]',
    'no list of keys': '{}',
    'keys that are no list': '{"keys":{}}',
    'a key that is no object': '{"keys":[1]}',
    'a JWT key without an ID': documentOf({ ...jwtKey(signers.ES256), kid: undefined }),
    'a point off its curve': documentOf({ ...jwtKey(signers.ES256), y: signers.ES256.jwk.x }),
    'a root that is no certificate': documentOf({ ...rootKey(root), x5c: ['AAAA'] }),
    'a sequence as text': '{"keys":[],"spiffe_sequence":"7"}',
    'a hint with a fraction': '{"keys":[],"spiffe_refresh_hint":1.5}',
    "a root beside another's key": documentOf({ ...rootKey(root), x5c: rootKey(rsaRoot).x5c }),
    'a negative sequence': '{"keys":[],"spiffe_sequence":-1}',
  },
  // The standards tell a reader to pass over these entries, where go-spiffe gives up the whole bundle.
  onlyOurs: {
    'a key of an unknown type': documentOf(rootKey(root), { kty: 'future', use: 'jwt-svid', kid: 'a' }),
    'a root without a certificate': documentOf({ ...rootKey(root), x5c: undefined }),
    'a root with two certificates': documentOf({
      ...rootKey(root),
      x5c: [root, rsaRoot].flatMap((one) => rootKey(one).x5c),
    }),
    'null for no keys': '{"keys":null}',
  },
};

test('SPIFFE bundles', (t) =>
  compareVerdicts(t, BUNDLES, async (document) => ({
    upstream: await goVerdict('spiffe.parseBundle', { trustDomain: DOMAIN, document }),
    ours: await ourVerdict(() => contentsOf(parseSpiffeBundle(document, 'the bundle', DOMAIN).bundle)),
  })));

test('go-spiffe reads the bundles that we write', async () => {
  const { bundle } = parseSpiffeBundle(BUNDLES.both['roots and JWT keys'], 'the bundle', DOMAIN);
  const document = formatSpiffeBundle({ bundle, sequence: 3, refreshHintSeconds: 60 });
  assert.deepEqual(await go('spiffe.parseBundle', { trustDomain: DOMAIN, document }), {
    roots: [root.cert, rsaRoot.cert],
    keyIds: [signers.ES256.jwk.kid, signers.RS256.jwk.kid].sort(),
  });
});

const token = (claims, header, signer = signers.ES256) => signer.sign({ sub: ID, aud: ['billing'], ...claims }, header);
const withPart = async (place, text) => (await token()).split('.').with(place, text).join('.');
const encoded = (json) => Buffer.from(JSON.stringify(json)).toString('base64url');

const TOKENS = {
  both: {
    ...Object.fromEntries(ALGORITHMS.map((alg) => [alg, token({}, {}, signers[alg])])),
    'the type JWT': token({}, { typ: 'JWT' }),
    'the type JOSE': token({}, { typ: 'JOSE' }),
    'an audience as text': token({ aud: 'billing' }),
    'one audience of several': token({ aud: ['a', 'billing'] }),
    'no issuer': token({ iss: undefined }),
    'a federated domain': token({ sub: 'spiffe://partner.example/a' }, {}, partnerSigner),
  },
  neither: {
    EdDSA: token({}, {}, signers.EdDSA),
    HS256: token({}, { kid: signers.ES256.jwk.kid }, signers.HS256),
    'no algorithm': withPart(0, encoded({ alg: 'none', kid: signers.ES256.jwk.kid })),
    'no signature': withPart(2, ''),
    'a changed payload': withPart(1, encoded({ sub: `${ID}2`, aud: 'billing', exp: nowSeconds() + 3600 })),
    'another type': token({}, { typ: 'at+jwt' }),
    'an unknown key ID': token({}, { kid: 'unknown' }),
    "another key's ID": token({}, { kid: signers.RS256.jwk.kid }),
    "our ID under a partner's key": token({}, {}, partnerSigner),
    'a domain without a bundle': token({ sub: 'spiffe://other.example/a' }),
    'no subject': token({ sub: undefined }),
    'a subject that is no ID': token({ sub: 'orders' }),
    'a subject with a dot segment': token({ sub: `${ID}/../admin` }),
    'no audience': token({ aud: undefined }),
    'an empty list of audiences': token({ aud: [] }),
    'another audience': token({ aud: 'billing2' }),
    'an audience that is no text': token({ aud: ['billing', 7] }),
    'no expiry': token({ exp: undefined }),
    'an expiry as text': token({ exp: String(nowSeconds() + 3600) }),
    expired: token({ exp: nowSeconds() - 600 }),
    'not yet valid': token({ nbf: nowSeconds() + 600 }),
    'issued in the future': token({ iat: nowSeconds() + 600 }),
  },
  // The standard makes the key ID optional.
  onlyOurs: { 'no key ID': token({}, { kid: undefined }) },
  // That names a trust domain, and no workload.
  onlyUpstream: { 'a subject without a path': token({ sub: `spiffe://${DOMAIN}` }) },
};

test('JWT-SVIDs', (t) => {
  const documents = [
    { trustDomain: DOMAIN, document: documentOf(...[...ALGORITHMS, 'EdDSA'].map((alg) => jwtKey(signers[alg]))) },
    { trustDomain: 'partner.example', document: documentOf(jwtKey(partnerSigner)) },
  ];
  const bundles = documents.map(({ trustDomain, document }) => parseSpiffeBundle(document, 'it', trustDomain).bundle);
  return compareVerdicts(t, TOKENS, async (pending) => {
    const token = await pending;
    return {
      upstream: await goVerdict('spiffe.validateJwt', { token, audience: 'billing', bundles: documents }),
      ours: await ourVerdict(async () => String((await verifyJwtSvid(token, { audience: 'billing', bundles })).id)),
    };
  });
});

test("bundleEndpoint() reads go-spiffe's federation handler", async (t) => {
  const endpointId = `spiffe://${DOMAIN}/bundles`;
  const certificate = await leaf(root, endpointId, { dnsNames: ['localhost'] });
  const { address } = await go('federation.serve', {
    certificate,
    trustDomain: DOMAIN,
    roots: root.cert + rsaRoot.cert,
  });
  const options = {
    trustDomain: DOMAIN,
    url: `https://${address.replace('127.0.0.1', 'localhost')}/`,
    roots: fileOf(root.cert),
  };

  for (const profile of [{ profile: 'https_web' }, { profile: 'https_spiffe', endpointId }]) {
    const [bundle] = await watching(t, bundleEndpoint({ ...options, ...profile })).next();
    assert.equal(bundle.trustDomain, DOMAIN);
    assert.deepEqual(contentsOf(bundle).roots, [root.cert, rsaRoot.cert]);
  }
  const misled = watching(t, bundleEndpoint({ ...options, profile: 'https_spiffe', endpointId: ID }));
  assert.match((await misled.nextError()).message, /spiffe:\/\/shop.example\/bundles/);
  assert.deepEqual(misled.updates, []);
});
