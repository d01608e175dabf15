// Builds dist/: the Wasm matcher, then the TypeScript host. In a fresh clone it installs the tools first.
import { spawnSync } from 'node:child_process';
import { chmodSync, existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

const MATCHER = 'build/matcher.wasm';
const STAMP = 'build/complete';

/** @param {string} command */
function run(command) {
  // Standard output stays clean for `npm pack --json`.
  const { status } = spawnSync(command, { shell: true, stdio: ['ignore', process.stderr, process.stderr] });
  if (status !== 0) process.exit(status ?? 1);
}

/**
 * @param {string} output
 * @param {string[]} inputs files, or folders to search whole
 */
function isStale(output, inputs) {
  if (!existsSync(output)) return true;
  const builtAt = statSync(output).mtimeMs;
  return inputs
    .flatMap((input) => [input, ...(statSync(input).isDirectory() ? entriesOf(input) : [])])
    .some((path) => statSync(path).mtimeMs > builtAt);
}

/** @param {string} folder */
function entriesOf(folder) {
  return readdirSync(folder, { recursive: true, encoding: 'utf8' }).map((name) => join(folder, name));
}

if (!existsSync('node_modules/assemblyscript')) run('npm ci --ignore-scripts --include=dev');

if (isStale(MATCHER, ['assembly', 'asconfig.json', 'src/bytecode/format.ts', 'src/engine/abi.ts']))
  run('npx --no -- asc');

if (!existsSync('dist') || isStale(STAMP, ['src', 'tsconfig.json', MATCHER])) {
  rmSync(STAMP, { force: true });
  rmSync('dist', { recursive: true, force: true });
  mkdirSync('dist/engine', { recursive: true });
  // Inside a module, the matcher survives any bundler and needs no file system.
  const matcher = readFileSync(MATCHER).toString('base64');
  writeFileSync('dist/engine/matcher-binary.js', `exports.matcherBase64 = '${matcher}';\n`);
  run('npx --no -- tsc -p .');
  if (existsSync('dist/cli/main.js')) chmodSync('dist/cli/main.js', 0o755);
  writeFileSync(STAMP, '');
}
