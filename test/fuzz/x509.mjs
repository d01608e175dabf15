// Certificates, CRLs and CSRs as trees. Keys and dates are fixed and signatures deterministic, so a seed repeats exactly.
import { createPrivateKey, createPublicKey, sign } from 'node:crypto';
import forge from 'node-forge';
import { DER, encode } from './tlv.mjs';

const of = (tag, ...children) => ({ tag, children });
const text = (tag, value) => ({ tag, bytes: Buffer.from(value, 'latin1') });
const seq = (...children) => of(0x30, ...children);
const oid = (name) => text(6, forge.asn1.oidToDer(name).getBytes());
const integer = (value) => text(2, String.fromCharCode(value));
const TRUE = text(1, '\xff');
const [FROM, UNTIL] = [text(23, '200101000000Z'), text(24, '20990101000000Z')];
const ED25519 = seq(oid('1.3.101.112'));

const attribute = (type, tag, value) => seq(oid(type), text(tag, value));
const organization = of(0x31, attribute('2.5.4.10', 19, 'Home, Inc'));
const nameOf = (name) =>
  seq(
    organization,
    of(0x31, attribute('2.5.4.3', 12, name), attribute('2.5.4.11', 30, '\0a\0b'), attribute('1.2.3', 22, 'x')),
  );
const extension = (id, value, ...critical) => seq(oid(id), ...critical, of(4, value));
const keyInfo = (key) => ({ raw: createPublicKey(key).export({ type: 'spki', format: 'der' }) });

const PKCS8_ED25519 = Buffer.from('302e020100300506032b657004220420', 'hex');
const keyOf = (name) =>
  createPrivateKey({ key: Buffer.concat([PKCS8_ED25519, Buffer.alloc(32, name)]), format: 'der', type: 'pkcs8' });

export const ID = 'spiffe://home.example/ns/shop/sa/orders';
export const LEAF_KEY = keyOf('leaf');

export const NAMES = [
  text(0x86, ID),
  text(0x82, 'orders.home.example'),
  text(0x87, '\x7f\0\0\x01'),
  of(0xa4, nameOf('alias')),
];
export const PERMITTED = [
  text(0x86, 'home.example'),
  text(0x82, 'home.example'),
  text(0x87, '\x7f\0\0\0\xff\0\0\0'),
  of(0xa4, seq(organization)),
];
export const EXCLUDED = [
  text(0x86, '.away.example'),
  text(0x82, 'away.example'),
  text(0x81, 'a@away.example'),
  of(0xa4, nameOf('away')),
];

function subtrees(tag, names) {
  const wrapped = new Map([...new Set(names)].map((name) => [name, seq(name)]));
  return { tag, children: names.map((name) => wrapped.get(name)) };
}

const LEAF_EXTENSIONS = [
  extension('2.5.29.15', text(3, '\x07\x80'), TRUE),
  extension('2.5.29.37', seq(oid('1.3.6.1.5.5.7.3.1'), oid('1.3.6.1.5.5.7.3.2'))),
];
const CA_EXTENSIONS = [
  extension('2.5.29.19', seq(TRUE, integer(2)), TRUE),
  extension('2.5.29.15', text(3, '\x01\x06'), TRUE),
];

function certificate(name, issuer, extensions) {
  const fields = [of(0xa0, integer(2)), integer(name.length), ED25519, nameOf(issuer), seq(FROM, UNTIL), nameOf(name)];
  return { signer: keyOf(issuer), content: seq(...fields, keyInfo(keyOf(name)), of(0xa3, seq(...extensions))) };
}

/** A leaf with these names, under two CAs with these name constraints. */
export function chainWith({ names, permitted, excluded }) {
  const constraints = extension('2.5.29.30', seq(subtrees(0xa0, permitted), subtrees(0xa1, excluded)), TRUE);
  return [
    certificate('leaf', 'intermediate', [...LEAF_EXTENSIONS, extension('2.5.29.17', { tag: 0x30, children: names })]),
    certificate('intermediate', 'the root', [...CA_EXTENSIONS, constraints]),
    certificate('the root', 'the root', [...CA_EXTENSIONS, constraints]),
  ];
}

export const CHAIN = chainWith({ names: NAMES, permitted: PERMITTED, excluded: EXCLUDED });

const entry = (serial) => seq(text(2, serial), FROM, seq(extension('2.5.29.21', text(10, '\x01'))));
const LIST_EXTENSIONS = seq(extension('2.5.29.20', integer(1)), extension('2.5.29.28', seq(text(0x81, '\xff')), TRUE));
export const CRL = {
  signer: keyOf('intermediate'),
  content: seq(
    integer(1),
    ED25519,
    nameOf('intermediate'),
    FROM,
    UNTIL,
    seq(entry('one'), entry('two')),
    of(0xa0, LIST_EXTENSIONS),
  ),
};

/** The tree around content that is signed as it stands, so that a mutation gets past the signature. */
export function signed({ signer, content }) {
  return seq(content, ED25519, {
    tag: 3,
    bytes: Buffer.concat([Buffer.of(0), sign(null, encode(DER, content), signer)]),
  });
}

export const derOf = (document) => encode(DER, signed(document));

export function pemOf(label, der) {
  return `-----BEGIN ${label}-----\n${der.toString('base64').replace(/.{1,64}/g, '$&\n')}-----END ${label}-----\n`;
}

/** Takes DER apart. */
export function treeOf(der) {
  const convert = ({ tagClass, type, constructed, value }) =>
    constructed ? of(tagClass | 0x20 | type, ...value.map(convert)) : text(tagClass | type, value);
  return convert(forge.asn1.fromDer(der.toString('latin1'), { decodeBitStrings: false }));
}
