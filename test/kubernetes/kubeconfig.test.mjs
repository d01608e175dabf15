import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { test } from 'node:test';
import { kubernetes } from 'meshward';
import { getJson } from '#dist/sources/kubernetes/api';
import { findCluster } from '#dist/sources/kubernetes/find-cluster';
import { authority, newKey } from '../support/pki.mjs';
import { scratchFolder } from '../support/scratch.mjs';
import { recorder } from '../support/wait.mjs';
import { ApiServer } from './api-server.mjs';
import { configOf, kubeconfigFile } from './following.mjs';

const api = await ApiServer.start(test, [], ['127.0.0.1', 'api.example']);
const { signal } = new AbortController();
const client = api.ca.issue(undefined, { subject: { commonName: 'me' }, keyType: 'rsa' });
const CLUSTER = { server: api.url, 'certificate-authority-data': btoa(api.ca.roots) };
const USER = { token: api.token };
const EXEC_VERSION = 'client.authentication.k8s.io/v1';
const FILES = { 'pki/ca.crt': api.ca.roots, 'me.crt': client.cert, 'me.key': client.key, token: `${api.token}\r\n` };

const clusterOf = (config, files = FILES) => findCluster({ kubeconfig: kubeconfigFile(config, files) }, {});

/** The request that the server saw and accepted. */
async function ask(cluster) {
  await getJson(cluster, '/apis/security.istio.io/v1/namespaces/shop/peerauthentications', { limit: '1' }, signal);
  return api.requests.at(-1);
}

const answerOf = (status) => JSON.stringify({ apiVersion: EXEC_VERSION, kind: 'ExecCredential', status });
const running = (program, more) => ({
  exec: { apiVersion: EXEC_VERSION, command: process.execPath, args: ['-e', program], ...more },
});
const printing = (text) => running('console.log(process.env.ANSWER)', { env: [{ name: 'ANSWER', value: text }] });

const YAML = `apiVersion: v1
clusters:
- cluster:
    certificate-authority-data: ${btoa(api.ca.roots)}
    server: ${api.url}
  name: café
contexts:
- context: {cluster: café, user: me}
  name: 1
current-context: 1
preferences: {}
users:
- name: me
  user:
    token: ${api.token}
`;

for (const [name, config] of Object.entries({
  YAML,
  'a byte-order mark and CRLF': `\uFEFF---\r\n${YAML.replaceAll('\n', '\r\n')}---\r\n`,
  'UTF-16': Buffer.from(`\uFEFF${YAML}`, 'utf16le'),
  'files beside it': configOf({ server: api.url, 'certificate-authority': 'pki/ca.crt' }, { tokenFile: 'token' }),
  'certificate files': configOf(CLUSTER, { 'client-certificate': 'me.crt', 'client-key': 'me.key' }),
  'certificate data': configOf(CLUSTER, {
    'client-certificate-data': btoa(client.cert),
    'client-key-data': btoa(client.key),
  }),
  'tls-server-name': configOf({ ...CLUSTER, 'tls-server-name': 'api.example' }, USER),
  'a server without a scheme': configOf({ ...CLUSTER, server: `127.0.0.1:${api.port}` }, USER),
  'a plugin that gives a token': configOf(CLUSTER, printing(answerOf(USER))),
  'a plugin that gives a certificate': configOf(
    CLUSTER,
    printing(answerOf({ clientCertificateData: client.cert, clientKeyData: client.key })),
  ),
})) {
  test(`connects with ${name}`, async () => assert.equal((await ask(clusterOf(config))).kind, 'PeerAuthentication'));
}

test("keeps a gateway's path, and impersonates", async () => {
  const { prefix, headers } = await ask(
    clusterOf(configOf({ ...CLUSTER, server: `${api.url}/c/1/` }, { ...USER, as: 'u', 'as-groups': ['a', 'b'] })),
  );
  assert.deepEqual([prefix, headers['impersonate-user'], headers['impersonate-group']], ['/c/1', 'u', 'a, b']);
});

test('credentials never go in plaintext', async () => {
  const { headers } = await clusterOf(configOf({ server: `http://127.0.0.1:${api.port}` }, USER)).access(signal);
  assert.deepEqual(headers, {});
});

for (const [name, config, message] of [
  ['no text', '', /config is empty/],
  ['two documents', `${YAML}---\n${YAML}`, /config:17:1: expected one document/],
  ['no current context', { ...configOf(CLUSTER, USER), 'current-context': '' }, /no current-context; pass the option/],
  ['a missing user', { ...configOf(CLUSTER, USER), users: null }, /there is no user "test"/],
  ['a misspelt field', YAML.replace('authority-data', 'authority-date'), /config:4:5: .*"certificate-authority-data"/],
  ['no verification', configOf({ ...CLUSTER, 'insecure-skip-tls-verify': true }, USER), /pose as the server/],
  ['plaintext to another host', configOf({ server: 'http://api.example' }, USER), /expected an https/],
  ['a proxy', configOf({ ...CLUSTER, 'proxy-url': api.url }, USER), /proxy is not supported/],
  [
    'PEM in place of base64',
    configOf({ ...CLUSTER, 'certificate-authority-data': '-----BEGIN CERTIFICATE-----' }, USER),
    /expected base64/,
  ],
  [
    'an auth-provider',
    configOf(CLUSTER, { 'auth-provider': { name: 'oidc' } }),
    /auth-provider: this is not supported/,
  ],
  ['a token of two words', configOf(CLUSTER, { token: 'Bearer hush' }), /token: expected one word of ASCII text$/],
  ['a certificate alone', configOf(CLUSTER, { 'client-certificate': 'me.crt' }), /one is given without the other/],
  [
    'another key',
    configOf(CLUSTER, { 'client-certificate': 'me.crt', 'client-key-data': btoa(newKey()) }),
    /not the certificate's/,
  ],
  ['a plugin that needs a terminal', configOf(CLUSTER, running('', { interactiveMode: 'Always' })), /no terminal/],
]) {
  test(`refuses ${name}`, () =>
    assert.rejects(clusterOf(config).access(signal), { code: 'ERR_OPTION_INVALID', message }));
}

