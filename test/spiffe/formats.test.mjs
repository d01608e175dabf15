import assert from 'node:assert/strict';
import { createPrivateKey, createPublicKey } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import fc from 'fast-check';
import { formatSpiffeBundle, parseBundles, parseSpiffeBundle } from '#dist/spiffe/bundle-format';
import { parseCertificates, parsePrivateKey } from '#dist/spiffe/pem';
import { parseRevocationLists } from '#dist/spiffe/revocation-list';
import { authority, certificatesIn, newKey, openssl, withoutOpenssl } from '../support/pki.mjs';
import { fileOf } from '../support/watching.mjs';

const [first, second] = [authority(), authority()];
const roots = first.cert + second.cert;
const rootsIn = (input) => parseBundles(input, 'the file')[0].x509Roots.join('');
const keyIn = (input) => parsePrivateKey(input, 'the file').export({ type: 'pkcs8', format: 'pem' });

const SAVED = {
  CRLF: (text) => Buffer.from(text.replaceAll('\n', '\r\n')),
  CR: (text) => Buffer.from(text.replaceAll('\n', '\r')),
  'a byte-order mark': (text) => Buffer.from(`\ufeff${text}`),
  'UTF-16LE': (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  'UTF-16BE': (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
  'indented lines': (text) => Buffer.from(text.replace(/^/gm, '  ')),
  'spaces for line ends': (text) => Buffer.from(text.replaceAll('\n', ' ')),
  'no last line end': (text) => Buffer.from(text.trimEnd()),
};

for (const [name, save] of Object.entries(SAVED)) {
  test(`roots, a key and a bundle read the same with ${name}`, () => {
    const json = JSON.stringify(JSON.parse(formatSpiffeBundle({ bundle: first.bundle() })), null, 2);
    assert.deepEqual(
      [rootsIn(save(roots)), keyIn(save(first.key)), rootsIn(save(json))],
      [roots, first.key, first.cert],
    );
  });
}

test('text between blocks is ignored, and DER is read too', () => {
  assert.equal(rootsIn(Buffer.from(`0 s:CN = Müller\n${first.cert}# second\n${second.cert}the end`)), roots);
  assert.equal(rootsIn(Buffer.concat(certificatesIn(roots).map(({ raw }) => raw))), roots);
});

test('a key may be PKCS #8, PKCS #1 or SEC 1, in PEM or DER', () => {
  const rsa = newKey('rsa');
  for (const [key, type] of [
    [rsa, 'pkcs8'],
    [rsa, 'pkcs1'],
    [first.key, 'pkcs8'],
    [first.key, 'sec1'],
  ]) {
    for (const format of ['pem', 'der']) assert.equal(keyIn(createPrivateKey(key).export({ type, format })), key);
  }
});

test('a file cut anywhere inside a block is refused', () => {
  for (let length = 0; length < roots.length - 1; length++) {
    if (roots.slice(0, length).trim() === first.cert.trim()) continue;
    assert.throws(() => rootsIn(roots.slice(0, length)), { code: 'ERR_BUNDLE_INVALID' }, `at ${length}`);
  }
});

test('a form that we do not read is refused by name', () => {
  const locked = (type) =>
    createPrivateKey(first.key).export({ type, format: 'pem', cipher: 'aes-128-cbc', passphrase: 'x' });
  for (const [read, input, message] of [
    [rootsIn, btoa(roots), /once more in base64/],
    [rootsIn, first.cert + second.cert.replaceAll('CERTIFICATE', 'TRUSTED CERTIFICATE'), /TRUSTED CERTIFICATE block/],
    [rootsIn, roots.replaceAll('\n', '\\n'), /line ends are written as/],
    [rootsIn, '// ours\n{"keys": []}', /not valid JSON/],
    [rootsIn, first.key, /holds no certificate/],
    [keyIn, locked('pkcs8'), /ENCRYPTED PRIVATE KEY must be converted/],
    [keyIn, locked('sec1'), /encrypted with a passphrase/],
    [keyIn, first.key + second.key, /more than one/],
  ]) {
    assert.throws(() => read(input), message);
  }
});

test("openssl's other forms are read, or refused by name", { skip: withoutOpenssl }, () => {
  const written = (command) => {
    const out = fileOf('');
    openssl([...command.split(' '), '-out', out], { cert: first.cert, key: first.key, crl: first.revoke(second) });
    return readFileSync(out);
  };
  assert.equal(rootsIn(written('x509 -in cert -text')), first.cert);
  assert.match(keyIn(written('ecparam -name prime256v1 -genkey')), /BEGIN PRIVATE KEY/);
  const [{ serials }] = parseRevocationLists(written('crl -in crl -outform der'), 'the file');
  assert.deepEqual([...serials], [certificatesIn(second.cert)[0].serialNumber.toLowerCase()]);
  const pkcs12 = written('pkcs12 -export -in cert -inkey key -passout pass:');
  for (const read of [rootsIn, keyIn]) assert.throws(() => read(pkcs12), /PKCS #12/);
  assert.throws(() => rootsIn(written('crl2pkcs7 -nocrl -certfile cert')), /PKCS7 block/);
  assert.throws(() => parseRevocationLists(certificatesIn(first.cert)[0].raw, 'the file'), /not a revocation list/);
});

test('a damaged certificate is read or refused with our error, never another', () => {
  const { raw } = certificatesIn(first.issue('spiffe://a/b').cert)[0];
  const damage = fc.property(fc.nat(raw.length - 1), fc.integer({ min: 1, max: 255 }), (place, bits) => {
    const bytes = Buffer.from(raw);
    bytes[place] ^= bits;
    try {
      return parseCertificates(bytes, 'the file')[0].publicKey.type === 'public';
    } catch (error) {
      return error.code === 'ERR_SVID_INVALID';
    }
  });
  fc.assert(damage, { seed: 1, numRuns: 1000 });
});

const jwk = { ...createPublicKey(second.key).export({ format: 'jwk' }), kid: 'one' };
const bundleIn = (json) => parseSpiffeBundle(typeof json === 'string' ? json : JSON.stringify(json), 'the file', 'a');

test('a SPIFFE bundle keeps its roots, keys, sequence and hint, and skips keys for other uses', () => {
  const written = { bundle: { ...first.bundle('a'), jwtKeys: [jwk] }, sequence: 7, refreshHintSeconds: 60 };
  const json = JSON.parse(formatSpiffeBundle(written));
  json.keys.push({ ...jwk, use: 'sig' }, jwk, { kty: 'oct', k: 'AA', use: 'jwt-svid', kid: 'two' });
  const { bundle, sequence, refreshHintSeconds } = bundleIn(json);
  assert.deepEqual(
    [bundle.x509Roots.join(''), bundle.jwtKeys, sequence, refreshHintSeconds],
    [first.cert, [jwk], 7, 60],
  );
});

test('a malformed SPIFFE bundle is refused whole', () => {
  for (const [json, message] of [
    [[], /must be a JSON object/],
    [{ keys: {} }, /list of "keys"/],
    [{ keys: [{ ...jwk, use: 'jwt-svid', kid: '' }] }, /no "kid"/],
    [{ keys: [{ ...jwk, use: 'x509-svid', x5c: 'AA' }] }, /"x5c" must be a list/],
    [{ keys: [{ ...jwk, use: 'x509-svid', x5c: ['AA'] }] }, /"x5c" entry/],
    ...[undefined, ' EC', 'EC.', 'ＥＣ'].map((kty) => [{ keys: [{ ...jwk, use: 'jwt-svid', kty }] }, /needs a "kty"/]),
    [{ keys: [{ ...jwk, use: 'jwt-svid', kty: 'ec' }] }, /written exactly "EC"/],
    [{ keys: [{ ...jwk, use: 'x509-svid', x5c: [first.cert.replace(/-----.*-----/g, '')] }] }, /another key/],
    [{ keys: [], spiffe_sequence: -1 }, /negative/],
    [{ keys: [], spiffe_sequence: '1' }, /must be an integer/],
    ['{"keys": [], "ke\\u0079s": []}', /comes twice/],
  ]) {
    assert.throws(() => bundleIn(json), { code: 'ERR_BUNDLE_INVALID', message });
  }
});
