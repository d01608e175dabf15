// Certificates of every good and bad kind, made by our own code or by the openssl command.
import { execFileSync, spawnSync } from 'node:child_process';
import { createPrivateKey, generateKeyPairSync, randomBytes, X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { join } from 'node:path';
import { signCertificate } from '#dist/pki/issue';
import { KeyUsage, OID } from '#dist/spiffe/der';
import { scratchFolder } from './scratch.mjs';
import { skipUnless } from './shared.mjs';

const HOUR = 3_600_000;

/** Pass as `skip` to a test that needs the openssl command. */
export const withoutOpenssl = skipUnless(
  spawnSync('openssl', ['version']).status === 0,
  'the openssl command is absent',
);

export const MAKERS = [
  { maker: 'meshward', skip: false },
  { maker: 'openssl', skip: withoutOpenssl },
];

/** Leaves that every verifier must refuse. Each takes the trusted authority and the ID that the leaf claims. */
export const BAD_LEAVES = {
  expired: (ca, id) => ca.issue(id, { notBefore: fromNow(-2 * HOUR), notAfter: fromNow(-HOUR) }),
  'not yet valid': (ca, id) => ca.issue(id, { notBefore: fromNow(HOUR), notAfter: fromNow(2 * HOUR) }),
  'another CA': (ca, id) => authority({ maker: ca.maker }).issue(id),
  'another CA of the same name': (ca, id) => authority({ maker: ca.maker, subject: ca.subject }).issue(id),
  'self-signed': (ca, id) => certify(ca.maker, { ...leafDefaults(id), subject: { commonName: 'self' } }),
  'two URI SANs': (ca, id) => ca.issue(id, { uris: [id, `${id}2`] }),
  'no URI SAN': (ca, id) => ca.issue(id, { uris: [], hosts: ['orders.example'] }),
  'a URI that is no SPIFFE ID': (ca, id) => ca.issue(id.replace('spiffe:', 'https:')),
  'an ID with a dot segment': (ca, id) => ca.issue(`${id}/../admin`),
  'an ID without a path': (ca, id) => ca.issue(id.split('/', 3).join('/')),
  'an ID inside a DNS name': (ca, id) => ca.issue(id, { uris: [], hosts: [`a.example, URI:${id}`] }),
  'a CA as leaf': (ca, id) =>
    ca.issue(id, { isCa: true, usages: ['digitalSignature', 'keyCertSign'], subject: { commonName: 'leaf' } }),
  'a leaf that may sign CRLs': (ca, id) => ca.issue(id, { usages: ['digitalSignature', 'crlSign'] }),
  'signed by a leaf': (ca, id) => ca.intermediate({ isCa: false, usages: ['digitalSignature'] }).issue(id),
  'an expired intermediate': (ca, id) =>
    ca.intermediate({ notBefore: fromNow(-2 * HOUR), notAfter: fromNow(-HOUR) }).issue(id),
};

/**
 * A new root. Here, as in `issue` and `intermediate`, options override any of: `keyType` ('p256' or 'rsa'), `key`
 * (PEM), `subject` ({organization, commonName}), `uris`, `hosts`, `notBefore`, `notAfter`, `isCa`, `pathLength`,
 * `usages`, `purposes`; and for openssl alone `extensions` (lines of config), `subjectText` and `digest`.
 */
export function authority({ maker = 'meshward', ...options } = {}) {
  return authorityFrom(maker, options);
}

/** Writes an SVID's files, and gives the options for `identityFiles`. */
export function identityPaths({ cert, key, roots }) {
  const folder = scratchFolder({ 'cert.pem': cert, 'key.pem': key, 'roots.pem': roots });
  return { cert: join(folder, 'cert.pem'), key: join(folder, 'key.pem'), roots: join(folder, 'roots.pem') };
}

export function certificatesIn(pem) {
  return pem.match(/-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g).map((one) => new X509Certificate(one));
}

export function fromNow(ms) {
  return new Date(Date.now() + ms);
}

export function newKey(keyType = 'p256') {
  const encodings = {
    privateKeyEncoding: { type: 'pkcs8', format: 'pem' },
    publicKeyEncoding: { type: 'spki', format: 'pem' },
  };
  const [type, size] = keyType === 'rsa' ? ['rsa', { modulusLength: 2048 }] : ['ec', { namedCurve: 'P-256' }];
  return generateKeyPairSync(type, { ...size, ...encodings }).privateKey;
}

/** Runs openssl in a new folder that holds these files, and gives what it prints. */
export function openssl(args, files = {}) {
  return opensslIn(scratchFolder(files), args);
}

function opensslIn(cwd, args) {
  return execFileSync('openssl', args, { cwd, encoding: 'utf8', stdio: 'pipe' });
}

function authorityFrom(maker, options, parent) {
  const subject = options.subject ?? { organization: 'test', commonName: `ca ${randomBytes(4).toString('hex')}` };
  const defaults = { isCa: true, usages: ['keyCertSign', 'crlSign'], notAfter: fromNow(240 * HOUR) };
  const { cert, key } = certify(maker, { ...defaults, ...options, subject }, parent);
  const ca = {
    maker,
    subject,
    cert,
    key,
    roots: parent?.roots ?? cert,
    /** The intermediates that a leaf of this authority must present. */
    chain: parent ? cert + parent.chain : '',
    /** `{ spiffeId, cert, key, roots }`, all PEM; `cert` holds the intermediates too. */
    issue(spiffeId, leafOptions = {}) {
      const leaf = certify(maker, { ...leafDefaults(spiffeId), ...leafOptions }, ca);
      return { spiffeId, cert: leaf.cert + ca.chain, key: leaf.key, roots: ca.roots };
    },
    intermediate: (caOptions = {}) => authorityFrom(maker, caOptions, ca),
    /** The same name and key, certified by this authority. */
    crossSign: (other, more = {}) => authorityFrom(maker, { subject: other.subject, key: other.key, ...more }, ca),
    bundle: (trustDomain) => ({ trustDomain, x509Roots: certificatesIn(ca.roots), jwtKeys: [] }),
    /** A PEM CRL that revokes the first certificate of each of these. Needs openssl. */
    revoke: (...revoked) => opensslCrl(ca, revoked),
  };
  return ca;
}

function leafDefaults(spiffeId) {
  return { uris: spiffeId ? [spiffeId] : [], usages: ['digitalSignature'], purposes: ['serverAuth', 'clientAuth'] };
}

function certify(maker, options, issuer) {
  const key = options.key ?? newKey(options.keyType);
  const period = { notBefore: fromNow(-HOUR), notAfter: fromNow(24 * HOUR) };
  const wanted = { subject: {}, uris: [], hosts: [], isCa: false, purposes: [], ...period, ...options, key };
  return { key, cert: (maker === 'openssl' ? signWithOpenssl : signOurselves)(wanted, issuer) };
}

function signOurselves(wanted, issuer) {
  const template = {
    ...wanted,
    key: createPrivateKey(wanted.key),
    keyUsage: wanted.usages.reduce((bits, usage) => bits | KeyUsage[usage], 0),
    purposes: wanted.purposes.map((purpose) => OID[purpose]),
  };
  const signer = issuer && { certificate: new X509Certificate(issuer.cert), key: createPrivateKey(issuer.key) };
  return signCertificate(template, signer).toString();
}

const CA_CONFIG = `
[ca]
default_ca = test
[test]
database = index
new_certs_dir = .
rand_serial = yes
default_md = sha256
default_crl_days = 1
policy = anything
[anything]
[req]
distinguished_name = anything
`;

function signWithOpenssl(wanted, issuer) {
  const { subject, uris, hosts, isCa, pathLength, usages, purposes, extensions = [], digest = 'sha256' } = wanted;
  const subjectText =
    wanted.subjectText ??
    Object.entries({ O: subject.organization, CN: subject.commonName })
      .flatMap(([field, text]) => (text ? [`/${field}=${text.replace(/[/+\\]/g, '\\$&')}`] : []))
      .join('');
  const names = [...uris.map((uri) => ['URI', uri]), ...hosts.map((host) => [isIP(host) ? 'IP' : 'DNS', host])];
  const config = [
    CA_CONFIG,
    '[names]',
    ...names.map(([form, name], place) => `${form}.${place} = "${name}"`),
    '[wanted]',
    `basicConstraints = critical, CA:${isCa}${pathLength === undefined ? '' : `, pathlen:${pathLength}`}`,
    `keyUsage = critical, ${usages.join().replace('crlSign', 'cRLSign')}`,
    'subjectKeyIdentifier = hash',
    issuer ? 'authorityKeyIdentifier = keyid' : '',
    purposes.length > 0 ? `extendedKeyUsage = ${purposes.join()}` : '',
    names.length > 0 ? `subjectAltName = ${subjectText ? '' : 'critical, '}@names` : '',
    ...extensions,
  ].join('\n');
  const folder = scratchFolder({ config, index: '', key: wanted.key, signer: issuer ? issuer.cert + issuer.key : '' });
  const run = (words, ...more) => opensslIn(folder, [...words.split(' '), ...more]);
  run('req -new -config config -key key -out csr -utf8 -multivalue-rdn -subj', subjectText || '/');
  const signer = issuer ? '-cert signer -keyfile signer' : '-selfsign -keyfile key';
  const period = `-startdate ${opensslTime(wanted.notBefore)} -enddate ${opensslTime(wanted.notAfter)}`;
  run(
    `ca -batch -notext -preserveDN -config config -extensions wanted -md ${digest} ${signer} ${period} -in csr -out cert`,
  );
  return readFileSync(join(folder, 'cert'), 'utf8');
}

function opensslCrl(ca, revoked) {
  const now = opensslTime(new Date()).slice(2);
  const lines = revoked.map(({ cert }) => `R\t${now}\t${now}\t${new X509Certificate(cert).serialNumber}\tunknown\t/\n`);
  const files = { config: CA_CONFIG, index: lines.join(''), signer: ca.cert + ca.key };
  return openssl('ca -gencrl -config config -cert signer -keyfile signer'.split(' '), files);
}

function opensslTime(date) {
  return date.toISOString().replace(/[-:T]|\.\d+/g, '');
}
