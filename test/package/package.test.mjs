// The package as users get it, installed outside the checkout. It needs the npm registry.
import assert from 'node:assert/strict';
import { cpSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { before, describe, test } from 'node:test';
import { CHECKOUT } from '../support/manual.mjs';
import { authority } from '../support/pki.mjs';
import { scratchFolder } from '../support/scratch.mjs';
import { gitUrl, pack, run, tool } from './programs.mjs';

const readJson = (...path) => JSON.parse(readFileSync(join(...path), 'utf8'));
const manifest = readJson(CHECKOUT, 'package.json');
const OLDEST_GRPC = manifest.peerDependencies['@grpc/grpc-js'].replace('^', '');
const { tarball, files } = await pack();

describe('the tarball', () => {
  test('holds the built code, the protos and the manual, and nothing else', () => {
    const expected = /^(dist\/.*\.(js|d\.ts)|protos\/.*|docs\/.*|package\.json|LICENSE|README\.md)$/;
    assert.deepEqual(
      files.filter((file) => !expected.test(file)),
      [],
    );
    for (const file of ['LICENSE', 'dist/engine/matcher-binary.js']) assert.ok(files.includes(file), file);
  });

  test('has no install script', async () => {
    const { scripts } = JSON.parse(await run(CHECKOUT, 'tar', '-xzOf', tarball, 'package/package.json'));
    assert.deepEqual(
      Object.keys(scripts).filter((name) => name.endsWith('install')),
      [],
    );
  });

  test('passes publint', () => run(CHECKOUT, tool('publint'), 'run', tarball, '--strict'));
  test('passes attw', () => run(CHECKOUT, tool('attw'), tarball, '--no-definitely-typed'));
});

const INSTALLS = {
  // With no script run, and beside the oldest grpc-js that we accept.
  'npm pack': async () => ['--ignore-scripts', tarball, `@grpc/grpc-js@${OLDEST_GRPC}`],
  'a git URL': async () => [await gitUrl()],
};

for (const [source, installArguments] of Object.entries(INSTALLS)) {
  describe(`installed from ${source}`, () => {
    const app = scratchFolder({ 'package.json': '{"private": true}', ...credentials() });
    const node = (...args) => run(app, process.execPath, ...args);
    const meshward = (line) => run(app, join(app, 'node_modules/.bin/meshward'), ...line.split(' '));

    before(async () => {
      cpSync(new URL('app', import.meta.url), app, { recursive: true });
      const types = `@types/node@${manifest.devDependencies['@types/node']}`;
      await run(app, 'npm', 'install', '--no-audit', '--no-fund', types, ...(await installArguments()));
      await meshward('compile policy.yaml -o policy.mwb');
    });

    test('it has the files of the tarball, and brings no compiler or development tool', () => {
      const installed = readdirSync(join(app, 'node_modules/meshward'), { recursive: true });
      assert.deepEqual(
        files.filter((file) => !installed.includes(file)),
        [],
      );
      const names = Object.keys(readJson(app, 'package-lock.json').packages).map((path) =>
        path.split('node_modules/').at(-1),
      );
      const wanted = ['@types/node', '@grpc/proto-loader', ...Object.keys(manifest.peerDependencies)];
      assert.deepEqual(
        names.filter((name) => name in manifest.devDependencies && !wanted.includes(name)),
        [],
      );
      assert.equal(names.filter((name) => name === '@grpc/grpc-js').length, 1);
    });

    test('the commands run', async () => {
      assert.equal(await meshward('--version'), `${manifest.version}\n`);
      const verdicts = 'allow allow-rule-matched shop/orders rule 0\ndeny  no-allow-rule-matched\n';
      assert.equal(await meshward('check policy.mwb -r calls.jsonl'), verdicts);
      assert.equal(JSON.parse(await meshward('bench policy.yaml -r calls.jsonl --seconds 0.05 --json')).allowed, 1);
      assert.match(await meshward('explain policy.yaml -r calls.jsonl'), /no ALLOW rule matches/);
      assert.match(await meshward('lint policy.yaml'), /^0 findings/);
    });

    test('every module loads with only the dependencies that are declared, and the protos are found', async () => {
      const modules = files.filter((file) => /^dist\/.*\.js$/.test(file) && !/cli\/main|worker-thread/.test(file));
      const script = `for (const file of process.argv.slice(1)) require('./node_modules/meshward/' + file);
        console.log(require('./node_modules/meshward/dist/xds/protos.js').messageType('envoy.config.listener.v3.Listener').name)`;
      assert.equal(await node('-e', script, ...modules), 'Listener\n');
    });

    for (const main of ['import.mjs', 'require.cjs']) {
      test(`guarded servers run from ${main}, on the application's own grpc-js`, async () => {
        assert.deepEqual(JSON.parse(await node(main)), {
          isOwnGrpcServer: true,
          grpc: { Get: 'spiffe://cluster.local/ns/web/sa/front', Refund: 'PERMISSION_DENIED' },
          http: { Get: 200, Refund: 403 },
          sharesEngine: true,
        });
      });
    }

    for (const [module, resolution, ...programs] of [
      ['node16', 'node16', 'types.mts', 'types.cts'],
      ['preserve', 'bundler', 'types.mts'],
    ]) {
      test(`types resolve with "moduleResolution": "${resolution}"`, async () => {
        cpSync(join(app, 'types.mts'), join(app, 'types.cts'));
        const flags = `--noEmit --strict --exactOptionalPropertyTypes --skipLibCheck false --target es2022 --lib es2022 --types node`;
        await run(
          app,
          tool('tsc'),
          ...flags.split(' '),
          '--module',
          module,
          '--moduleResolution',
          resolution,
          ...programs,
        );
      });
    }

    for (const [format, output] of [
      ['cjs', 'bundle.cjs'],
      ['esm', 'bundle.mjs'],
    ]) {
      test(`meshward/engine decides from one ${format} bundle, with no compiler or library in it`, async () => {
        const elsewhere = scratchFolder();
        const flags = [
          '--bundle',
          '--minify',
          '--platform=node',
          '--target=node20',
          `--format=${format}`,
          '--loader:.mwb=binary',
        ];
        await run(
          app,
          tool('esbuild'),
          'engine.mjs',
          ...flags,
          `--outfile=${join(elsewhere, output)}`,
          '--metafile=meta.json',
        );
        assert.equal(await run(elsewhere, process.execPath, output), 'true false\n');
        const expected =
          /^(engine\.mjs|policy\.mwb|node_modules\/meshward\/dist\/(errors|(engine|bytecode|rules)\/[\w-]+)\.js)$/;
        assert.deepEqual(
          Object.keys(readJson(app, 'meta.json').inputs).filter((input) => !expected.test(input)),
          [],
        );
      });
    }
  });
}

function credentials() {
  const mesh = authority();
  const entries = Object.entries({ orders: 'shop', front: 'web' }).flatMap(([name, namespace]) => {
    const svid = mesh.issue(`spiffe://cluster.local/ns/${namespace}/sa/${name}`);
    return ['cert', 'key', 'roots'].map((part) => [`${name}/${part}.pem`, svid[part]]);
  });
  return Object.fromEntries(entries);
}
