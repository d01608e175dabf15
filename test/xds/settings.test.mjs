// Nothing here connects: these tests read where a connection would go.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { xds } from 'meshward';
import { istiodChannel } from '#dist/network/istiod';
import { defaultPolicySource } from '#dist/sources/xds/default-source';
import { resolveSettings } from '#dist/sources/xds/settings';
import { scratchFolder } from '../support/scratch.mjs';
import { fileOf } from '../support/watching.mjs';
import { bootstrapFor } from './resources.mjs';

const ADDRESS = '127.0.0.1:1';
const POD_FILES = { roots: '/var/run/secrets/istio/root-cert.pem', tokenFile: '/var/run/secrets/tokens/istio-token' };
const plain = (value) => JSON.parse(JSON.stringify(value));
const fromBootstrap = (content, options = {}) => resolveSettings(options, { GRPC_XDS_BOOTSTRAP: fileOf(content) });

test('in a pod, the server and the node come from the environment', () => {
  const env = {
    POD_NAME: 'orders-7d9',
    POD_NAMESPACE: 'shop',
    INSTANCE_IP: '10.0.1.2',
    SERVICE_ACCOUNT: 'orders',
    ISTIO_META_CLUSTER_ID: 'east',
    ISTIO_META_INTERCEPTION_MODE: 'NONE',
  };
  const { channel, node } = resolveSettings({ node: { metadata: { TEAM: 'a' } } }, env);
  assert.deepEqual(plain(channel), {
    address: 'istiod.istio-system.svc:15012',
    ...POD_FILES,
    metadata: { clusterid: 'east' },
  });
  assert.deepEqual(node({}), {
    id: 'sidecar~10.0.1.2~orders-7d9.shop~shop.svc.cluster.local',
    cluster: 'orders-7d9.shop',
    metadata: {
      CLUSTER_ID: 'east',
      ISTIO_VERSION: '1.30.3',
      NAMESPACE: 'shop',
      SERVICE_ACCOUNT: 'orders',
      INSTANCE_IPS: '10.0.1.2',
      TEAM: 'a',
    },
    userAgentName: 'meshward',
  });
});

test("the default source is istiod, the revision's istiod, or the bootstrap's server", () => {
  for (const [env, address] of [
    [{ POD_NAMESPACE: 'shop', PROXY_CONFIG: '{}\n' }, 'istiod.istio-system.svc:15012'],
    [
      { POD_NAMESPACE: 'shop', PROXY_CONFIG: '{"discoveryAddress":"istiod-b.mesh.svc:15012"}' },
      'istiod-b.mesh.svc:15012',
    ],
    [{ GRPC_XDS_BOOTSTRAP: fileOf(bootstrapFor(ADDRESS)), GRPC_XDS_BOOTSTRAP_CONFIG: 'unread' }, ADDRESS],
    [{ GRPC_XDS_BOOTSTRAP_CONFIG: bootstrapFor(ADDRESS) }, ADDRESS],
  ]) {
    assert.equal(defaultPolicySource(env).description, `security config from the xDS server at ${address}`);
  }
  assert.throws(() => defaultPolicySource({}), { code: 'ERR_OPTION_INVALID', message: /not a pod.*policyFiles/ });
});

test("the pod's token goes only to a server that the pod's root vouches for", () => {
  const tokenFor = (options) => istiodChannel(options, {}, () => true).tokenFile;
  assert.equal(tokenFor({ address: ADDRESS }), POD_FILES.tokenFile);
  for (const options of [{ insecure: true }, { roots: 'other.pem' }, { address: 'unix:///agent' }]) {
    assert.equal(tokenFor({ address: ADDRESS, ...options }), undefined);
  }
});

test("a bootstrap's credentials apply unless the options say otherwise", () => {
  const call_creds = [{ type: 'jwt_token_file', config: { jwt_token_file: 'token' } }];
  const channel_creds = [{ type: 'google_default' }, { type: 'tls', config: { ca_certificate_file: 'ca.pem' } }];
  const secure = bootstrapFor(ADDRESS, { channel_creds, call_creds });
  for (const [text, options, expected] of [
    [secure, {}, { insecure: false, roots: 'ca.pem', tokenFile: 'token' }],
    [secure, { roots: 'mine.pem', tokenFile: 'mine' }, { roots: 'mine.pem', tokenFile: 'mine' }],
    [bootstrapFor(ADDRESS, { call_creds }), {}, { insecure: true }],
  ]) {
    assert.deepEqual(plain(fromBootstrap(text, options).channel), { address: ADDRESS, metadata: {}, ...expected });
  }
  for (const options of [{ bootstrap: false }, { address: ADDRESS }]) {
    assert.equal(fromBootstrap(secure, options).bootstrap, undefined);
  }
});

test('a bootstrap reads the same however it was saved', () => {
  const text = bootstrapFor(ADDRESS);
  const read = (content) => {
    const { channel, node } = fromBootstrap(content);
    return [channel, node({})];
  };
  const utf16 = Buffer.from(`\ufeff${text}`, 'utf16le');
  for (const content of [`\ufeff${text}`, text.replaceAll('\n', '\r\n'), text.replaceAll('  ', '\t'), utf16]) {
    assert.deepEqual(read(content), read(text));
  }
});

test('a bootstrap that cannot work is refused at once, with the cause', () => {
  for (const [content, message] of [
    ['', /file/],
    [bootstrapFor(ADDRESS).slice(0, -9), /file:\d+:\d+/],
    [bootstrapFor(ADDRESS, {}, { xds_servers: [] }), /xds_servers: must not be empty/],
    [bootstrapFor(undefined), /server_uri/],
    [bootstrapFor('https://127.0.0.1:1'), /must be host:port/],
    [bootstrapFor(ADDRESS, { channel_creds: [{ type: 'google_default' }] }), /"insecure" or "tls"/],
    [bootstrapFor(ADDRESS, {}, { server_listener_resource_name_template: undefined }), /name_template/],
    [bootstrapFor(ADDRESS, {}, { server_listener_resource_name_template: 'xdstp://a/%s' }), /xdstp/],
    [' '.repeat(2 ** 20 + 1), /at most 1 MB/],
  ]) {
    assert.throws(() => fromBootstrap(content), { code: 'ERR_OPTION_INVALID', message });
  }
});

test('a wrong option is refused at once', () => {
  for (const [options, message] of [
    [{ adress: ADDRESS }, /did you mean "address"/],
    [{ address: 15012 }, /address must be a non-empty string/],
    [{ address: `https://${ADDRESS}` }, /host:port/],
    [{ insecure: 'false' }, /true or false/],
    [{ insecure: true, roots: 'ca.pem' }, /insecure turns TLS off/],
    [{ token: 'secret' }, /must be a TokenSource$/],
    [{ clusters: 'all' }, /clusters/],
    [{ node: { name: 'a' } }, /node/],
    [{ bootstrap: scratchFolder() }, /not a file/],
    [ADDRESS, /expected options/],
  ]) {
    assert.throws(() => xds(options), { code: 'ERR_OPTION_INVALID', message });
  }
});
