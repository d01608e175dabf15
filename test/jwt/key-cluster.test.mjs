import assert from 'node:assert/strict';
import { createServer } from 'node:http';
import { createServer as createHttpsServer } from 'node:https';
import { test } from 'node:test';
import { TrustStore } from '#dist/spiffe/trust-store';
import { authority } from '../support/pki.mjs';
import { serve } from '../support/serve.mjs';
import { makeIssuer, serveKeys } from '../support/tokens.mjs';
import { eventually } from '../support/wait.mjs';
import { identityOf, idOf, mesh, mtlsMode, startWard } from '../support/ward.mjs';
import { remote, verifierIn, verifying } from './verifying.mjs';

const issuer = await makeIssuer();
const token = await issuer.sign();
const FETCH_FAILED = 'Jwks remote fetch is failed';
const ca = authority();
const named = (...hosts) => ca.issue(undefined, { hosts });
const simple = (more) => ({ kind: 'simple', roots: ca.roots, acceptedNames: [], ...more });
const meshTls = (...ids) => ({ kind: 'mesh', acceptedNames: ids.map((text) => ({ kind: 'exact', text })) });

function credentialsOf(svid) {
  const identity = identityOf(svid);
  return { identity, trust: new TrustStore(identity.bundles, identity) };
}

/** Serves the keys, over TLS if given a certificate. `/moved?URL` redirects. `seen` has each request. */
async function keyServer(t, tls) {
  const seen = [];
  const answer = ({ url, headers, socket }, response) => {
    const client = socket.getPeerX509Certificate?.()?.subjectAltName;
    seen.push({ url, host: headers.host, sni: socket.servername, client });
    if (url.startsWith('/moved?')) response.writeHead(302, { location: url.slice(7) });
    response.end(issuer.jwks);
  };
  const port = await serve(t, tls ? createHttpsServer(tls, answer) : createServer(answer));
  return { seen, port, address: { host: '127.0.0.1', port } };
}

/** The URI names a port of the test's own that serves no keys, so only the cluster's address can succeed. */
async function through(t, { address }, tls, { path = '/keys', scheme = 'http', timeoutMs, ...options } = {}) {
  const host = `localhost:${await serve(
    t,
    createServer((_, response) => response.writeHead(404).end()),
  )}`;
  const keys = { ...remote(`${scheme}://${host}${path}`, timeoutMs), cluster: { name: 'keys', address, tls } };
  return { host, ...verifying(t, keys, options) };
}

test('the cluster gives the address, and the URI the host header and path', async (t) => {
  const server = await keyServer(t);
  const { host, verdictOf } = await through(t, server, undefined, { path: '/keys?a' });
  assert.equal(await verdictOf(token), true);
  assert.deepEqual([server.seen[0].host, server.seen[0].url], [host, '/keys?a']);
});

for (const [name, tls, options] of [
  ['simple TLS', simple()],
  ['mesh mTLS', meshTls(), { meshIdentity: () => credentialsOf(mesh.issue(idOf('orders'))) }],
  ['no TLS, but an https URI', undefined, { scheme: 'https' }],
]) {
  test(`a cluster with ${name} never takes keys in plaintext`, async (t) => {
    const { seen, port } = await keyServer(t);
    const keys = { ...remote(`${options?.scheme ?? 'http'}://127.0.0.1:${port}/`), cluster: { name: 'keys', tls } };
    assert.deepEqual([await verifying(t, keys, options).verdictOf(token), seen], [FETCH_FAILED, []]);
  });
}

