// A real kube-apiserver and its etcd on loopback, with no nodes.
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { request as httpsRequest } from 'node:https';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { configOf, kubeconfigFile } from '../../kubernetes/following.mjs';
import { authority, newKey } from '../../support/pki.mjs';
import { freePort } from '../../support/serve.mjs';
import { eventually } from '../../support/wait.mjs';
import { programPath } from './setup.mjs';

const START_LIMIT_MS = 180_000;

function launch(name, flags, cwd) {
  const args = Object.entries(flags).map(([flag, value]) => `--${flag}=${value}`);
  const child = spawn(programPath(name), args, { cwd, env: {}, stdio: ['ignore', 'ignore', 'pipe'] });
  const kill = () => child.kill('SIGKILL');
  const closed = once(child, 'close');
  const program = { log: '', stop: () => (kill() ? closed : undefined), isRunning: () => child.exitCode === null };
  child.stderr.on('data', (chunk) => {
    program.log = (program.log + chunk).slice(-4000);
  });
  process.once('exit', kill);
  return program;
}

export async function startCluster() {
  const ca = authority();
  const serving = ca.issue(undefined, { hosts: ['127.0.0.1'] });
  const admin = ca.issue(undefined, { subject: { organization: 'system:masters', commonName: 'admin' } });
  const port = await freePort();
  const entry = { server: `https://127.0.0.1:${port}`, 'certificate-authority-data': btoa(ca.roots) };
  const user = { 'client-certificate-data': btoa(admin.cert), 'client-key-data': btoa(admin.key) };
  const files = { ca: ca.roots, cert: serving.cert, key: serving.key, signer: newKey('rsa') };
  const kubeconfig = kubeconfigFile(configOf(entry, user), files);
  const cwd = dirname(kubeconfig);

  const kubectl = async (words, input) => {
    const args = ['--kubeconfig', kubeconfig, '--cache-dir', 'cache', ...[words].flat()];
    const running = promisify(execFile)(programPath('kubectl'), args, { cwd, env: {} });
    running.child.stdin.end(input);
    return (await running).stdout.trim();
  };

  /** One call to the API as its admin, which is far quicker than kubectl. */
  const request = async (method, path, body, type = 'application/json') => {
    const options = { method, ca: ca.roots, cert: admin.cert, key: admin.key, headers: { 'content-type': type } };
    const [response] = await once(httpsRequest(entry.server + path, options).end(JSON.stringify(body)), 'response');
    const reply = JSON.parse(Buffer.concat(await response.toArray()));
    if (response.statusCode < 300) return reply;
    throw Object.assign(new Error(`${method} ${path}: ${reply.message}`), { status: response.statusCode });
  };

  const [clients, peers] = [`http://127.0.0.1:${await freePort()}`, `http://127.0.0.1:${await freePort()}`];
  const etcdFlags = {
    'listen-client-urls': clients,
    'advertise-client-urls': clients,
    'listen-peer-urls': peers,
    'initial-advertise-peer-urls': peers,
    'initial-cluster': `default=${peers}`,
    'unsafe-no-fsync': true,
  };
  const etcd = launch('etcd', etcdFlags, cwd);
  const serverFlags = {
    'etcd-servers': clients,
    'bind-address': '127.0.0.1',
    'advertise-address': '127.0.0.1',
    'endpoint-reconciler-type': 'none',
    'secure-port': port,
    'tls-cert-file': 'cert',
    'tls-private-key-file': 'key',
    'client-ca-file': 'ca',
    'authorization-mode': 'RBAC',
    'service-account-issuer': entry.server,
    'service-account-key-file': 'signer',
    'service-account-signing-key-file': 'signer',
    'service-cluster-ip-range': '10.96.0.0/24',
  };
  let server;
  const start = async () => {
    server = launch('kube-apiserver', serverFlags, cwd);
    const isReady = () => {
      if (!server.isRunning()) throw new Error(`kube-apiserver did not start:\n${server.log}`);
      return kubectl(['get', '--raw', '/readyz']).catch(() => sleep(500));
    };
    await eventually(isReady, 'kube-apiserver', START_LIMIT_MS);
  };
  const stop = () => Promise.all([server.stop(), etcd.stop()]);
  await start().catch((error) => stop().then(() => Promise.reject(error)));
  return { ca, port, kubeconfig, kubectl, request, start, stop, crash: () => server.stop() };
}
