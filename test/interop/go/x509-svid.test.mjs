import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { SpiffeId } from '#dist/spiffe/spiffe-id';
import { TrustStore } from '#dist/spiffe/trust-store';
import { certificatesIn } from '../../support/pki.mjs';
import { authority, chained, EXTENDED_KEY_USAGE, KEY_USAGE, leaf } from './certificates.mjs';
import { goVerdict } from './peer.mjs';
import { compareVerdicts, ourVerdict } from './verdicts.mjs';

const ID = 'spiffe://shop.example/orders';

async function parseBoth(text) {
  return {
    upstream: await goVerdict('spiffe.parseId', { text }),
    ours: await ourVerdict(() => ({ ...SpiffeId.parse(text) })),
  };
}

test('SPIFFE IDs: each character in each place, and seeded texts', async (t) => {
  const characters = Array.from({ length: 0x180 }, (_, code) => String.fromCharCode(code));
  const piece = fc.constantFrom(
    'a',
    'a',
    'a',
    'B',
    '0',
    '/',
    '/',
    '.',
    '..',
    '-',
    '_',
    ':80',
    '@',
    '%41',
    '?',
    '#',
    '*',
  );
  const scheme = fc.constantFrom('spiffe://', 'spiffe://', 'spiffe://a/', 'spiffe:/', 'SPIFFE://', 'https://', '');
  const texts = [
    ...characters.flatMap((one) => [`spiffe://a${one}b/c`, `spiffe://a/b${one}c`, `${ID}${one}`, `${one}${ID}`]),
    ...fc
      .sample(fc.tuple(scheme, fc.array(piece, { maxLength: 5 })), { seed: 1, numRuns: 5000 })
      .map((parts) => parts.flat().join('')),
  ];
  const results = await Promise.all(texts.map(parseBoth));
  for (const [place, { upstream, ours }] of results.entries()) assert.deepEqual(ours, upstream, texts[place]);
  const valid = results.filter(({ ours }) => ours).length;
  assert.ok(valid > 300 && texts.length - valid > 300);
  t.diagnostic(`${texts.length} IDs, ${valid} of them valid`);
});

test('SPIFFE IDs: lengths', (t) =>
  compareVerdicts(
    t,
    {
      both: { '2048 bytes': ID.padEnd(2048, 'a'), 'a domain of 255 bytes': `spiffe://${'a'.repeat(255)}/a` },
      onlyUpstream: { '2049 bytes': ID.padEnd(2049, 'a'), 'a domain of 256 bytes': `spiffe://${'a'.repeat(256)}/a` },
    },
    parseBoth,
  ));

const root = await authority('shop.example');
const partner = await authority('partner.example');
const { digitalSignature, keyEncipherment, certSign, crlSign } = KEY_USAGE;
const { serverAuth, clientAuth, codeSigning } = EXTENDED_KEY_USAGE;
const PAST = { notBefore: -7200, notAfter: -3600 };
const FUTURE = { notBefore: 3600, notAfter: 7200 };

/** A leaf under one intermediate for each profile, from the root down. */
async function below(profiles, { top = root, arrange = (list) => list, id = ID } = {}) {
  const issuers = [top];
  for (const profile of profiles) issuers.unshift(await authority('shop.example', { issuer: issuers[0], ...profile }));
  return chained(await leaf(issuers[0], id), ...arrange(issuers.slice(0, -1)));
}

async function underRoot(profile, intermediates = []) {
  const top = await authority('shop.example', profile);
  return { ...(await below(intermediates, { top })), root: top };
}

async function sameName() {
  const [trusted, other] = await Promise.all([1, 2].map(() => authority('shop.example', { commonName: 'one name' })));
  return { ...(await leaf(other, ID)), root: trusted };
}

