import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { watchFiles } from '#dist/watch/files';
import { scratchFolder } from '../support/scratch.mjs';
import { eventually } from '../support/wait.mjs';
import { fileOf, watching } from '../support/watching.mjs';

const NEVER = 3_600_000;

function watched(t, path, options = {}) {
  const settings = { paths: [path], read: () => fs.readFileSync(path, 'utf8'), settleMs: 10, ...options };
  return watching(t, { description: path, watch: (subscriber) => watchFiles(settings, subscriber) });
}

/** Each puts this text at `folder/file`. */
const WAYS_TO_SAVE = {
  'writing in place': (folder, text) => fs.writeFileSync(join(folder, 'file'), text),
  'a rename over it'(folder, text) {
    fs.writeFileSync(join(folder, 'new'), text);
    fs.renameSync(join(folder, 'new'), join(folder, 'file'));
  },
  'a rename away and a new file'(folder, text) {
    if (text !== '0') fs.renameSync(join(folder, 'file'), join(folder, 'file~'));
    fs.writeFileSync(join(folder, 'file'), text);
  },
  'a copy that keeps size and time'(folder, text) {
    fs.writeFileSync(join(folder, 'file'), text);
    fs.utimesSync(join(folder, 'file'), 1000, 1000);
  },
  "Kubernetes's symlink swap"(folder, text) {
    fs.mkdirSync(join(folder, `..${text}`));
    fs.writeFileSync(join(folder, `..${text}`, 'file'), text);
    fs.symlinkSync(`..${text}`, join(folder, '..data_tmp'));
    fs.renameSync(join(folder, '..data_tmp'), join(folder, '..data'));
    if (text === '0') fs.symlinkSync('..data/file', join(folder, 'file'));
    else fs.rmSync(join(folder, `..${text - 1}`), { recursive: true });
  },
  'a new folder of the same name'(folder, text) {
    fs.rmSync(folder, { recursive: true });
    fs.mkdirSync(folder);
    fs.writeFileSync(join(folder, 'file'), text);
  },
};

describe('a change is seen without polling', { concurrency: true }, () => {
  for (const [name, save] of Object.entries(WAYS_TO_SAVE)) {
    test(name, async (t) => {
      const folder = scratchFolder();
      const seen = watched(t, join(folder, 'file'), { pollMs: NEVER });
      for (const text of ['0', '1', '2', '3']) {
        save(folder, text);
        assert.equal(await seen.next(), text);
      }
      assert.deepEqual(seen.errors, []);
    });
  }
});

test('a file whose folder comes later is found by polling, and its absence is reported once', async (t) => {
  const folder = join(scratchFolder(), 'a', 'b');
  const seen = watched(t, join(folder, 'file'), { pollMs: 5 });
  assert.equal((await seen.nextError()).code, 'ENOENT');
  await sleep(200);
  fs.mkdirSync(folder, { recursive: true });
  fs.writeFileSync(join(folder, 'file'), 'here');
  assert.equal(await seen.next(), 'here');
  assert.equal(seen.errors.length, 1);
});

test('what was read while the file changed is dropped', async (t) => {
  const path = fileOf('half');
  const read = () => {
    const text = fs.readFileSync(path, 'utf8');
    if (text === 'half') fs.appendFileSync(path, ' and half');
    return text;
  };
  assert.equal(await watched(t, path, { read }).next(), 'half and half');
});

test('a read that failed for a cause outside the file is tried again', async (t) => {
  let reads = 0;
  const read = async () => (reads++ === 0 ? Promise.reject(new Error('too many open files')) : 'fine');
  const seen = watched(t, fileOf(''), { read, pollMs: 5 });
  assert.equal(await seen.next(), 'fine');
  assert.equal(seen.errors.length, 1);
});

test('in a folder, files at any depth count, but not hidden or excluded ones, nor a loop of links', async (t) => {
  const folder = scratchFolder({ 'a/one.yaml': '' });
  fs.symlinkSync(folder, join(folder, 'a', 'loop'));
  let reads = 0;
  const seen = watched(t, folder, { read: () => ++reads, includes: (name) => name.endsWith('.yaml') });
  await seen.next();
  fs.writeFileSync(join(folder, '.one.yaml'), '');
  fs.writeFileSync(join(folder, 'log.txt'), '');
  await sleep(200);
  assert.equal(reads, 1);
  fs.rmSync(join(folder, 'a', 'one.yaml'));
  assert.equal(await seen.next(), 2);
});

test('a read that ends after close() reaches nobody', async (t) => {
  let finish;
  const seen = watched(t, fileOf(''), { read: () => new Promise((resolve) => (finish = resolve)) });
  await eventually(() => finish);
  const closing = seen.subscription.close();
  finish('late');
  await closing;
  assert.deepEqual([seen.updates, seen.errors], [[], []]);
});

test('a file that never comes to rest is a fault, until it does', async (t) => {
  const path = fileOf('');
  let isRestless = true;
  const read = () => (isRestless ? fs.appendFileSync(path, '.') : 'at rest');
  const seen = { errors: [], recovered: () => seen.errors.pop(), update() {}, error: (e) => seen.errors.push(e) };
  const subscription = watchFiles({ paths: [path], read }, seen);
  t.after(() => subscription.close());
  assert.match((await eventually(() => seen.errors[0])).message, /kept changing for \d+ s/);
  isRestless = false;
  await eventually(() => seen.errors.length === 0);
});
