import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { citadel, sds, workloadApi } from 'meshward';
import { certificatesIn } from '../../support/pki.mjs';
import { scratchFolder } from '../../support/scratch.mjs';
import { makeIssuer } from '../../support/tokens.mjs';
import { eventually } from '../../support/wait.mjs';
import { fileOf, watching } from '../../support/watching.mjs';
import { authority, chained, leaf } from './certificates.mjs';
import { go } from './peer.mjs';

const DOMAIN = 'cluster.local';
const ID = `spiffe://${DOMAIN}/ns/shop/sa/orders`;
const SERVER_NAME = 'istiod.istio-system.svc';

const [root, nextRoot, partner] = await Promise.all([DOMAIN, DOMAIN, 'partner.example'].map((name) => authority(name)));
const signer = await authority(DOMAIN, { issuer: root });
const svid = async (id = ID, profile = {}) => chained(await leaf(signer, id, profile), signer);

const socket = () => `unix:${join(scratchFolder(), 'socket')}`;
const leafOf = (pem) => String(certificatesIn(pem)[0]);
const holds = (wanted) => (identity) => identity && leafOf(identity.certificateChain) === leafOf(wanted.cert);
const rootsOf = ({ bundles }) =>
  Object.fromEntries(bundles.map(({ trustDomain = 'unnamed', x509Roots }) => [trustDomain, x509Roots.join('')]));

/** go-spiffe must find the chain sound, and the key its leaf's. */
async function assertUsable({ spiffeId, certificateChain, privateKey }) {
  const roots = { [DOMAIN]: root.cert };
  assert.equal(spiffeId, ID);
  assert.equal(await go('spiffe.verifyChain', { chain: certificateChain, roots }), ID);
  await go(
    'server.stop',
    await go('echo.serve', { svid: { cert: certificateChain, key: privateKey }, roots, expect: ID }),
  );
}

async function serveCitadel(settings) {
  const whole = {
    issuer: signer,
    chain: [signer.cert, root.cert],
    identities: { 'Bearer first': ID },
    seconds: 3600,
    ...settings,
  };
  const certificate = await leaf(root, undefined, { dnsNames: [SERVER_NAME] });
  const { address } = await go('citadel.serve', { certificate, ...whole });
  return {
    options: { address, serverName: SERVER_NAME, roots: fileOf(root.cert), tokenFile: fileOf('first\n') },
    configure: (changes) => go('citadel.configure', { address, ...whole, ...changes }),
    requests: () => go('citadel.requests', { address }),
  };
}

for (const [keyType, keyAlgorithm] of Object.entries({ rsa: 'RSA', p256: 'ECDSA' })) {
  test(`citadel(): Go accepts our ${keyType} CSR`, async (t) => {
    const { options, requests } = await serveCitadel();
    const identity = await watching(
      t,
      citadel({ ...options, keyType, clusterId: 'east', lifetimeSeconds: 7200 }),
    ).next();
    await assertUsable(identity);
    assert.deepEqual(rootsOf(identity), { unnamed: root.cert });
    assert.deepEqual(await requests(), [
      { authorization: 'Bearer first', clusterId: 'east', keyAlgorithm, seconds: 7200 },
    ]);
  });
}

test('citadel(): renews with the token and the roots of the moment', async (t) => {
  const { options, configure } = await serveCitadel({ seconds: 4 });
  const seen = watching(t, citadel({ ...options, keyType: 'p256' }));
  const first = await seen.next();

  await configure({
    identities: { 'Bearer second': ID },
    chain: [signer.cert, root.cert + nextRoot.cert],
    seconds: 3600,
  });
  assert.match((await seen.nextError()).message, /UNAUTHENTICATED/);
  writeFileSync(options.tokenFile, 'second');
  const renewed = await seen.next((identity) => rootsOf(identity).unnamed === root.cert + nextRoot.cert);
  await assertUsable(renewed);
  assert.notEqual(renewed.privateKey, first.privateKey);
});

test('citadel(): a server of another name never sees the token', async (t) => {
  const { options, requests } = await serveCitadel();
  const seen = watching(t, citadel({ ...options, keyType: 'p256', serverName: 'other.example' }));
  assert.match((await seen.nextError()).message, /other\.example/);
  assert.deepEqual([await requests(), seen.updates], [[], []]);
});

const TLS = 'type.googleapis.com/envoy.extensions.transport_sockets.tls.v3';
const inline = (text) => ({ inlineBytes: Buffer.from(text).toString('base64') });
const secrets = ({ cert, key }, validationContext = { trustedCa: inline(root.cert) }) => [
  {
    '@type': `${TLS}.Secret`,
    name: 'default',
    tlsCertificate: { certificateChain: inline(cert), privateKey: inline(key) },
  },
  { '@type': `${TLS}.Secret`, name: 'ROOTCA', validationContext },
];

