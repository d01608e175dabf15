// Runs the pilot-discovery binary that MESHWARD_ISTIOD names, on loopback and without Kubernetes.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { serviceOf } from '../support/example-mesh.mjs';
import { authority } from '../support/pki.mjs';
import { scratchFolder } from '../support/scratch.mjs';
import { makeIssuer, serveKeys } from '../support/tokens.mjs';
import { eventually } from '../support/wait.mjs';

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

// Every listener binds all interfaces by default, and the default registry is Kubernetes.
const FLAGS = [
  ...['httpAddr', 'httpsAddr', 'grpcAddr', 'secureGRPCAddr'].map((listener) => `--${listener}=${FREE_PORT}`),
  '--monitoringAddr=',
  '--ctrlz_address=127.0.0.1',
  '--ctrlz_port=0',
  '--registries=',
  '--configDir=config',
  '--meshConfig=mesh.yaml',
];

/** Resources, or YAML text, as one YAML stream. */
export function yamlOf(resources) {
  return resources.map((one) => `---\n# \n${typeof one === 'string' ? one : JSON.stringify(one)}\n`).join('');
}

/**
 * Starts istiod until the test ends. Its CA is an intermediate of `ca`, and it trusts one token issuer.
 * `outside` holds the ServiceEntries of hosts that are no workloads.
 */
export async function startIstiod(t, { policies = [], workloads = [], outside = [], mesh = {}, env = {} } = {}) {
  const ca = authority();
  const signer = ca.intermediate();
  const issuer = await makeIssuer({ issuer: 'https://cluster.example', alg: 'RS256' });
  const keys = await serveKeys(t, issuer);
  const folder = scratchFolder({
    'mesh.yaml': JSON.stringify(mesh),
    'ca/ca-cert.pem': signer.cert,
    'ca/ca-key.pem': signer.key,
    'ca/cert-chain.pem': signer.cert + ca.cert,
    'ca/root-cert.pem': ca.cert,
  });
  mkdirSync(join(folder, 'config'));
  const store = (name, resources) => {
    writeFileSync(join(folder, name), yamlOf(resources));
    renameSync(join(folder, name), join(folder, 'config', name));
  };
  store('policies.yaml', policies);

  const jwtRule = { issuer: issuer.issuer, jwks_uri: keys.jwksUri, audiences: ['istio-ca'] };
  const child = spawn(binary, ['discovery', ...FLAGS], {
    cwd: folder,
    env: { ROOT_CA_DIR: 'ca', JWT_RULE: JSON.stringify(jwtRule), PILOT_DEBOUNCE_AFTER: '10ms', ...env },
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
  const roots = join(folder, 'ca/root-cert.pem');

  // istiod can miss a ServiceEntry that is there before it starts.
  const services = [...workloads.filter(({ ports }) => ports).map(serviceOf), ...outside];
  store('services.yaml', services);
  await eventually(() => services.length === 0 || log.includes(`Pushing Services:${services.length} `));

  const httpAddress = await addressOf('HTTP');
  let trials = 0;

  return {
    ca,
    setPolicies: (resources) => store('policies.yaml', resources),
    stop,
    log: () => log,
    plaintextAddress: await addressOf('gRPC discovery'),
    /** The options with which `citadel()` and `xds()` reach it as this service account. */
    async connection({ namespace, serviceAccount }, claims) {
      const sub = `system:serviceaccount:${namespace}:${serviceAccount}`;
      const token = await issuer.sign({ sub, aud: ['istio-ca'], ...claims });
      return { address, serverName: SERVER_NAME, roots, tokenFile: join(scratchFolder({ token }), 'token') };
    },
    /** Why istiod's validation refuses the resource, or `undefined` if it takes it. */
    async objectionTo(resource) {
      const name = `trial-${++trials}`;
      const start = log.length;
      store(`${name}.yaml`, [{ ...resource, metadata: { ...resource.metadata, name } }]);
      const objection = () => log.slice(start).match(new RegExp(`Failed to parse \\S*${name}\\.yaml: (.*)\n`))?.[1];
      const held = async () =>
        (await (await fetch(`http://${httpAddress}/debug/configz`)).text()).includes(`"${name}"`);
      await eventually(async () => objection() ?? (await held()));
      rmSync(join(folder, 'config', `${name}.yaml`));
      return objection();
    },
  };
}
