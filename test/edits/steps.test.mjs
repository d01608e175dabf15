import assert from 'node:assert/strict';
import { appendFileSync, mkdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { Engine, policyFiles } from 'meshward';
import { askForCertificate, followPolicy } from '../control-plane/clients.mjs';
import { allowPaths, entry, platform, site, startPlane } from '../support/control-plane.mjs';
import { scratchFolder } from '../support/scratch.mjs';
import { eventually } from '../support/wait.mjs';
import { WORKLOAD } from '../support/ward.mjs';
import { watching } from '../support/watching.mjs';
import { ballast, policyText } from './random-edits.mjs';

const NEVER = 3_600_000;
const allow = (...rules) => policyText({ name: 'allow', action: 'ALLOW', rules: rules.map((each) => each.split(' ')) });
const deny = (...rules) => policyText({ name: 'deny', action: 'DENY', rules: rules.map((each) => each.split(' ')) });

function allowedBy({ programs: [{ bytecode }] }) {
  const engine = Engine.load(bytecode);
  return ['/a', '/b', '/c'].filter((path) => engine.check({ path }).allowed).join(' ');
}

function follow(t, files, options) {
  const folder = scratchFolder(files);
  const path = (name) => join(folder, name);
  const save = (name, text) => {
    writeFileSync(path('.draft'), text);
    renameSync(path('.draft'), path(name));
  };
  return { ...watching(t, policyFiles(folder, options), { workload: WORKLOAD, warn() {} }), path, save };
}

describe('a writer that pauses', { concurrency: true }, () => {
  const edited = deny('/c', '/a', '/b');
  const inHalves = (at) => (path) => {
    writeFileSync(path, edited.slice(0, at));
    return () => appendFileSync(path, edited.slice(at));
  };
  const steps = {
    'at a rule': inHalves(edited.lastIndexOf('  - to')),
    'inside a line': inHalves(-2),
    'with the file removed'(path) {
      rmSync(path);
      return () => writeFileSync(path, edited);
    },
    'half way through a rename'(path) {
      renameSync(path, `${path}.tmp`);
      return () => writeFileSync(path.replace('deny.yaml', 'new.yaml'), edited);
    },
  };
  for (const [name, start] of Object.entries(steps)) {
    test(name, async (t) => {
      const { next, path } = follow(t, { 'allow.yaml': allow('/*'), 'deny.yaml': deny('/a', '/b') });
      await next();
      const finish = start(path('deny.yaml'));
      await sleep(1500);
      finish();
      assert.equal(allowedBy(await next()), '');
    });
  }

  test('between removing one file and replacing the only other', async (t) => {
    const files = { 'a.yaml': `${allow('/*')}---\n${deny('/a')}`, 'b.yaml': '# nothing\n', 'c.yaml': ballast(1) };
    const { next, path, save } = follow(t, files, { holdMs: NEVER });
    await next();
    for (const name of ['b.yaml', 'c.yaml']) rmSync(path(name));
    await sleep(500);
    save('a.yaml', allow('/*'));
    await sleep(1500);
    save('d.yaml', `${deny('/a', '/b')}---\n${ballast(1)}`);
    assert.equal(allowedBy(await next()), '/c');
  });

  test('and starts again as soon as it has ended', async (t) => {
    const whole = deny('/a', '/b');
    const { next, path, updates, errors } = follow(t, { 'allow.yaml': allow('/*'), 'deny.yaml': whole });
    await next();
    const at = whole.lastIndexOf('  - to');
    for (let round = 0; round < 10; round++) {
      writeFileSync(path('deny.yaml'), whole.slice(0, at));
      await sleep(600);
      appendFileSync(path('deny.yaml'), whole.slice(at));
    }
    assert.deepEqual([...new Set(updates.map(allowedBy))], ['/c'], String(errors));
  });
});

describe('with no end to the hold', { concurrency: 3 }, () => {
  const options = { settleMs: 20, holdMs: NEVER };

  test('changes that only tighten apply, however they are written', async (t) => {
    const { next, path } = follow(t, { 'deny.yaml': deny('/x') }, options);
    await next();
    for (const [name, text, allowed] of [
      ['allow.yaml', allow('/*'), '/a /b /c'],
      ['allow.yaml', allow('/a /b /c'), '/a /b /c'],
      ['deny.yaml', deny('/x /a'), '/b /c'],
      ['allow.yaml', allow('/a /c'), '/c'],
      ['deny.yaml', deny('/c', '/x /a'), ''],
    ]) {
      writeFileSync(path(name), text);
      assert.equal(allowedBy(await next()), allowed);
    }
  });

  test('a rename over the only file applies', { skip: process.platform !== 'linux' && 'needs inotify' }, async (t) => {
    const { next, save } = follow(t, { 'all.yaml': deny('/a', '/b') }, options);
    await next();
    save('all.yaml', deny('/c'));
    assert.equal(allowedBy(await next()), '/a /b');
  });

  test('the swap of a link to the folder applies', async (t) => {
    const versions = [deny('/a'), deny('/b')].map((text) => scratchFolder({ 'a.yaml': allow('/*'), 'b.yaml': text }));
    const link = join(scratchFolder(), 'current');
    symlinkSync(versions[0], link);
    const { next } = watching(t, policyFiles(link, options), { workload: WORKLOAD, warn() {} });
    await next();
    symlinkSync(versions[1], `${link}.new`);
    renameSync(`${link}.new`, link);
    assert.equal(allowedBy(await next()), '/a /c');
  });
});

test('a deletion applies after the hold, while another file is copied over itself', async (t) => {
  const { next, path, errors } = follow(t, { 'allow.yaml': allow('/*'), 'deny.yaml': deny('/a') }, { holdMs: 1000 });
  await next();
  const timer = setInterval(() => writeFileSync(path('allow.yaml'), allow('/*')), 30);
  t.after(() => clearInterval(timer));
  const removedAt = performance.now();
  rmSync(path('deny.yaml'));
  assert.equal(allowedBy(await next()), '/a /b /c', String(errors));
  assert.ok(performance.now() - removedAt >= 1000);
});

test('a broken link is a fault, whatever its name, at the start and later', async (t) => {
  const folder = scratchFolder({ 'allow.yaml': allow('/*') });
  const target = join(scratchFolder(), 'shared');
  symlinkSync(target, join(folder, 'shared'));
  const { next, nextError, updates } = watching(t, policyFiles(folder, { pollMs: 50 }), {
    workload: WORKLOAD,
    warn() {},
  });
  assert.match((await nextError()).message, /shared: no such file .* links/);
  renameSync(scratchFolder({ 'deny.yaml': deny('/a') }), target);
  assert.equal(allowedBy(await next()), '/b /c');
  rmSync(target, { recursive: true });
  assert.equal((await nextError()).code, 'ERR_SOURCE_UNAVAILABLE');
  assert.equal(updates.length, 1);
});

for (const changes of [false, true]) {
  test(`a DENY applies while ${changes ? 'a comment changes' : 'a file is copied'} faster than it compiles`, async (t) => {
    const large = ballast(5000);
    const { next, path } = follow(t, { 'large.yaml': large });
    await next();
    const timer = setInterval(
      () => writeFileSync(path('large.yaml'), changes ? `${large}# ${Date.now()}\n` : large),
      50,
    );
    t.after(() => clearInterval(timer));
    writeFileSync(path('deny.yaml'), deny('/a'));
    await next((snapshot) => allowedBy(snapshot) === '/b /c');
  });
}

test('a DENY among 1,000 files applies on a busy event loop', async (t) => {
  const files = Array.from({ length: 1000 }, (_, at) => [`p${at}.yaml`, ballast(1, `p${at}`)]);
  const { next, path } = follow(t, Object.fromEntries(files));
  await next();
  const timer = setInterval(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 30), 1);
  t.after(() => clearInterval(timer));
  writeFileSync(path('deny.yaml'), deny('/a'));
  assert.equal(allowedBy(await next()), '/b /c');
});

