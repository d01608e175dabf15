// Runs every *.test.mjs under the folders given, or else all that need only Node. Node 20 has no globs.
import { spawnSync } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';

const SUITES_WITH_PEERS = ['interop', 'istiod', 'package'];

const requested = process.argv.slice(2);
const folders = requested.length
  ? requested
  : readdirSync('test')
      .filter((name) => !SUITES_WITH_PEERS.includes(name))
      .map((name) => join('test', name));
const files = folders.flatMap((folder) =>
  readdirSync(folder, { recursive: true, encoding: 'utf8' })
    .filter((name) => name.endsWith('.test.mjs'))
    .map((name) => join(folder, name)),
);
if (files.length === 0) throw new Error(`no tests under ${folders.join(', ')}`);

const flags = ['--test', '--test-reporter=spec', '--test-concurrency=2', '--test-timeout=600000'];
process.exit(spawnSync(process.execPath, [...flags, ...files.sort()], { stdio: 'inherit' }).status ?? 1);
