// Ways in which a folder of files gets from one content to another. Each stops where `pause` is awaited.
import { execFile, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { scratchFolder } from '../support/scratch.mjs';

const ENV = { PATH: process.env.PATH, GIT_CONFIG_NOSYSTEM: '1' };
const run = (program, args, cwd) => promisify(execFile)(program, args, { cwd, env: ENV });

export function isInstalled(program) {
  return spawnSync('sh', ['-c', `command -v ${program}`]).status === 0;
}

function fill(folder, texts) {
  fs.mkdirSync(folder, { recursive: true });
  for (const [name, text] of Object.entries(texts)) fs.writeFileSync(join(folder, name), text);
}

function relink(target, path) {
  fs.symlinkSync(target, `${path}_tmp`);
  fs.renameSync(`${path}_tmp`, path);
}

/** Two halves, parted at a document, at a rule, at any line or inside one. */
function cut(text, { pick }) {
  const places = [...text.matchAll(pick([/^---/gm, /^ {2}- /gm, /^/gm, /\B\w|(?<=\/\w)./g]))].map(({ index }) => index);
  const at = places.length > 0 ? pick(places) : 0;
  return [text.slice(0, at), text.slice(at)];
}

/** Writes or removes each file in turn, in any order. */
function fileByFile(write, pausesInside = false) {
  return async (edit) => {
    const { folder, before, after, choose, pause } = edit;
    for (const name of choose.shuffled(Object.keys({ ...before, ...after }))) {
      if (after[name]) await write(join(folder, name), after[name], edit);
      else fs.rmSync(join(folder, name), { force: true });
      if (!pausesInside || choose.below(4) === 0) await pause();
    }
  };
}

async function writeInHalves(path, text, { choose, pause }) {
  const [start, rest] = cut(text, choose);
  fs.writeFileSync(path, start);
  await pause();
  fs.appendFileSync(path, rest);
}

/** Feeds a program slowly, as a network or a template engine would. */
function throughPipe(script) {
  return async (path, text, { choose, pause }) => {
    const child = spawn('sh', ['-c', script, 'sh', path], { stdio: ['pipe', 'ignore', 'inherit'] });
    const ended = once(child, 'exit');
    const [start, rest] = cut(text, choose);
    child.stdin.write(start);
    await pause();
    child.stdin.end(rest);
    if ((await ended)[0] !== 0) throw new Error(`${script} failed`);
  };
}

/** `prepare` makes the folder, which by default holds `before` as plain files. `needs` is a program. */
export const WRITERS = {
  'a write in two parts': { write: fileByFile(writeInHalves, true) },
  'a shell redirect': { needs: 'sh', write: fileByFile(throughPipe('cat > "$1"'), true) },
  cp: { needs: 'cp', write: fileByFile(throughPipe('cat | cp /dev/stdin "$1"'), true) },
  'a rename for each file': {
    write: fileByFile((path, text) => {
      fs.writeFileSync(`${path}.tmp`, text);
      fs.renameSync(`${path}.tmp`, path);
    }),
  },
  "an editor's save by way of a backup": {
    write: fileByFile(async (path, text, { pause }) => {
      if (fs.existsSync(path)) {
        fs.renameSync(path, `${path}~`);
        await pause();
      }
      fs.writeFileSync(path, text);
    }, true),
  },
  vim: {
    needs: 'vim',
    write: fileByFile((path, text, { choose }) => {
      const settings = `set writebackup backupskip= backupcopy=${choose.pick(['yes', 'no'])}`;
      const commands = [settings, '%d', `r ${join(scratchFolder({ text }), 'text')}`, '1d', 'wq'];
      return run('vim', ['-Nes', '-u', 'NONE', '-i', 'NONE', ...commands.flatMap((each) => ['-c', each]), path]);
    }),
  },
  'git checkout': {
    needs: 'git',
    async prepare({ folder, before, after }) {
      const git = (...args) => run('git', ['-c', 'user.name=a', '-c', 'user.email=a@example.com', ...args], folder);
      fill(folder, { ...after, '.gitattributes': '*.yaml filter=slow\n' });
      await git('init', '-q');
      await git('add', '-A');
      await git('commit', '-qm', 'after');
      await git('tag', 'after');
      await git('rm', '-q', '*.yaml');
      fill(folder, before);
      await git('add', '-A');
      await git('commit', '-qm', 'before');
    },
    // Git removes a file before it runs the filter, as it does for one that Git LFS must fetch.
    write: ({ folder, pauseMs }) =>
      run('git', ['-c', `filter.slow.smudge=sleep ${pauseMs / 1000}; cat`, 'checkout', '-q', 'after'], folder),
  },
  "a ConfigMap's link swap": {
    prepare({ folder, before }) {
      fill(join(folder, '..1'), before);
      fs.symlinkSync('..1', join(folder, '..data'));
      for (const name of Object.keys(before)) fs.symlinkSync(join('..data', name), join(folder, name));
    },
    async write({ folder, before, after, pause }) {
      fill(join(folder, '..2'), after);
      relink('..2', join(folder, '..data'));
      await pause();
      for (const name of Object.keys(after)) if (!before[name]) fs.symlinkSync(`..data/${name}`, join(folder, name));
      for (const name of Object.keys(before)) if (!after[name]) fs.rmSync(join(folder, name));
      fs.rmSync(join(folder, '..1'), { recursive: true });
    },
  },
  'a folder that is emptied and refilled': {
    async write(edit) {
      for (const name of Object.keys(edit.before)) fs.rmSync(join(edit.folder, name));
      await fileByFile((path, text) => fs.writeFileSync(path, text))(edit);
    },
  },
  'a linked folder that is replaced': {
    prepare({ folder, before }) {
      fill(folder, { 'other.yaml': OTHER_NAMESPACE });
      fill(`${folder}-target`, before);
      fs.symlinkSync(`${folder}-target`, join(folder, 'linked'));
    },
    async write({ folder, after, pause }) {
      fs.renameSync(`${folder}-target`, `${folder}-old`);
      fill(`${folder}-new`, after);
      await pause();
      fs.renameSync(`${folder}-new`, `${folder}-target`);
    },
  },
};

const OTHER_NAMESPACE = `apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: {name: other, namespace: web}
spec: {}
`;

export async function prepare(writer, edit) {
  await (writer.prepare ? writer.prepare(edit) : fill(edit.folder, edit.before));
}
