import assert from 'node:assert/strict';
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { describe, test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { site, startPlane } from '../support/control-plane.mjs';
import { scratchFolder } from '../support/scratch.mjs';
import { eventually } from '../support/wait.mjs';
import { askForCertificate, followPolicy } from './clients.mjs';

const CLI = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));
const OWN_MOUNTS = ['unshare', '--map-root-user', '--mount'];
const canMount =
  spawnSync(OWN_MOUNTS[0], [...OWN_MOUNTS.slice(1), 'mount', '-t', 'tmpfs', 'x', scratchFolder()]).status === 0;
const skip = !canMount && 'needs a mount namespace of its own';

const SMALL_DISK = 'mount -t tmpfs -o size=64k,nr_inodes=16 x "$DISK" && cp -a "$STATE"/. "$DISK"';
const NO_BLOCKS = `${SMALL_DISK} && ! cat /dev/zero 2>/dev/null >"$DISK/filler"`;
const NO_INODES = `${SMALL_DISK} && ! touch $(seq -f "$DISK/filler%g" 20) 2>/dev/null`;
const READ_ONLY = 'mount -o remount,ro "$DISK"';

/** A site whose control plane has run once. */
async function usedSite(t) {
  const at = site();
  await (await startPlane(t, at)).close();
  return at;
}

/** Runs the command with a copy of the state on a disk that `setUp` makes. `seenDisk` leads to it from here. */
async function restart(t, at, setUp, { disk = scratchFolder(), wrapper = OWN_MOUNTS } = {}) {
  const env = { PATH: process.env.PATH, STATE: at.paths.state, DISK: disk, TMPDIR: disk };
  const flags = [
    '--config',
    at.paths.config,
    '--policies',
    at.paths.policies,
    '--state',
    disk,
    '--listen',
    '127.0.0.1:0',
  ];
  const command = [process.execPath, CLI, 'control-plane', ...flags];
  const [program, ...args] = [...wrapper, 'sh', '-c', `${setUp} && exec "$@"`, 'sh', ...command];
  const child = spawn(program, args, { env });
  const output = { stdout: '', stderr: '' };
  for (const name of Object.keys(output)) child[name].on('data', (chunk) => (output[name] += chunk));
  const ended = once(child, 'close');
  t.after(() => child.kill('SIGKILL'));
  await Promise.race([once(child.stdout, 'data'), ended]);
  const address = /^listening on (\S+)/.exec(output.stdout)?.[1];
  const stop = () => child.kill('SIGTERM') && ended.then(([code]) => code);
  return { address, output, stop, seenDisk: `/proc/${child.pid}/root${disk}` };
}

async function assertServes(t, at, { address, output }) {
  assert.ok(address, output.stderr);
  assert.equal((await askForCertificate(at.client(address, 'orders'))).roots, readFileSync(at.roots, 'utf8'));
  await followPolicy(t, at.client(address, 'orders')).next();
}

describe('the control plane restarts and serves', { concurrency: 2 }, () => {
  test('where no file can grow', { skip: process.platform === 'win32' && 'needs ulimit' }, async (t) => {
    const at = await usedSite(t);
    await assertServes(t, at, await restart(t, at, 'ulimit -f 0', { disk: at.paths.state, wrapper: [] }));
  });

  const disks = {
    'on a disk with no free block': NO_BLOCKS,
    'on a disk with no free inode': NO_INODES,
    'on a read-only disk': `${SMALL_DISK} && ${READ_ONLY}`,
    'on a read-only disk, where the state has lost its mode': `${SMALL_DISK} && chmod 644 "$DISK"/* && ${READ_ONLY}`,
    'on a read-only disk without the public copy of the roots': `${SMALL_DISK} && rm "$DISK"/*.pem && ${READ_ONLY}`,
  };
  for (const [name, setUp] of Object.entries(disks)) {
    test(name, { skip }, async (t) => {
      const at = await usedSite(t);
      // Too long a path for a socket.
      const disk = `${scratchFolder({ [`${'x'.repeat(90)}/.keep`]: '' })}/${'x'.repeat(90)}`;
      const plane = await restart(t, at, setUp, { disk });
      await assertServes(t, at, plane);
      assert.equal(await plane.stop(), 0);
    });
  }
});

test('on a full disk a second process is refused, and so is a rotation until there is room', { skip }, async (t) => {
  const at = await usedSite(t);
  const disk = scratchFolder();
  const plane = await restart(t, at, NO_INODES, { disk });
  await assertServes(t, at, plane);
  const second = await restart(t, at, NO_INODES, { disk });
  assert.match(second.output.stderr, /another control plane is using/);

  at.setConfig({ ca: { rootGeneration: 2 } });
  await eventually(() => /config edit is refused: cannot write .*no space/.test(plane.output.stderr));
  await assertServes(t, at, plane);
  spawnSync('sh', ['-c', 'rm "$1"/filler*', 'sh', plane.seenDisk]);
  const roots = () => readFileSync(`${plane.seenDisk}/root-cert.pem`, 'utf8').match(/BEGIN/g).length;
  await eventually(() => roots() === 2);
});

test('state that another process wrote meanwhile is not overwritten', { skip }, async (t) => {
  const [at, other] = [await usedSite(t), await usedSite(t)];
  const plane = await restart(t, at, NO_INODES);
  await assertServes(t, at, plane);
  const theirs = readFileSync(other.path('state/state.json'), 'utf8');
  writeFileSync(`${plane.seenDisk}/state.json`, theirs);
  spawnSync('sh', ['-c', 'rm "$1"/filler*', 'sh', plane.seenDisk]);
  at.setConfig({ ca: { rootGeneration: 2 } });
  await eventually(() => /changed by another process/.test(plane.output.stderr));
  assert.equal(readFileSync(`${plane.seenDisk}/state.json`, 'utf8'), theirs);
});
