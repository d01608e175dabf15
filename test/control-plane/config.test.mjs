import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { test } from 'node:test';
import { readConfig, risksOf } from '#dist/control-plane/config/config';
import { entry, platform, site, startPlane } from '../support/control-plane.mjs';
import { askForCertificate } from './clients.mjs';

const ISSUER = { issuer: platform.issuer, audiences: ['istio-ca'], jwks: platform.jwks };
const ORDERS = entry('shop', 'orders');
const YAML = `issuers:
  - issuer: ${platform.issuer}
    audiences: [istio-ca]
    jwks: ${platform.jwks}
entries:
  - spiffeId: ${ORDERS.spiffeId}
    labels: {app: orders}
    selectors:
      iss: ${platform.issuer}
      sub: orders
`;

const read = (content) => readConfig('mesh.yaml', [{ file: 'mesh.yaml', bytes: Buffer.from(content) }]);
const withEntry = (changes) => ({ entries: [{ ...ORDERS, ...changes }] });

test('reads the same config however the file was saved', () => {
  const clean = read(YAML);
  assert.deepEqual([clean.mesh.trustDomain, clean.entries[0].profile.namespace], ['cluster.local', 'shop']);
  const forms = [
    `\ufeff${YAML.replaceAll('\n', '\r\n')}`,
    Buffer.from(`\ufeff${YAML}`, 'utf16le'),
    `---\n${YAML}---\n`,
    JSON.stringify({ issuers: [ISSUER], entries: [ORDERS] }),
  ];
  for (const form of forms) assert.deepEqual(read(form), clean);
});

test('names each mistake, with its place', () => {
  const mistakes = [
    [{ trustdomain: 'a' }, /"trustDomain"/],
    [{ trustDomain: 'A b' }, /not a trust domain/],
    [{ issuers: undefined }, /"issuers" is required/],
    [{ issuers: [{ ...ISSUER, audiences: [] }] }, /audiences: must name one/],
    [{ issuers: [{ ...ISSUER, jwksUri: 'https://a.example' }] }, /not both/],
    [{ issuers: [{ ...ISSUER, jwks: '{"keys": []}' }] }, /no key/],
    [{ issuers: [{ issuer: 'kubernetes', audiences: ['a'] }] }, /add jwksUri or jwks/],
    [{ issuers: [ISSUER, { ...ISSUER, issuer: 'b' }], ...withEntry({ selectors: { sub: 'a' } }) }, /needs "iss"/],
    [withEntry({ selectors: {} }), /every token would earn/],
    [withEntry({ selectors: { sub: 'a', pod: {} } }), /every token would earn/],
    [withEntry({ selectors: { iss: platform.issuer, sub: null } }), /selectors\.sub: expected a string/],
    [withEntry({ selectors: { id: 2 ** 53 } }), /too large to tell/],
    [withEntry({ selectors: { sub: ['a'] } }), /found a list/],
    [withEntry({ selectors: { iss: `${platform.issuer}/` } }), /unknown issuer/],
    [withEntry({ spiffeId: 'spiffe://other.example/ns/a/sa/b' }), /must be in the trust domain/],
    [withEntry({ spiffeId: 'spiffe://cluster.local' }), /no path/],
    [withEntry({ spiffeId: 'spiffe://cluster.local/meshward/control-plane' }), /control plane's own/],
    [withEntry({ spiffeId: 'spiffe://cluster.local/orders' }), /needs "namespace"/],
    [withEntry({ labels: { app: 'orders ' } }), /a label has only/],
    [withEntry({ labels: { 'app.': 'orders' } }), /a label has only/],
    [withEntry({ namespace: 'web' }), /in the namespace "shop"/],
    [withEntry({ federatesWith: ['a.example'] }), /not listed under "federation"/],
    [{ entries: [ORDERS, { ...ORDERS, spiffeId: `${ORDERS.spiffeId}2` }] }, /same selectors/],
    [{ ca: { certificateLifetime: 24 } }, /expected a duration/],
    [{ ca: { certificateLifetime: '9999h' } }, /from 2s to 2160h/],
    [{ ca: { intermediate: { cert: 'a', key: 'b' } } }, /"roots" is required/],
    [{ ca: { intermediate: {}, rootGeneration: 2 } }, /cannot go with "intermediate"/],
    [{ federation: [{ trustDomain: 'cluster.local', file: 'a' }] }, /own domain/],
    [{ federation: [{ trustDomain: 'a.example', url: 'http://a.example' }] }, /must be https/],
    [{ inboundAddress: 'localhost:1' }, /expected an IP address/],
  ];
  for (const [changes, message] of mistakes) {
    const text = JSON.stringify({ issuers: [ISSUER], entries: [ORDERS], ...changes });
    assert.throws(() => read(text), { message });
    assert.throws(() => read(text), { message: /^mesh\.yaml:1:\d+: / });
  }
});

test('a config that is cut off inside a selector is not taken', async (t) => {
  const at = site();
  writeFileSync(at.paths.config, YAML);
  const plane = await startPlane(t, at);
  writeFileSync(at.paths.config, YAML.slice(0, -'ers\n'.length));
  await plane.logged(/the config edit is refused.*cut off/);
  await assert.rejects(askForCertificate(plane.client('ord')), /no entry/);
});

test('keys that come by plain HTTP are a risk, except from this machine', () => {
  const risks = (issuer) =>
    risksOf(read(JSON.stringify({ issuers: [{ issuer: 'a', audiences: ['a'], ...issuer }], entries: [] }))).join();
  assert.match(risks({ jwksUri: 'http://keys.example/jwks' }), /plain HTTP/);
  assert.match(risks({ issuer: 'http://127.0.0.1.example' }), /plain HTTP/);
  assert.equal(risks({ jwksUri: 'https://keys.example/jwks' }), '');
  assert.equal(risks({ jwksUri: 'http://127.0.0.1:8001/jwks' }), '');
  assert.equal(risks({ issuer: 'http://a.example', jwks: platform.jwks }), '');
});

test('warns once of an entry that any subject earns, at the start or in an edit', async (t) => {
  const wide = { ...ORDERS, selectors: { iss: platform.issuer } };
  const plane = await startPlane(t, site({ config: { entries: [wide] } }));
  plane.setConfig({ entries: [wide, { ...entry('shop', 'billing'), selectors: { aud: 'istio-ca' } }] });
  await plane.logged(/the config is in force/);
  assert.deepEqual(plane.lines.join().match(/(?<=any subject of its issuer earns \S+\/)\w+(?=;)/g), [
    'orders',
    'billing',
  ]);
});
