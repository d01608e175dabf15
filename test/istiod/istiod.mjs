// Runs the pilot-discovery binary that MESHWARD_ISTIOD names, on loopback, beside a real API server.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { serviceOf } from '../support/example-mesh.mjs';
import { authority } from '../support/pki.mjs';
import { scratchFolder } from '../support/scratch.mjs';
import { makeIssuer, serveKeys } from '../support/tokens.mjs';
import { eventually } from '../support/wait.mjs';
import { sharedCluster } from './kubernetes.mjs';

if (!process.env.MESHWARD_ISTIOD) throw new Error('set MESHWARD_ISTIOD to the path of a pilot-discovery binary');
// istiod reads this path whatever its settings, and would contact the token's issuer.
if (existsSync('/var/run/secrets/tokens/istio-token')) throw new Error('run this suite outside an Istio pod');

const binary = resolve(process.env.MESHWARD_ISTIOD);
const FREE_PORT = '127.0.0.1:0';
const SERVER_NAME = 'istiod.istio-system.svc';

export const ISTIOD_VERSION = execFileSync(binary, ['version', '--short'], {
  env: {},
  encoding: 'utf8',
  stdio: 'pipe',
}).match(/\S+(?=\s*$)/)[0];

// Every listener binds all interfaces by default.
const FLAGS = [
  ...['httpAddr', 'httpsAddr', 'grpcAddr', 'secureGRPCAddr'].map((listener) => `--${listener}=${FREE_PORT}`),
  '--monitoringAddr=',
  '--ctrlz_address=127.0.0.1',
  '--ctrlz_port=0',
  '--meshConfig=mesh.yaml',
];
// No cloud detection, and no webhooks, which the API server would call.
const ENV = {
  CLOUD_PLATFORM: 'none',
  INJECT_ENABLED: 'false',
  INJECTION_WEBHOOK_CONFIG_NAME: '',
  VALIDATION_WEBHOOK_CONFIG_NAME: '',
  PILOT_DEBOUNCE_AFTER: '10ms',
  ROOT_CA_DIR: 'ca',
};

/** Resources, or YAML text, as one YAML stream. */
export function yamlOf(resources) {
  return resources.map((one) => `---\n# \n${typeof one === 'string' ? one : JSON.stringify(one)}\n`).join('');
}

/**
 * Starts istiod with its policies in a folder. ServiceEntries stand for the Services and pods of `workloads`, and
 * `outside` holds those of hosts that are no workloads. It trusts one token issuer beside the cluster's.
 */
export async function startIstiod(t, { policies = [], workloads = [], outside = [], mesh, env } = {}) {
  const issuer = await makeIssuer({ issuer: 'https://cluster.example', alg: 'RS256' });
  const keys = await serveKeys(t, issuer);
  const jwtRule = { issuer: issuer.issuer, jwks_uri: keys.jwksUri, audiences: ['istio-ca'] };
  const folder = scratchFolder();
  mkdirSync(join(folder, 'config'));
  const store = (name, resources) => {
    writeFileSync(join(folder, name), yamlOf(resources));
    renameSync(join(folder, name), join(folder, 'config', name));
  };
  store('policies.yaml', policies);
  const flags = [`--configDir=${join(folder, 'config')}`];
  const istiod = await launch(t, { mesh, flags, env: { JWT_RULE: JSON.stringify(jwtRule), ...env } });

  // istiod can miss a ServiceEntry that is there before it starts.
  const services = [...workloads.filter(({ ports }) => ports).map(serviceOf), ...outside];
  store('services.yaml', services);
  await eventually(async () => {
    const hosts = (await istiod.debug('registryz')).map(({ hostname }) => hostname);
    return services.every(({ spec }) => hosts.includes(spec.hosts[0]));
  });
  await istiod.settled();

  let trials = 0;
  return {
    ...istiod,
    setPolicies: (resources) => store('policies.yaml', resources),
    /** The options with which `citadel()` and `xds()` reach it as this service account. */
    async connection({ namespace, serviceAccount }, claims) {
      const sub = `system:serviceaccount:${namespace}:${serviceAccount}`;
      return istiod.connectionWith(await issuer.sign({ sub, aud: ['istio-ca'], ...claims }));
    },
    /** Why istiod's validation refuses the resource, or `undefined` if it takes it. */
    async objectionTo(resource) {
      const name = `trial-${++trials}`;
      const start = istiod.log().length;
      store(`${name}.yaml`, [{ ...resource, metadata: { ...resource.metadata, name } }]);
      const pattern = new RegExp(`Failed to parse \\S*${name}\\.yaml: (.*)\n`);
      const objection = () => istiod.log().slice(start).match(pattern)?.[1];
      const held = async () => (await istiod.debug('configz')).some(({ metadata }) => metadata.name === name);
      await eventually(async () => objection() ?? (await held()));
      rmSync(join(folder, 'config', `${name}.yaml`));
      return objection();
    },
  };
}