test("sds() on go-control-plane's cache: rotation, a NACK and a restart", async (t) => {
  const { address } = await go('discovery.serve', { address: socket() });
  const publish = (version, resources) => go('discovery.publish', { address, version, resources });
  const request = (wanted) => eventually(async () => (await go('discovery.requests', { address })).find(wanted));
  const [first, second, third] = await Promise.all([svid(), svid(ID, { keyType: 'RSA' }), svid()]);

  // istio-agent ends the chain with the root.
  await publish('1', secrets(chained(first, root)));
  const seen = watching(t, sds({ address }));
  const identity = await seen.next(holds(first));
  await assertUsable(identity);
  assert.deepEqual(rootsOf(identity), { unnamed: root.cert });

  await publish('2', secrets(second));
  await assertUsable(await seen.next(holds(second)));
  await request(({ versionInfo, errorDetail }) => versionInfo === '2' && !errorDetail);

  await publish('3', secrets({ cert: third.cert, key: first.key }));
  const nack = await request(({ errorDetail }) => errorDetail);
  assert.equal(nack.versionInfo, '2');
  assert.match(nack.errorDetail.message, /key/);
  assert.ok(holds(second)(seen.updates.at(-1)));

  await go('server.stop', { address });
  await go('discovery.serve', { address });
  await publish('4', secrets(third));
  await assertUsable(await seen.next(holds(third)));
});

test("sds(): roots by trust domain, in SPIRE's form", async (t) => {
  const { address } = await go('discovery.serve', { address: socket() });
  const roots = { [DOMAIN]: root.cert, 'partner.example': partner.cert };
  const trustDomains = Object.entries(roots).map(([name, pem]) => ({ name, trustBundle: inline(pem) }));
  const customValidatorConfig = {
    name: 'envoy.tls.cert_validator.spiffe',
    typedConfig: { '@type': `${TLS}.SPIFFECertValidatorConfig`, trustDomains },
  };
  await go('discovery.publish', { address, version: '1', resources: secrets(await svid(), { customValidatorConfig }) });
  assert.deepEqual(rootsOf(await watching(t, sds({ address })).next()), roots);
});

test("workloadApi() on go-spiffe's types: federation, rotation, withdrawal and a restart", async (t) => {
  const [first, second, third] = await Promise.all([svid(), svid(ID, { keyType: 'RSA' }), svid()]);
  const roots = { [DOMAIN]: root.cert + nextRoot.cert, 'partner.example': partner.cert };
  const { address } = await go('workloadApi.serve', { address: socket(), svids: [first], roots });
  const seen = watching(t, workloadApi({ address }));
  const identity = await seen.next(holds(first));
  await assertUsable(identity);
  assert.deepEqual(rootsOf(identity), roots);

  await go('workloadApi.publish', { address, svids: [second], roots: { [DOMAIN]: root.cert } });
  const rotated = await seen.next(holds(second));
  await assertUsable(rotated);
  assert.deepEqual(rootsOf(rotated), { [DOMAIN]: root.cert });

  await go('workloadApi.publish', { address, svids: [] });
  await seen.next((update) => update === undefined);

  await go('server.stop', { address });
  await go('workloadApi.serve', { address, svids: [third], roots });
  await assertUsable(await seen.next(holds(third)));
});

test('workloadApi(): the choice among SVIDs, JWT keys and a JWT-SVID, over TCP', async (t) => {
  const { jwks, jwk, sign } = await makeIssuer();
  const token = await sign({ sub: ID, aud: ['billing'] });
  const svids = [await svid(), { ...(await svid(`${ID}-b`)), hint: 'external' }, await svid(`${ID}-c`)];
  const served = await go('workloadApi.serve', {
    svids,
    roots: { [DOMAIN]: root.cert },
    jwtBundles: { [DOMAIN]: jwks },
    tokens: { billing: token },
  });
  const address = `tcp://${served.address}`;

  for (const [place, choice] of [{}, { hint: 'external' }, { spiffeId: `${ID}-c` }].entries()) {
    assert.ok(holds(svids[place])(await watching(t, workloadApi({ address, ...choice })).next()));
  }
  const source = workloadApi({ address });
  await watching(t, source.jwtBundles).next((bundles) => bundles.some(({ jwtKeys }) => jwtKeys[0]?.kid === jwk.kid));
  assert.equal(await source.jwtSvid('billing').token(), token);
  await assert.rejects(source.jwtSvid('other').token(), /no token/);
});