const accepting = (kind, text) => simple({ acceptedNames: [{ kind, text }] });
const intermediate = ca.intermediate();
for (const [name, certificate, tls, refusal] of [
  ["the URI's host", named('localhost'), simple()],
  ['the SNI', named('keys.example'), simple({ sni: 'keys.example' })],
  [
    'an intermediate for a root',
    intermediate.issue(undefined, { hosts: ['localhost'] }),
    simple({ roots: intermediate.cert }),
  ],
  ['an exact name', named('a.example', 'b.example'), accepting('exact', 'b.example')],
  ['a wildcard for an exact name', named('*.id.example'), accepting('exact', 'b.id.example')],
  ['a URI by its prefix', ca.issue(idOf('keys')), accepting('prefix', 'spiffe://cluster.local/')],
  ['a suffix', named('a.example'), accepting('suffix', '.example')],
  ['another host', named('other.example'), simple(), /altnames/],
  ["only the cluster's address", named('127.0.0.1'), simple(), /altnames/],
  ['the host, but no accepted name', named('localhost'), accepting('contains', 'keys'), /none of the names/],
  ['a name under an exact one', named('a.id.example'), accepting('exact', '.id.example'), /none of the names/],
  ['another root', authority().issue(undefined, { hosts: ['localhost'] }), simple(), /certificate/],
  ["a root that is not the system's", named('localhost'), simple({ roots: undefined }), /certificate/],
  ['empty roots', named('localhost'), simple({ roots: '' }), /the cluster's roots/],
]) {
  test(`simple TLS ${refusal ? 'refuses' : 'takes'} a certificate with ${name}`, async (t) => {
    const server = await keyServer(t, certificate);
    const { errors, verdictOf } = await through(t, server, tls);
    assert.equal(await verdictOf(token), refusal ? FETCH_FAILED : true);
    if (refusal) assert.match(errors[0].message, refusal);
    else assert.equal(server.seen[0].sni, tls.sni ?? 'localhost');
  });
}

test("the cluster's least version of TLS holds", async (t) => {
  const server = await keyServer(t, { ...named('localhost'), maxVersion: 'TLSv1.2' });
  const under = async (minVersion) => (await through(t, server, simple({ minVersion }))).verdictOf(token);
  assert.deepEqual([await under(undefined), await under('TLSv1.3')], [true, FETCH_FAILED]);
});

const demandingSvids = (svid) => ({ ...svid, ca: mesh.roots, requestCert: true });

test('mesh mTLS waits for our certificate, and presents the newest', async (t) => {
  const server = await keyServer(t, demandingSvids(mesh.issue(idOf('keys'))));
  const tls = { ...meshTls(idOf('keys')), sni: 'outbound_.80_._.keys.shop' };
  const meshIdentity = t.mock.fn(() => undefined);
  const { errors, verdictOf } = await through(t, server, tls, { meshIdentity, refreshMs: 20 });
  const verdict = verdictOf(token);
  await eventually(() => meshIdentity.mock.callCount() > 1);
  for (const name of ['orders', 'renamed']) {
    const credentials = credentialsOf(mesh.issue(idOf(name)));
    meshIdentity.mock.mockImplementation(() => credentials);
    await eventually(() => server.seen.at(-1)?.client === `URI:${idOf(name)}`);
  }
  assert.deepEqual([await verdict, errors, server.seen[0].sni], [true, [], tls.sni]);
});

test('mesh mTLS without a certificate is a fault that says so', async (t) => {
  const { errors, verdictOf } = await through(t, await keyServer(t), meshTls(), { timeoutMs: 50 });
  assert.equal(await verdictOf(token), FETCH_FAILED);
  assert.match(errors[0].message, /this workload has no certificate yet/);
});

for (const [name, svid, tls] of [
  ['another ID', mesh.issue(idOf('stranger')), meshTls(idOf('keys'))],
  ['another root', authority().issue(idOf('keys')), meshTls(idOf('keys'))],
  ['no SVID', mesh.issue(undefined, { hosts: ['localhost'] }), meshTls()],
]) {
  test(`mesh mTLS refuses a server with ${name}`, async (t) => {
    const server = await keyServer(t, demandingSvids(svid));
    const meshIdentity = () => credentialsOf(mesh.issue(idOf('orders')));
    const { verdictOf } = await through(t, server, tls, { meshIdentity });
    assert.deepEqual([await verdictOf(token), server.seen], [FETCH_FAILED, []]);
  });
}

test('keys come from a guarded server under STRICT', async (t) => {
  const { ward } = await startWard(t, [mtlsMode('STRICT')]);
  const port = await ward.listen(
    ward.httpServer((_, response) => response.end(issuer.jwks)),
    '127.0.0.1:0',
  );
  const meshIdentity = () => credentialsOf(mesh.issue(idOf('front')));
  const address = { host: '127.0.0.1', port };
  assert.equal(await (await through(t, { address }, meshTls(idOf('orders')), { meshIdentity })).verdictOf(token), true);
});

test("a redirect stays under the cluster's TLS, or is refused", async (t) => {
  const [server, plain, secure] = [
    await keyServer(t, named('localhost')),
    await keyServer(t),
    await keyServer(t, named('127.0.0.1')),
  ];
  assert.equal(await (await through(t, server, simple(), { path: '/moved?/keys' })).verdictOf(token), true);
  for (const target of [`http://127.0.0.1:${plain.port}/`, `https://127.0.0.1:${secure.port}/`]) {
    const { errors, verdictOf } = await through(t, server, simple(), { path: `/moved?${target}` });
    assert.equal(await verdictOf(token), FETCH_FAILED);
    assert.match(errors[0].message, /would leave the TLS of the cluster "keys"/);
  }
  assert.deepEqual([plain.seen, secure.seen], [[], []]);
});

test('a cluster without TLS follows a redirect to another server', async (t) => {
  const [first, second] = [await keyServer(t), await keyServer(t)];
  const { verdictOf } = await through(t, first, undefined, { path: `/moved?http://127.0.0.1:${second.port}/` });
  assert.deepEqual([await verdictOf(token), second.seen.length], [true, 1]);
});

test('neither keys nor cached tokens carry over to a stricter transport', async (t) => {
  const { jwksUri } = await serveKeys(t, issuer);
  const { store, verdictOf } = verifying(t, remote(jwksUri));
  assert.equal(await verdictOf(token), true);
  const under = (tls) => verifierIn(store, { ...remote(jwksUri), cluster: { name: 'keys', tls } }).verdictOf(token);
  assert.deepEqual([await under(undefined), await under(simple())], [true, FETCH_FAILED]);
});
