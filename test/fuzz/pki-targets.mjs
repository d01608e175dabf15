import { createPublicKey, X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { SpiffeId, verifyJwtSvid } from 'meshward';
import { parsePartnerBundles } from '#dist/identity/citadel-protocol';
import { identityOf } from '#dist/identity/own-svid';
import { publicKeyOfCsr } from '#dist/pki/csr';
import { parseBundles } from '#dist/spiffe/bundle-format';
import { derValuesOf, parseCertificates, parsePrivateKey } from '#dist/spiffe/pem';
import { parseRevocationLists } from '#dist/spiffe/revocation-list';
import { parseTrustDomain } from '#dist/spiffe/spiffe-id';
import { TrustStore } from '#dist/spiffe/trust-store';
import { mutateJson, mutateText, savedAs } from './text.mjs';
import { DER, encode, mutateTree } from './tlv.mjs';
import {
  CHAIN,
  CRL,
  chainWith,
  derOf,
  EXCLUDED,
  ID,
  LEAF_KEY,
  NAMES,
  PERMITTED,
  pemOf,
  signed,
  treeOf,
} from './x509.mjs';

/** Of a file of certificates, keys, lists or bundles. */
const MAX_BYTES = 4 * 2 ** 20;
const CSR = treeOf(derValuesOf(readFileSync(new URL('request.pem', import.meta.url)), 'CERTIFICATE REQUEST')[0]);
const KEY = LEAF_KEY.export({ type: 'pkcs8', format: 'der' });
const [LEAF, INTERMEDIATE, ROOT] = CHAIN.map(derOf);

export const PEMS = {
  chain: [LEAF, INTERMEDIATE].map((der) => pemOf('CERTIFICATE', der)).join(''),
  root: pemOf('CERTIFICATE', ROOT),
  key: pemOf('PRIVATE KEY', KEY),
  crl: pemOf('X509 CRL', derOf(CRL)),
};

const mutateDer = (random, tree, maxBytes) => encode(DER, mutateTree(random, DER, tree, maxBytes));
const mutateSigned = (random, document, maxBytes) =>
  random.oneIn(8)
    ? mutateDer(random, signed(document), maxBytes)
    : derOf({ ...document, content: mutateTree(random, DER, document.content, maxBytes) });

function verifyChain([leaf, intermediate, root]) {
  const chain = [leaf, intermediate].map((der) => parseCertificates(der, 'the chain')[0]);
  const store = new TrustStore(parseBundles(root, 'the roots', 'home.example'));
  store.verifyPeer(chain, { role: 'client' });
  identityOf(chain, LEAF_KEY, []);
}

const JWK = createPublicKey(LEAF_KEY).export({ format: 'jwk' });
const BUNDLE = {
  keys: [
    {
      ...new X509Certificate(ROOT).publicKey.export({ format: 'jwk' }),
      use: 'x509-svid',
      x5c: [ROOT.toString('base64')],
    },
    { ...JWK, use: 'jwt-svid', kid: 'a' },
  ],
  spiffe_sequence: 1,
  spiffe_refresh_hint: 60,
};
const BUNDLE_OPTIONS = {
  names: ['keys', 'trust_domains', 'kty', 'use', 'x5c', 'd', 'n'],
  words: ['RSA', 'EC', '\\"'],
  maxLength: MAX_BYTES,
};
const PEM_WORDS = [
  '-----',
  '-----BEGIN ',
  '-----END ',
  'CERTIFICATE',
  'PRIVATE KEY',
  'X509 CRL',
  'Proc-Type:',
  '\\n',
  'LS0tLS1CRUdJT',
];

export const PKI_TARGETS = {
  certificates: {
    cases: 200,
    make(random) {
      const place = random.int(3);
      return [LEAF, INTERMEDIATE, ROOT].with(place, mutateSigned(random, CHAIN[place], 2 ** 20));
    },
    read: verifyChain,
  },
  'name constraints': {
    cases: 100,
    make(random) {
      const many = (names) => {
        const name = random.pick(names);
        const one = random.oneIn(4) ? mutateTree(random, DER, { children: [name] }, 2 ** 16).children[0] : name;
        return [...names, ...Array(random.count(2 ** 19 / Math.max(20, encode(DER, one).length))).fill(one)];
      };
      const chain = chainWith({ names: many(NAMES), permitted: many(PERMITTED), excluded: many(EXCLUDED) });
      return [derOf(chain[0]), derOf(chain[1]), ROOT];
    },
    read: verifyChain,
  },
  'revocation lists': {
    cases: 200,
    make: (random) => mutateSigned(random, CRL, MAX_BYTES),
    read: (der) => parseRevocationLists(der, 'the list'),
  },
  'signing requests': {
    cases: 250,
    make: (random) => pemOf('CERTIFICATE REQUEST', mutateDer(random, CSR, 11_000)),
    read: publicKeyOfCsr,
  },
  'private keys': {
    cases: 100,
    make: (random) => mutateDer(random, treeOf(KEY), MAX_BYTES),
    read: (der) => parsePrivateKey(der, 'the key'),
  },
  PEM: {
    cases: 200,
    make(random) {
      const text = Object.values(PEMS).join(random.pick(['', '\n# text\n']));
      const brackets = [['-----BEGIN A-----', '-----END A-----']];
      return [
        random.int(3),
        savedAs(random, mutateText(random, text, { words: PEM_WORDS, brackets, maxLength: MAX_BYTES })),
      ];
    },
    read: ([reader, bytes]) => [parseBundles, parsePrivateKey, parseRevocationLists][reader](bytes, 'the file'),
  },
  bundles: {
    cases: 200,
    make(random) {
      const document = random.pick([BUNDLE, { trust_domains: { 'home.example': BUNDLE } }]);
      const text = random.oneIn(4)
        ? mutateText(random, JSON.stringify(document), BUNDLE_OPTIONS)
        : mutateJson(random, document, BUNDLE_OPTIONS);
      return random.oneIn(8) ? `spiffe-bundle-map: ${Buffer.from(text).toString('base64')}\n` : savedAs(random, text);
    },
    read: (input) =>
      new TrustStore((typeof input === 'string' ? parsePartnerBundles : parseBundles)(input, 'the bundle')),
  },
  'SPIFFE IDs': {
    cases: 500,
    make: (random) =>
      mutateText(random, random.pick([ID, 'spiffe://home.example']), { words: ['/', '/..', 'spiffe://', '%2f', '@'] }),
    read: (text) => (text.lastIndexOf('/') > 8 ? SpiffeId.parse(text) : parseTrustDomain(text)),
  },
  'JWT-SVIDs': {
    cases: 150,
    // No signature is good, so only the refusals are checked.
    acceptsSome: false,
    make(random) {
      const parts = [
        { alg: 'ES256', kid: 'a', typ: 'JWT' },
        { sub: ID, aud: ['orders'], exp: 4e9, iat: 1 },
      ];
      const changed = random.int(2);
      const json = parts.map((part, place) =>
        place === changed
          ? mutateJson(random, part, { names: ['crit', 'nbf'], maxLength: 45_000 })
          : JSON.stringify(part),
      );
      return `${json.map((part) => Buffer.from(part).toString('base64url')).join('.')}.c2ln`;
    },
    read: (token) =>
      verifyJwtSvid(token, {
        audience: 'orders',
        bundles: [{ trustDomain: 'home.example', x509Roots: [], jwtKeys: [{ ...JWK, kid: 'a' }] }],
      }),
  },
};
