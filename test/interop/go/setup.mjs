import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';

const PEER_MODULES = [
  'google.golang.org/grpc',
  'github.com/envoyproxy/go-control-plane',
  'github.com/envoyproxy/go-control-plane/envoy',
  'github.com/spiffe/go-spiffe/v2',
  'istio.io/api',
];

export const GO_PEERS = fileURLToPath(new URL('../../../build/peers/go-peers', import.meta.url));

/** Checks and builds the Go peers, and prints the versions that were linked in. Throws when a step fails. */
export function setUpGoPeers() {
  const unformatted = run('gofmt', '-l', '.');
  if (unformatted) throw new Error(`gofmt would change:\n${unformatted}`);
  run('go', 'vet', '-mod=readonly', './...');
  run('go', 'build', '-mod=readonly', '-buildvcs=false', '-o', GO_PEERS, './peers');

  const linked = run('go', 'version', '-m', GO_PEERS).split('\n');
  console.log(`peer: ${linked[0].split(' ').at(-1)}`);
  for (const name of PEER_MODULES) {
    const [, , version] = linked
      .find((line) => line.startsWith(`\tdep\t${name}\t`))
      .trim()
      .split('\t');
    console.log(`peer: ${name} ${version}`);
  }
}

function run(program, ...args) {
  const cwd = fileURLToPath(new URL('.', import.meta.url));
  try {
    return execFileSync(program, args, { cwd, encoding: 'utf8', stdio: ['ignore', 'pipe', 'inherit'] });
  } catch (cause) {
    if (cause.code !== 'ENOENT') throw cause;
    throw new Error(`${program} is not on the PATH: the Go peers need the Go version in their go.mod`, { cause });
  }
}
