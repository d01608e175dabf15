// Starts the real Envoy on loopback, with the runtime flags that Istio gives a sidecar.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { envoyBinary } from './setup.mjs';

const START_LIMIT_MS = 120_000;
const ISTIO_RUNTIME = {
  're2.max_program_size.error_level': 32768,
  'envoy.reloadable_features.http_reject_path_with_fragment': false,
};

/** Port 0 lets the system choose. */
export const loopback = (port = 0) => ({ socket_address: { address: '127.0.0.1', port_value: port } });

/**
 * Resolves once Envoy is ready, and rejects with its log if it refuses the configuration.
 * `bootstrap` adds top-level fields, such as `node` and `dynamic_resources`.
 */
export async function startEnvoy({ listeners = [], clusters = [], bootstrap = {}, concurrency = 1 }) {
  const folder = mkdtempSync(join(tmpdir(), 'meshward-envoy-'));
  const [configFile, adminFile] = [join(folder, 'envoy.json'), join(folder, 'admin')];
  const config = {
    admin: { address: loopback() },
    layered_runtime: { layers: [{ name: 'istio', static_layer: ISTIO_RUNTIME }] },
    static_resources: { listeners, clusters },
    ...bootstrap,
  };
  writeFileSync(configFile, JSON.stringify(config));
  writeFileSync(adminFile, '');

  const flags = [
    '--disable-hot-restart',
    '--concurrency',
    `${concurrency}`,
    '--log-level',
    'warn',
    '--drain-time-s',
    '1',
  ];
  const child = spawn(envoyBinary(), ['-c', configFile, '--admin-address-path', adminFile, ...flags], {
    stdio: ['ignore', 'ignore', 'pipe'],
  });
  let log = '';
  let running = true;
  child.stderr.on('data', (chunk) => {
    log = (log + chunk).slice(-20_000);
  });
  const kill = () => child.kill('SIGKILL');
  process.once('exit', kill);
  const closed = once(child, 'close').finally(() => {
    running = false;
    process.off('exit', kill);
    rmSync(folder, { recursive: true, force: true });
  });
  const stop = async () => {
    kill();
    await closed;
  };

  const adminAddress = () => readFileSync(adminFile, 'utf8');
  const admin = async (path) => (await fetch(`http://${adminAddress()}${path}`)).text();
  const isReady = async () => adminAddress() !== '' && (await admin('/ready')).startsWith('LIVE');
  for (const limit = Date.now() + START_LIMIT_MS; !(await isReady().catch(() => false)); await sleep(25)) {
    if (running && Date.now() < limit) continue;
    await stop();
    throw new Error(`Envoy did not start:\n${log}`);
  }

  /** The port of each listener that is serving now, by name. */
  const currentPorts = async () => {
    const { listener_statuses: bound = [] } = JSON.parse(await admin('/listeners?format=json'));
    return Object.fromEntries(bound.map((each) => [each.name, each.local_address.socket_address.port_value]));
  };
  return { pid: child.pid, ports: await currentPorts(), currentPorts, admin, log: () => log, stop };
}
