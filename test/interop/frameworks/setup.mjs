import { copyFileSync, existsSync, mkdirSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { install, PEERS_FOLDER } from '../programs.mjs';

const FOLDER = join(PEERS_FOLDER, 'frameworks');
const LOCK = 'package-lock.json';
/** A copy of the lock file, made once its install has finished. */
const INSTALLED = join(FOLDER, 'installed.json');
const ownFile = (name) => new URL(`packages/${name}`, import.meta.url);

export const requirePeer = createRequire(join(FOLDER, 'package.json'));

export function setUp() {
  if (!existsSync(INSTALLED) || !readFileSync(INSTALLED).equals(readFileSync(ownFile(LOCK)))) {
    mkdirSync(FOLDER, { recursive: true });
    for (const name of ['package.json', LOCK]) copyFileSync(ownFile(name), join(FOLDER, name));
    install('npm', ['ci', '--ignore-scripts', '--no-audit', '--no-fund', '--loglevel=error'], { cwd: FOLDER });
    copyFileSync(ownFile(LOCK), INSTALLED);
  }
  return Object.keys(JSON.parse(readFileSync(ownFile('package.json'))).dependencies).map((folder) => {
    const { name, version } = JSON.parse(readFileSync(join(FOLDER, 'node_modules', folder, 'package.json')));
    return { name, version };
  });
}