const CHAINS = {
  both: {
    ...Object.fromEntries(
      ['P-256', 'P-384', 'RSA', 'Ed25519'].flatMap((keyType) => [
        [`a ${keyType} leaf`, leaf(root, ID, { keyType })],
        [`a ${keyType} root`, underRoot({ keyType })],
      ]),
    ),
    'DNS names and a subject too': leaf(root, ID, { dnsNames: ['orders.shop'], commonName: 'orders' }),
    'no basic constraints': leaf(root, ID, { noBasicConstraints: true }),
    'no key usage': leaf(root, ID, { keyUsage: 0 }),
    'no extended key usage': leaf(root, ID, { extendedKeyUsage: [] }),
    'for clients alone': leaf(root, ID, { extendedKeyUsage: [clientAuth] }),
    'a federated domain': leaf(partner, 'spiffe://partner.example/a'),
    'three intermediates': below([{}, {}, {}]),
    'intermediates out of order': below([{}, {}], { arrange: (list) => list.reverse() }),
    'the root in the chain': below([{}], { arrange: (list) => [...list, root] }),
    'a stray certificate in the chain': below([{}], { arrange: (list) => [partner, ...list] }),
    'an intermediate without an ID': below([{ uris: [] }]),
    'an intermediate without key usage': below([{ keyUsage: 0 }]),
    'an intermediate as the root': underRoot({ issuer: partner }),
    'a path length that is met': below([{ maxPathLength: 1 }, {}]),
    'a name constraint that is met': below([{ permittedUriDomains: ['shop.example'] }]),
    'a name constraint on subdomains that is met': below([{ permittedUriDomains: ['.example'] }]),
  },
  neither: {
    expired: leaf(root, ID, PAST),
    'not yet valid': leaf(root, ID, FUTURE),
    'self-signed': leaf(undefined, ID, { commonName: 'self' }),
    'another root of the same name': sameName(),
    "our ID under a partner's root": leaf(partner, ID),
    "a partner's ID under our root": leaf(root, 'spiffe://partner.example/a'),
    'a domain without a bundle': leaf(root, 'spiffe://other.example/a'),
    'no URI': leaf(root, undefined, { dnsNames: ['orders.shop'] }),
    'the ID as the subject': leaf(root, undefined, { commonName: ID }),
    'the ID as a DNS name': leaf(root, undefined, { dnsNames: [ID] }),
    'two IDs': leaf(root, ID, { uris: [ID, `${ID}2`] }),
    'one ID twice': leaf(root, ID, { uris: [ID, ID] }),
    'an ID and another URI': leaf(root, ID, { uris: [ID, 'https://shop.example/'] }),
    ...Object.fromEntries(
      [
        ...['/', '/../admin', '//a', '?a', '#a', '%2Fa', ' a', '\0a', ', URI:spiffe://a/b'].map((end) => ID + end),
        ...[
          'spiffe://Shop.example/a',
          'spiffe://shop.example:1/a',
          'spiffe://a@shop.example/a',
          'https://shop.example/a',
        ],
      ].map((id) => [`the URI ${JSON.stringify(id)}`, leaf(root, id)]),
    ),
    'a CA as the leaf': leaf(root, ID, { ca: true }),
    'a leaf that may sign certificates': leaf(root, ID, { keyUsage: digitalSignature | certSign }),
    'a leaf that may sign CRLs': leaf(root, ID, { keyUsage: digitalSignature | crlSign }),
    'an unknown critical extension': leaf(root, ID, { unknownCritical: true }),
    'an unknown critical extension in an intermediate': below([{ unknownCritical: true }]),
    'an unknown critical extension in the root': underRoot({ unknownCritical: true }),
    'a missing intermediate': below([{}], { arrange: () => [] }),
    'an expired intermediate': below([PAST]),
    'an intermediate that is not yet valid': below([FUTURE]),
    'an expired root': underRoot(PAST),
    'an intermediate that is no CA': below([{ ca: false }]),
    'an intermediate without basic constraints': below([{ ca: false, noBasicConstraints: true }]),
    'an intermediate that may not sign certificates': below([{ keyUsage: digitalSignature }]),
    'a root that is no CA': underRoot({ ca: false }),
    'a path length that is passed': below([{ maxPathLength: 0 }, {}]),
    "the root's path length passed": underRoot({ maxPathLength: 0 }, [{}]),
    'a name constraint that is broken': below([{ permittedUriDomains: ['partner.example'] }]),
    'a name constraint that only ends alike': below([{ permittedUriDomains: ['hop.example'] }]),
    "the root's name constraint broken": underRoot({ permittedUriDomains: ['partner.example'] }),
  },
  // The last is past our limit. The standards forbid the rest, and go-spiffe does not look.
  onlyUpstream: {
    'an ID without a path': leaf(root, 'spiffe://shop.example'),
    'a key that may not sign': leaf(root, ID, { keyUsage: keyEncipherment }),
    'a client whose certificate is for servers alone': leaf(root, ID, { extendedKeyUsage: [serverAuth] }),
    'a certificate for signing code': leaf(root, ID, { extendedKeyUsage: [codeSigning] }),
    'an intermediate for signing code': below([{ extendedKeyUsage: [codeSigning] }]),
    'a scheme in capitals': leaf(root, ID.replace('spiffe', 'SPIFFE')),
    'an empty fragment': leaf(root, `${ID}#`),
    'a host below a name constraint without a dot': below([{ permittedUriDomains: ['example'] }]),
    'a chain of 11 certificates': below(Array(10).fill({})),
  },
};

test('X509-SVIDs', (t) =>
  compareVerdicts(t, CHAINS, async (pending) => {
    const { cert, root: ownRoot = root } = await pending;
    const roots = { 'shop.example': ownRoot.cert, 'partner.example': partner.cert };
    const store = new TrustStore(
      Object.entries(roots).map(([trustDomain, pem]) => ({ trustDomain, x509Roots: certificatesIn(pem), jwtKeys: [] })),
    );
    return {
      upstream: await goVerdict('spiffe.verifyChain', { chain: cert, roots }),
      ours: await ourVerdict(() => String(store.verifyPeer(certificatesIn(cert), { role: 'client' }).id)),
    };
  }));
