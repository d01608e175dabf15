// Sets up the peers in the folders named, or in all, and runs their tests.
// A folder's setup.mjs exports `setUp()`, which installs its peers and gives `[{ name, version }]`.
import { spawnSync } from 'node:child_process';
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { MissingPeer } from './programs.mjs';

const here = fileURLToPath(new URL('.', import.meta.url));
const inCi = !['', '0', 'false'].includes(process.env.CI ?? '');

const known = readdirSync(here).filter((name) => existsSync(join(here, name, 'setup.mjs')));
const requested = process.argv.length > 2 ? process.argv.slice(2) : known;
const unknown = requested.filter((name) => !known.includes(name));
if (unknown.length > 0) fail(`no peer is called ${unknown.join(' or ')}; there are ${known.join(' and ')}`);

const ready = [];
const skipped = [];
for (const folder of requested) {
  const { setUp } = await import(`./${folder}/setup.mjs`);
  try {
    for (const { name, version } of await setUp()) console.log(`peer: ${name} ${version}`);
    ready.push(join(here, folder));
  } catch (error) {
    if (!(error instanceof MissingPeer)) throw error;
    if (inCi) fail(`${folder}: ${error.message}`);
    skipped.push(`SKIPPED ${folder}: ${error.message}`);
  }
}
if (ready.length === 0) fail([...skipped, 'no peer is there, so nothing was tested'].join('\n'));

const runner = join(here, '../../scripts/test.mjs');
process.exitCode = spawnSync(process.execPath, [runner, ...ready], { stdio: 'inherit' }).status ?? 1;
for (const notice of skipped) console.error(notice);

function fail(message) {
  console.error(message);
  process.exit(1);
}
