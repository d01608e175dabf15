import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { install, PEERS_FOLDER, run } from '../programs.mjs';

const PEER_MODULES = [
  'google.golang.org/grpc',
  'github.com/envoyproxy/go-control-plane',
  'github.com/envoyproxy/go-control-plane/envoy',
  'github.com/spiffe/go-spiffe/v2',
  'istio.io/api',
];

export const GO_PEERS = join(PEERS_FOLDER, 'go-peers');

/** Checks and builds the Go programs, and gives the versions that were linked in. go.mod and go.sum pin them. */
export function setUp() {
  const here = { cwd: fileURLToPath(new URL('.', import.meta.url)) };
  install('go', ['mod', 'download'], here);
  const unformatted = run('gofmt', ['-l', '.'], here);
  if (unformatted) throw new Error(`gofmt would change:\n${unformatted}`);
  run('go', ['build', '-mod=readonly', '-buildvcs=false', '-ldflags=-s -w', '-o', GO_PEERS, './peers'], here);
  run('go', ['vet', '-mod=readonly', './...'], here);

  const { GoVersion, Deps } = JSON.parse(run('go', ['version', '-m', '-json', GO_PEERS]));
  return [
    { name: 'Go', version: GoVersion },
    ...PEER_MODULES.map((name) => ({ name, version: Deps.find(({ Path }) => Path === name).Version })),
  ];
}