for (const [name, cluster, user, message] of [
  [
    'another root',
    { ...CLUSTER, 'certificate-authority-data': btoa(authority().roots) },
    USER,
    /unable to verify|self-signed/,
  ],
  ['another name', { ...CLUSTER, 'tls-server-name': 'other.example' }, USER, /altnames/],
  ['a plugin that fails', CLUSTER, running('console.error("log in"); process.exit(1) // hush'), /failed: log in$/],
  [
    'a plugin that is absent',
    CLUSTER,
    running('', { command: './absent', installHint: 'Get it.' }),
    /not installed. Get it./,
  ],
  ['a plugin that prints a bare token', CLUSTER, printing('hush'), /failed: its output is not JSON$/],
  ['a plugin that gives nothing', CLUSTER, printing(answerOf({})), /no ExecCredential/],
]) {
  test(`sends no request with ${name}`, async () => {
    api.requests = [];
    await assert.rejects(ask(clusterOf(configOf(cluster, user))), message);
    assert.deepEqual(api.requests, []);
  });
}

test('a plugin runs once, and again when its token is refused or has expired', async () => {
  const folder = scratchFolder();
  const program = `const [fs, at] = [require('fs'), (name) => process.env.FOLDER + '/' + name];
    fs.appendFileSync(at('runs'), process.env.KUBERNETES_EXEC_INFO + '\\n');
    console.log(fs.readFileSync(at('answer'), 'utf8'));`;
  const cluster = clusterOf(
    configOf(CLUSTER, running(program, { env: [{ name: 'FOLDER', value: folder }], provideClusterInfo: true })),
  );
  const runs = () => readFileSync(join(folder, 'runs'), 'utf8').trim().split('\n');
  writeFileSync(join(folder, 'answer'), answerOf({ token: 'revoked' }));
  await Promise.all([cluster.access(signal), cluster.access(signal)]);
  await assert.rejects(ask(cluster), /status 401/);
  assert.deepEqual(
    runs().map((info) => JSON.parse(info).spec),
    [{ interactive: false, cluster: CLUSTER }],
  );
  writeFileSync(join(folder, 'answer'), answerOf({ ...USER, expirationTimestamp: '2001-01-01T00:00:00Z' }));
  await ask(cluster);
  await ask(cluster);
  assert.equal(runs().length, 3);
});

test('KUBECONFIG merges its files, and the first to name a thing wins', async () => {
  const whole = configOf({ server: api.url, 'certificate-authority': 'pki/ca.crt' }, { token: 'shadowed' });
  const first = kubeconfigFile({ users: [{ name: 'test', user: USER }] });
  const files = [first, join(dirname(first), 'absent'), kubeconfigFile(''), kubeconfigFile(whole, FILES)];
  assert.equal(
    (await ask(findCluster({}, { KUBECONFIG: files.join(delimiter) }))).headers.authorization,
    `Bearer ${api.token}`,
  );
});

test('new credentials are taken up, but a new current context is not', async () => {
  const [here, there] = [
    configOf(CLUSTER, { token: 'old' }),
    configOf({ ...CLUSTER, server: `${api.url}/there` }, USER, 'there'),
  ];
  const kubeconfig = kubeconfigFile(here);
  const cluster = findCluster({ kubeconfig }, {});
  await assert.rejects(ask(cluster), /status 401/);
  here.users[0].user = USER;
  for (const list of ['contexts', 'clusters', 'users']) there[list].push(...here[list]);
  writeFileSync(kubeconfig, JSON.stringify(there));
  assert.equal((await ask(cluster)).prefix, '');
  assert.equal((await ask(findCluster({ kubeconfig }, {}))).prefix, '/there');
  assert.equal((await ask(findCluster({ kubeconfig, context: 'test' }, {}))).prefix, '');
});

test('the option comes first, then KUBECONFIG, the pod and the home folder', () => {
  const pod = { HOME: '/home/me', KUBERNETES_SERVICE_HOST: '::1', KUBERNETES_SERVICE_PORT: '6443' };
  for (const [options, env, found] of [
    [{ kubeconfig: '/given' }, { ...pod, KUBECONFIG: '/named' }, /in \/given$/],
    [{}, { ...pod, KUBECONFIG: '/named' }, /in \/named$/],
    [{}, pod, /at \[::1\]:6443$/],
    [{ context: 'c' }, pod, /in \/home\/me\/.kube\/config$/],
    [{}, { HOME: '/home/me' }, /in \/home\/me\/.kube\/config$/],
  ]) {
    assert.match(findCluster(options, env).description, found);
  }
});

test('a wrong option or an unnamed workload is refused at once', () => {
  assert.throws(() => kubernetes({ kubeConfig: 'x' }), /no option "kubeConfig"/);
  const source = kubernetes({ kubeconfig: kubeconfigFile(YAML) });
  for (const workload of [{}, { namespace: 'shop' }, { labels: {} }, { namespace: 'a/b', labels: {} }]) {
    assert.throws(() => source.watch({ workload }, recorder()), { code: 'ERR_OPTION_INVALID' });
  }
});
