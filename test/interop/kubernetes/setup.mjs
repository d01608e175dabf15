import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { install, PEERS_FOLDER, run } from '../programs.mjs';

const PACKAGES = ['kubernetes-server=1.34.3', 'kubernetes-client=1.34.3', 'etcd=3.4.16'];
const CHANNEL = ['--override-channels', '--channel', 'conda-forge'];
const FOLDER = join(PEERS_FOLDER, 'kubernetes');

export const programPath = (name) => join(FOLDER, 'bin', name);

/** Istio's own definitions of its resources, of the version that the Go peers pin. */
export function istioDefinitions() {
  const cwd = fileURLToPath(new URL('../go/', import.meta.url));
  const { Dir } = JSON.parse(install('go', ['mod', 'download', '-json', 'istio.io/api'], { cwd }));
  return join(Dir, 'kubernetes', 'customresourcedefinitions.gen.yaml');
}

export function setUp() {
  if (!existsSync(programPath('kube-apiserver'))) {
    install('micromamba', ['create', '--yes', '--quiet', '--prefix', FOLDER, ...CHANNEL, ...PACKAGES]);
  }
  istioDefinitions();
  const versionOf = (name) => /\d+\.\d+\.\d+/.exec(run(programPath(name), ['--version']))[0];
  return ['kube-apiserver', 'etcd'].map((name) => ({ name, version: versionOf(name) }));
}
