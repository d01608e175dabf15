// Asks the linter about an import from every folder of src/ to every other.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join, posix } from 'node:path';
import { test } from 'node:test';
import { CHECKOUT } from '../support/manual.mjs';
import { scratchFolder } from '../support/scratch.mjs';

const read = (path) => readFileSync(join(CHECKOUT, path), 'utf8');
const FOLDERS = readdirSync(join(CHECKOUT, 'src'), { recursive: true })
  .map((name) => `src/${name.replaceAll('\\', '/')}`)
  .filter((path) => statSync(join(CHECKOUT, path)).isDirectory());
/** In the order of the manual's table, in which a folder may import only those before it. */
const LAYERS = read('docs/architecture.md')
  .match(/^\| `src\/[^|]*/gm)
  .flatMap((cell) => cell.match(/src\/[\w-]+/g));
const layerOf = (path) => LAYERS.indexOf(path.split('/', 2).join('/'));

test("the manual's table has every folder", () => {
  assert.deepEqual(
    FOLDERS.filter((folder) => layerOf(folder) < 0),
    [],
  );
});

test('the linter refuses every import that points the other way, or at the whole package', () => {
  const probes = new Map(
    FOLDERS.map((from) => {
      const later = FOLDERS.filter((to) => layerOf(to) > layerOf(from)).map((to) => `${to}/a.js`);
      return [`${from}/probe.ts`, [...[...later, 'src/index.js'].map((to) => posix.relative(from, to)), 'meshward']];
    }),
  );
  probes.set('src/errors.ts', ['./rules/a.js', './index.js']);
  const { linter, overrides } = JSON.parse(read('biome.json'));
  const sourceOf = (targets) => targets.map((target) => `export type { A } from '${target}';\n`).join('');
  const cwd = scratchFolder({
    'biome.json': JSON.stringify({ linter, overrides }),
    ...Object.fromEntries(Array.from(probes, ([file, targets]) => [file, sourceOf(targets)])),
  });
  const biome = join(CHECKOUT, 'node_modules/@biomejs/biome/bin/biome');
  const flags = ['--reporter=github', '--max-diagnostics=none'];
  const { stdout } = spawnSync(process.execPath, [biome, 'lint', ...flags, 'src'], {
    cwd,
    encoding: 'utf8',
    maxBuffer: 1 << 26,
  });
  const refused = new Set(
    Array.from(
      stdout.matchAll(/^::error title=\S*noRestrictedImports,file=\S*?(src\/[^,]+),line=(\d+)/gm),
      ([, file, line]) => `${file}:${line}`,
    ),
  );
  const allowed = [...probes].flatMap(([file, targets]) =>
    targets.filter((_, at) => !refused.has(`${file}:${at + 1}`)).map((target) => `${file} → ${target}`),
  );
  assert.deepEqual(allowed, []);
});