describe('the control plane', { concurrency: true }, () => {
  test('gives no identity by an edited entry that is cut inside its selectors', async (t) => {
    const config = (comment) => `# ${comment}
issuers: [{issuer: "${platform.issuer}", audiences: [istio-ca], jwks: ${platform.jwks}}]
entries:
  - spiffeId: ${entry('shop', 'orders').spiffeId}
    selectors:
      iss: ${platform.issuer}
`;
    const at = site();
    writeFileSync(at.paths.config, `${config('old')}      sub: orders\n`);
    const plane = await startPlane(t, at);
    writeFileSync(at.paths.config, config('new'));
    await sleep(1500);
    appendFileSync(at.paths.config, '      sub: renamed\n');
    await plane.logged(/the config is in force/);
    await eventually(() => askForCertificate(plane.client('renamed')).catch(() => {}));
    assert.doesNotMatch(plane.lines.join(), /any subject/);
  });

  for (const order of [
    ['config', 'policies'],
    ['policies', 'config'],
  ]) {
    test(`takes a label and its selector together, with the ${order[0]} edited first`, async (t) => {
      const at = site({ policies: allowPaths('orders', '/a'), files: { 'policies/other.yaml': ballast(1) } });
      const plane = await startPlane(t, at);
      const { next } = followPolicy(t, plane.client('orders'));
      await next();
      const edits = {
        config: () => at.setConfig({ entries: [entry('shop', 'orders', { labels: { app: 'v2' } })] }),
        policies: () => at.setPolicies(allowPaths('v2', '/b')),
      };
      edits[order[0]]();
      await sleep(1500);
      edits[order[1]]();
      assert.equal(allowedBy(await next()), '/b');
    });
  }

  test('does not start on a broken link', async (t) => {
    const at = site();
    symlinkSync('gone', at.path('policies/shared'));
    await assert.rejects(startPlane(t, at), /shared: no such file/);
    mkdirSync(at.path('policies/gone'));
    await startPlane(t, at);
  });
});
