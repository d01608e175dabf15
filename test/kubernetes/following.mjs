import { join } from 'node:path';
import { Engine } from 'meshward';
import { findCluster } from '#dist/sources/kubernetes/find-cluster';
import { clusterSource } from '#dist/sources/kubernetes/kubernetes';
import { authorizationPolicy } from '../support/policies.mjs';
import { scratchFolder } from '../support/scratch.mjs';
import { eventually } from '../support/wait.mjs';
import { watching } from '../support/watching.mjs';

export const WORKLOAD = { namespace: 'shop', labels: { app: 'orders' } };
export const QUICK = {
  firstRetryMs: 10,
  longestRetryMs: 50,
  steadyMs: 0,
  watchSeconds: 600,
  replyMs: 60_000,
  settleMs: 10,
};

export const allow = (path, metadata) =>
  authorizationPolicy({ rules: [{ to: [{ operation: { paths: [path] } }] }] }, metadata);

/** Which of /a, /b and /c a snapshot allows. */
export function allowedBy({ programs }) {
  const engine = Engine.load(programs[0].bytecode);
  const allowed = ['/a', '/b', '/c'].filter((path) => engine.check({ path }).allowed);
  engine.close();
  return allowed.join(' ');
}

/** The cluster as a pod finds it, with its service account's files in `account`. */
export function podOf(api) {
  const account = scratchFolder({ token: api.token, 'ca.crt': api.ca.roots });
  const env = { KUBERNETES_SERVICE_HOST: '127.0.0.1', KUBERNETES_SERVICE_PORT: String(api.port) };
  return { account, cluster: findCluster({}, env, account) };
}

export function follow(t, cluster, { workload = WORKLOAD, ...timing } = {}) {
  const warnings = [];
  const context = { workload, warn: ({ message }) => warnings.push(message) };
  const seen = watching(t, clusterSource(cluster, { ...QUICK, ...timing }), context);
  return { ...seen, warnings, allows: (paths) => seen.next((snapshot) => allowedBy(snapshot) === paths) };
}

export const allWatched = (api) => eventually(() => api.watches.size === 6);

/** A kubeconfig of one context, as data. */
export function configOf(cluster, user, name = 'test') {
  return {
    apiVersion: 'v1',
    kind: 'Config',
    'current-context': name,
    contexts: [{ name, context: { cluster: name, user: name } }],
    clusters: [{ name, cluster }],
    users: [{ name, user }],
  };
}

/** Writes a kubeconfig, with other files beside it, and gives its path. */
export function kubeconfigFile(config, files) {
  const content = config.constructor === Object ? JSON.stringify(config, null, 2) : config;
  return join(scratchFolder({ config: content, ...files }), 'config');
}

/** The options of `kubernetes()` for this server. */
export function optionsFor({ url, ca, token }) {
  return {
    kubeconfig: kubeconfigFile(configOf({ server: url, 'certificate-authority-data': btoa(ca.roots) }, { token })),
  };
}
