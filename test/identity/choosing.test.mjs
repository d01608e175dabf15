// Making a source connects to nothing, so those that name a pod's paths or istiod are never watched here.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { test } from 'node:test';
import meshward from 'meshward';
import { defaultIdentitySource } from '#dist/identity/default-source';
import { authority, identityPaths } from '../support/pki.mjs';
import { fileOf, watching } from '../support/watching.mjs';
import { ORDERS } from './servers.mjs';

const SOCKET = '/var/run/secrets/workload-spiffe-uds/socket';
const TOKEN = '/var/run/secrets/tokens/istio-token';
const mounted = ['cert-chain.pem', 'key.pem', 'root-cert.pem'].map((name) => `/etc/certs/${name}`);
const paths = identityPaths(authority().issue(ORDERS));
const config = { certificate_file: paths.cert, private_key_file: paths.key, ca_certificate_file: paths.roots };
const watcher = { plugin_name: 'file_watcher', config };
const bootstrapOf = (providers) => JSON.stringify({ certificate_providers: providers });
const inline = (providers) => ({ GRPC_XDS_BOOTSTRAP_CONFIG: bootstrapOf(providers) });
const defaultIn = (env, present = []) => defaultIdentitySource(env, (path) => present.includes(path));

test('the default is the first source that the environment offers', () => {
  const all = [SOCKET, ...mounted, TOKEN];
  for (const [env, present, description] of [
    [{ SPIFFE_ENDPOINT_SOCKET: 'unix:///a', ...inline({ watcher }) }, all, 'an X509-SVID from unix:///a'],
    [inline({ watcher }), all, `a certificate in ${paths.cert}`],
    [inline({ other: {}, default: watcher }), all, `a certificate in ${paths.cert}`],
    [inline({}), all, `the secrets default and ROOTCA from unix://${SOCKET}`],
    [{}, all.slice(1), 'a certificate in /etc/certs/cert-chain.pem'],
    [{}, all.slice(2), 'a certificate from istiod.istio-system.svc:15012'],
    [{ CA_ADDR: 'ca.test:15012' }, [TOKEN], 'a certificate from ca.test:15012'],
  ]) {
    assert.equal(defaultIn(env, present).description, description);
  }
});

test('an environment that offers none, or an unclear one, is refused', () => {
  for (const [env, message] of [
    [{}, /none is in SPIFFE_ENDPOINT_SOCKET, .*istio-token: pass identity/],
    [{ GRPC_XDS_BOOTSTRAP_CONFIG: '{' }, /not a JSON object/],
    [inline({ a: watcher, b: watcher }), /one certificate provider/],
    [inline({ default: null }), /file_watcher/],
    [inline({ default: { ...watcher, config: { ...config, private_key_file: 5 } } }), /needs certificate_file/],
  ]) {
    assert.throws(() => defaultIn(env), { code: 'ERR_OPTION_INVALID', message });
  }
});

test('a bootstrap file may be written after we start, and in UTF-16', async (t) => {
  const path = `${fileOf('')}.json`;
  const seen = watching(t, defaultIn({ GRPC_XDS_BOOTSTRAP: path }));
  assert.match((await seen.nextError()).message, /cannot read/);
  writeFileSync(path, `\ufeff${bootstrapOf({ watcher })}`, 'utf16le');
  assert.equal((await seen.next()).spiffeId, ORDERS);
});

const endpoint = { trustDomain: 'away.example', url: 'https://away.test/' };
const client = { tokenUrl: 'https://id.test/', clientId: 'a', clientSecret: 's3cret' };

for (const [source, options, message] of [
  ['identityFiles', undefined, /takes an object/],
  ['identityFiles', { cert: 'a', key: 'b' }, /roots must be the path/],
  ['identityFiles', { ...paths, key: '-----BEGIN s3cret' }, /key must be the path/],
  ['identityFiles', { ...paths, clr: 'a' }, /no option "clr"/],
  ['identityFiles', { ...paths, trustDomain: 'Home' }, /not a trust domain/],
  ['bundleFile', { path: 'a', pollMs: 0 }, /pollMs must be a positive/],
  ['bundleEndpoint', { ...endpoint, url: 'http://away.test/' }, /must be https/],
  ['bundleEndpoint', { ...endpoint, url: 'https://a:s3cret@away.test/' }, /without a user name/],
  ['bundleEndpoint', { ...endpoint, endpointId: ORDERS }, /needs the profile/],
  ['bundleEndpoint', { ...endpoint, profile: 'https_spiffe', endpointId: ORDERS }, /needs endpointId and roots/],
  ['citadel', { keyType: 'ec' }, /rsa or p256/],
  ['citadel', { token: 's3cret' }, /must be a TokenSource/],
  ['citadel', { address: 'https://ca.test' }, /host:port/],
  ['sds', { insecure: true, roots: 'a' }, /insecure turns TLS off/],
  ['workloadApi', { address: '/a/socket' }, /unix:\/\/\/path or tcp/],
  ['workloadApi', { address: 'unix://host/socket' }, /unix:\/\/\/path or tcp/],
  ['workloadApi', { address: 'tcp://agent.test:80' }, /unix:\/\/\/path or tcp/],
  ['workloadApi', { address: 'unix:///a', spiffeId: 'orders' }, /not a SPIFFE ID/],
  ['clientCredentials', { ...client, tokenUrl: 'http://id.test/' }, /must be https/],
  ['clientCredentials', { ...client, scopes: 'a b' }, /scopes must be a list/],
]) {
  test(`${source} refuses its options at once: ${message.source}`, () => {
    assert.throws(
      () => meshward[source](options),
      (error) => message.test(error.message) && !error.message.includes('s3cret'),
    );
  });
}
