import { type Command, InvalidArgumentError } from 'commander';
import { type Address, parseAddress } from '../control-plane/address.js';
import { STANDARD_INPUT } from '../policy/files.js';
import { withExample } from './command.js';
import { print, printJson, tell } from './output.js';

const DEFAULT_SERVER_NAME = 'istiod.istio-system.svc';
const LOOPBACK = '127.0.0.1';

interface Flags {
  readonly config: string;
  readonly policies: string;
  readonly state: string;
  readonly listen: Address;
  readonly status?: Address;
  readonly bundleEndpoint?: Address;
  readonly serverName?: string[];
  readonly json?: boolean;
}

export function register(program: Command): void {
  const command = program
    .command('control-plane')
    .description("give workloads certificates and policy, by istiod's protocols")
    .requiredOption('--config <file>', 'the trust domain, token issuers and registration entries', watchable)
    .requiredOption('--policies <dir>', 'Istio resources, served again whenever they change', watchable)
    .requiredOption('--state <dir>', 'where the CA keeps its keys, and root-cert.pem')
    .requiredOption('--listen <host:port>', 'where workloads connect; port 0 picks one', address)
    .option('--server-name <name>', `a TLS name to answer to; repeatable (default: ${DEFAULT_SERVER_NAME})`, collect)
    .option('--status <[host:]port>', `where the status is served (default: a free port of ${LOOPBACK})`, (text) =>
      address(/^\d+$/.test(text) ? `${LOOPBACK}:${text}` : text),
    )
    .option('--bundle-endpoint <host:port>', "where other trust domains fetch this one's roots", address)
    .option('--json', 'print the addresses, and each line of the log, as JSON')
    .action(run);
  withExample(
    command,
    'meshward control-plane --config mesh.yaml --policies policies/ --state state/ --listen 0.0.0.0:15012',
  );
}

async function run({ status = { host: LOOPBACK, port: 0 }, serverName, json, ...flags }: Flags): Promise<void> {
  // The addresses are a courtesy: a full disk or a closed pipe must not stop the server.
  process.stdout.removeAllListeners('error').on('error', () => {});
  const { ControlPlane } = await import('../control-plane/control-plane.js');
  const { Log } = await import('../control-plane/log.js');
  const log = new Log((level, message) => {
    const time = new Date().toISOString();
    tell(json ? JSON.stringify({ time, level, message }) : `${time} ${level}: ${message}`);
  });
  const plane = await ControlPlane.start({ ...flags, status, serverNames: serverName ?? [DEFAULT_SERVER_NAME], log });
  const stopped = new Promise((stop) => process.once('SIGINT', stop).once('SIGTERM', stop));
  const { addresses } = plane;
  // One write, as a reader may want only the first line and then close the pipe.
  const lines = [`listening on ${addresses.grpc}`, `status at http://${addresses.status}/status`];
  if (json) printJson(addresses);
  else print([...lines, ...(addresses.bundle ? [`bundle at https://${addresses.bundle}/`] : [])].join('\n'));
  await stopped;
  await plane.close();
}

function address(text: string): Address {
  const parsed = parseAddress(text);
  if (!parsed) throw new InvalidArgumentError('Write host:port, such as 0.0.0.0:15012 or [::1]:0.');
  return parsed;
}

function watchable(path: string): string {
  if (path === STANDARD_INPUT) throw new InvalidArgumentError('Standard input cannot be watched for edits.');
  return path;
}

function collect(name: string, names: readonly string[] = []): string[] {
  return [...names, name];
}
