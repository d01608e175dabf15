import assert from 'node:assert/strict';
import { appendFileSync, mkdirSync, renameSync, rmSync, symlinkSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { compile, Engine, policyFiles } from 'meshward';
import { mtlsModeAt } from '#dist/sources/select-chain';
import { resource, textOf } from '../support/policies.mjs';
import { scratchFolder } from '../support/scratch.mjs';
import { makeIssuer } from '../support/tokens.mjs';
import { watching } from '../support/watching.mjs';

const WORKLOAD = { namespace: 'shop', labels: { app: 'orders' } };
const PATHS = ['/a', '/b', '/c'];

const policy = (action, ...paths) => `apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: {name: ${action.toLowerCase()}, namespace: shop}
spec:
  action: ${action}
  rules:
${paths.map((path) => `    - to:\n        - operation:\n            paths:\n              - ${path}\n`).join('')}`;

function follow(t, paths, options) {
  const warnings = [];
  const context = { workload: WORKLOAD, certificate() {}, warn: ({ message }) => warnings.push(message) };
  return { ...watching(t, policyFiles(paths, { settleMs: 20, holdMs: 200, ...options }), context), warnings, context };
}

function allowedBy({ programs: [{ bytecode }] }) {
  const engine = Engine.load(bytecode);
  return PATHS.filter((path) => engine.check({ path }).allowed).join(' ');
}

describe('policyFiles', { concurrency: 3 }, () => {
  test('follows each way of changing a folder', async (t) => {
    const folder = scratchFolder({ 'allow.yaml': policy('ALLOW', '/a'), 'notes.txt': ':' });
    const file = join(folder, 'allow.yaml');
    const { next, errors } = follow(t, folder);
    const steps = [
      ['/a', () => {}],
      ['/b', () => writeFileSync(file, policy('ALLOW', '/b'))],
      [
        '/a /b',
        () => {
          renameSync(file, `${file}~`);
          writeFileSync(file, policy('ALLOW', '/a', '/b'));
        },
      ],
      [
        '/a /b /c',
        () => {
          writeFileSync(join(folder, '.draft'), policy('ALLOW', ...PATHS));
          renameSync(join(folder, '.draft'), file);
        },
      ],
      ['/b /c', () => renameSync(scratchFolder({ 'deny.yml': policy('DENY', '/a') }), join(folder, 'more'))],
      ['/a /b /c', () => rmSync(join(folder, 'more/deny.yml'))],
      ['/a /b', () => writeFileSync(file, policy('ALLOW', '/a', '/b'))],
    ];
    for (const [allowed, change] of steps) {
      change();
      assert.equal(allowedBy(await next()), allowed);
    }
    assert.deepEqual(errors, []);
  });

  test("takes all the files of Kubernetes's symlink swap together", async (t) => {
    const folder = scratchFolder();
    const publish = (version, allowed, denied) => {
      mkdirSync(join(folder, version));
      writeFileSync(join(folder, version, 'allow.yaml'), policy('ALLOW', allowed, denied));
      writeFileSync(join(folder, version, 'deny.yaml'), policy('DENY', denied));
      symlinkSync(version, join(folder, '..data_tmp'));
      renameSync(join(folder, '..data_tmp'), join(folder, '..data'));
    };
    publish('..1', '/a', '/b');
    for (const name of ['allow.yaml', 'deny.yaml']) symlinkSync(`..data/${name}`, join(folder, name));
    const { next } = follow(t, folder);
    assert.equal(allowedBy(await next()), '/a');
    publish('..2', '/b', '/c');
    rmSync(join(folder, '..1'), { recursive: true });
    assert.equal(allowedBy(await next()), '/b');
  });

  test('reports a damaged file among good ones, and delivers nothing until it is mended', async (t) => {
    const deny = policy('DENY', '/a', '/b');
    const folder = scratchFolder({ 'allow.yaml': policy('ALLOW', ...PATHS), 'deny.yaml': deny });
    const { next, nextError, updates } = follow(t, folder);
    await next();
    const damages = [
      ['', /deny\.yaml:1:1: the file was emptied/],
      ['# rules\n---\n\n', /the file was emptied/],
      [deny.slice(0, -2), /cut off inside a line/],
      [deny.replace('rules', 'rule'), /deny\.yaml:6:3.*"rules"/],
      [`${deny}  x: [`, /not valid YAML/],
      [Buffer.alloc(deny.length), /binary data/],
    ];
    for (const [content, message] of damages) {
      writeFileSync(join(folder, 'deny.yaml'), content);
      assert.match((await nextError()).message, message);
    }
    rmSync(folder, { recursive: true });
    assert.equal((await nextError()).code, 'ERR_SOURCE_UNAVAILABLE');
    mkdirSync(folder);
    assert.match((await nextError()).message, /there is no \.yaml/);
    assert.equal(updates.length, 1);
    writeFileSync(join(folder, 'deny.yaml'), deny);
    assert.equal(allowedBy(await next()), '/c');
  });

  test('waits for a writer that pauses at the end of a line', async (t) => {
    const [start, whole] = [policy('DENY', '/a'), policy('DENY', '/a', '/b')];
    const file = join(scratchFolder({ 'deny.yaml': whole }), 'deny.yaml');
    const { next } = follow(t, file, { holdMs: undefined });
    await next();
    writeFileSync(file, start);
    setTimeout(() => appendFileSync(file, policy('DENY', ...PATHS).slice(start.length)), 700);
    assert.equal(allowedBy(await next()), '');
  });

  test('selects again for a changed workload, from the last accepted files', async (t) => {
    const forApp = (app, path) =>
      policy('ALLOW', path).replace('allow', app).replace('spec:', `spec:\n  selector: {matchLabels: {app: ${app}}}`);
    const folder = scratchFolder({ 'a.yaml': forApp('orders', '/a'), 'b.yaml': forApp('billing', '/b') });
    const { next, nextError, context, subscription } = follow(t, folder);
    const relabel = (app) => {
      context.workload = { ...WORKLOAD, labels: { app } };
      subscription.workloadChanged();
    };
    assert.equal(allowedBy(await next()), '/a');
    relabel('billing');
    assert.equal(allowedBy(await next()), '/b');
    writeFileSync(join(folder, 'a.yaml'), 'x: [');
    await nextError();
    relabel('orders');
    assert.equal(allowedBy(await next()), '/a');
    assert.match((await nextError()).message, /not valid YAML/);
  });

  test('keeps the TLS modes and JWT rules of a compiled file', async (t) => {
    const { issuer, jwks } = await makeIssuer();
    const modes = { mtls: { mode: 'STRICT' }, portLevelMtls: { 81: { mode: 'DISABLE' } } };
    const text = `${policy('ALLOW', '/a')}---\n${textOf([
      resource('PeerAuthentication', { selector: { matchLabels: WORKLOAD.labels }, ...modes }),
      resource('RequestAuthentication', { jwtRules: [{ issuer, jwks }] }),
    ])}`;
    const bytecode = compile(text, WORKLOAD);
    const folder = scratchFolder({ 'orders.mwb': bytecode, 'orders.yaml': text });
    const file = join(folder, 'orders.mwb');
    const { next, nextError } = follow(t, file);
    const snapshot = await next();
    assert.deepEqual(
      [allowedBy(snapshot), mtlsModeAt(snapshot, { port: 80 }), mtlsModeAt(snapshot, { port: 81 })],
      ['/a', 'STRICT', 'DISABLE'],
    );
    assert.equal(snapshot.programs[0].jwt.providers[0].issuer, issuer);
    assert.deepEqual(snapshot.programs[0].jwt, (await follow(t, folder).next()).programs[0].jwt);

    for (const length of [0, 2, bytecode.length - 1]) {
      writeFileSync(file, bytecode.subarray(0, length));
      const { code, message } = await nextError();
      assert.deepEqual([code, message.startsWith(file)], ['ERR_BYTECODE_INVALID', true]);
    }
    writeFileSync(file, compile(policy('ALLOW', '/b'), WORKLOAD));
    assert.equal(allowedBy(await next()), '/b');
    assert.match((await follow(t, [file, folder]).nextError()).message, /cannot be combined/);
  });

  test('warns of a compiled file that was made for another trust domain', async (t) => {
    const folder = scratchFolder({ 'a.mwb': compile(policy('DENY', '/a'), WORKLOAD) });
    const { next, warnings, context, subscription } = follow(t, join(folder, 'a.mwb'));
    await next();
    assert.deepEqual(warnings, []);
    context.workload = { ...WORKLOAD, trustDomain: 'corp.example' };
    subscription.workloadChanged();
    await next();
    assert.match(warnings.join(), /compiled for the trust domain cluster\.local.*--trust-domain corp\.example/);
  });

  test('delivers nothing for an earlier workload, even before its first policy', async (t) => {
    const text = `${policy('DENY', '/a')}---\n${policy('DENY', '/b').replace('shop', 'web')}`;
    const context = {
      warn() {},
      get workload() {
        // Changes once the first compile has its input.
        Object.defineProperty(context, 'workload', { value: { namespace: 'web' } });
        queueMicrotask(() => subscription.workloadChanged());
        return WORKLOAD;
      },
    };
    const { next, subscription } = watching(t, policyFiles(scratchFolder({ 'a.yaml': text })), context);
    assert.equal(allowedBy(await next()), '/a /c');
  });

  test('holds bytecode to its own limit on size, and text to the lower one', async (t) => {
    const faultAt = async (name, start, megabytes) => {
      const file = join(scratchFolder({ [name]: start }), name);
      truncateSync(file, megabytes * 2 ** 20);
      return follow(t, file).nextError();
    };
    const text = policy('ALLOW', '/a');
    const bytecode = compile(text, WORKLOAD);
    assert.match((await faultAt('a.yaml', text, 65)).message, /limit of 64 MB/);
    assert.match((await faultAt('a.mwb', bytecode, 257)).message, /limit of 256 MB/);
    // It is read whole, and only then refused for its padding.
    assert.equal((await faultAt('a.mwb', bytecode, 65)).code, 'ERR_BYTECODE_INVALID');
  });

  test('names a wrong path or option, and passes warnings on', async (t) => {
    for (const wrong of [[], [[]], [''], [7], ['a', { settle: 1 }]]) {
      assert.throws(() => policyFiles(...wrong), { code: 'ERR_OPTION_INVALID' });
    }
    assert.equal((await follow(t, join(scratchFolder(), 'polices')).nextError()).code, 'ERR_OPTION_INVALID');
    const { next, warnings } = follow(t, scratchFolder({ 'a.yaml': policy('DENY', '/a').replace('shop', 'web') }));
    await next();
    assert.match(warnings.join(), /EVERY CALL IS ALLOWED/);
  });
});

test('policyFiles compiles a large policy off the event loop', async (t) => {
  const paths = Array.from({ length: 10_000 }, (_, place) => `/p${place}`);
  const { next } = follow(t, scratchFolder({ 'a.yaml': policy('ALLOW', ...paths, '/b') }));
  const before = performance.eventLoopUtilization();
  const snapshot = await next();
  assert.ok(performance.eventLoopUtilization(before).utilization < 0.5);
  assert.equal(allowedBy(snapshot), '/b');
});