/**
 * Starts istiod as it runs in a cluster: policies, Services and pods are the API server's, and so are tokens.
 * Make those with `cluster` (see kubernetes.mjs). `mesh` is the mesh config, and `env` adds to istiod's environment.
 */
export async function startIstiodOnKubernetes(t, { mesh, env, revision, clusterId } = {}) {
  const named = { ...(revision && { REVISION: revision }), ...(clusterId && { CLUSTER_ID: clusterId }) };
  const istiod = await launch(t, { mesh, env: { ...named, ISTIOD_CUSTOM_HOST: SERVER_NAME, ...env } });
  return {
    ...istiod,
    /** The options with which `citadel()` and `xds()` reach it from this pod. */
    connection: async (pod, options) => istiod.connectionWith(await istiod.cluster.token(pod, options)),
  };
}

/** Runs until the test ends. Its CA is an intermediate of `ca`. */
async function launch(t, { mesh = {}, flags = [], env }) {
  const cluster = await sharedCluster();
  const ca = authority();
  const signer = ca.intermediate();
  const folder = scratchFolder({
    'mesh.yaml': JSON.stringify(mesh),
    'ca/ca-cert.pem': signer.cert,
    'ca/ca-key.pem': signer.key,
    'ca/cert-chain.pem': signer.cert + ca.cert,
    'ca/root-cert.pem': ca.cert,
  });
  const child = spawn(binary, ['discovery', ...FLAGS, `--kubeconfig=${cluster.kubeconfig}`, ...flags], {
    cwd: folder,
    env: { ...ENV, ...env },
    stdio: ['ignore', 'pipe', 'pipe'],
  });
  let log = '';
  for (const output of [child.stdout, child.stderr]) output.on('data', (text) => (log += text));
  const ended = once(child, 'close');
  const stop = () => child.kill('SIGKILL') && ended;
  t.after(stop);

  const addressOf = (service) =>
    eventually(
      () => {
        if (child.exitCode !== null) throw new Error(`istiod ended:\n${log.slice(-2000)}`);
        return log.match(new RegExp(`starting ${service} service at (127\\.0\\.0\\.1:\\d+)\n`))?.[1];
      },
      `istiod's ${service} service`,
      120_000,
    );
  const address = await addressOf('secure gRPC discovery');
  const httpAddress = await addressOf('HTTP');
  const roots = join(folder, 'ca/root-cert.pem');
  const debug = async (page) => (await fetch(`http://${httpAddress}/debug/${page}`)).json();

  return {
    ca,
    cluster,
    stop,
    log: () => log,
    plaintextAddress: await addressOf('gRPC discovery'),
    /** One of istiod's debug pages, such as `configz` or `syncz`. */
    debug,
    /** Waits for a push that starts after this call, and so holds all that istiod had seen by then. */
    async settled() {
      const pushes = () => log.split('XDS: Pushing Services').length;
      const before = pushes();
      await (await fetch(`http://${httpAddress}/debug/adsz?push=true`)).text();
      await eventually(() => pushes() > before);
    },
    connectionWith: (token) => ({
      address,
      serverName: SERVER_NAME,
      roots,
      tokenFile: join(scratchFolder({ token }), 'token'),
    }),
  };
}
