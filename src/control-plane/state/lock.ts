import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import {
  closeSync,
  existsSync,
  mkdtempSync,
  openSync,
  readdirSync,
  realpathSync,
  renameSync,
  rmSync,
  symlinkSync,
} from 'node:fs';
import { connect, createServer, type Server } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { MeshwardError, printable } from '../../errors.js';

const LOCK_NAME = /^lock-[0-9a-f]{12}(\.new)?$/;
/** A socket's whole path must fit in 104 bytes on macOS. */
const MAX_FOLDER_BYTES = 80;
/** Processes that start together see each other and all step back, so each tries again after a random wait. */
const TRIES = 5;

export type Unlock = () => void;

/**
 * Claims a folder by listening on a socket in it. The kernel stops answering there the moment that the process dies,
 * so no lock goes stale, and it works between containers that share the folder but not their process IDs.
 */
export async function lockFolder(folder: string): Promise<Unlock> {
  const real = realpathSync(folder);
  for (let tries = 1; tries <= TRIES; tries++) {
    const unlock = await (process.platform === 'win32'
      ? claimName('\\\\.\\pipe\\', real.toLowerCase())
      : withShortPath(real, claim));
    if (unlock) return unlock;
    await sleep(20 + Math.random() * 80);
  }
  throw inUse(folder);
}

/**
 * For a folder that has no room for a lock, or is read-only. It refuses one that is in use, but keeps out only other
 * readers, and those only on Linux. So it gives no right to write.
 */
export async function lockForReading(folder: string): Promise<Unlock> {
  const real = realpathSync(folder);
  const names = readdirSync(real).filter((name) => LOCK_NAME.test(name));
  const alive = await withShortPath(real, (_, path) => Promise.all(names.map((name) => isAlive(join(path, name)))));
  const unlock = !alive.includes(true) && (process.platform === 'linux' ? await claimName('\0', real) : () => {});
  if (!unlock) throw inUse(folder);
  return unlock;
}

function inUse(folder: string): MeshwardError {
  return new MeshwardError('ERR_STATE_LOCKED', printable(`another control plane is using the state in ${folder}`));
}

/** Each contender shows its own socket before it looks for others, so two can never both find none. */
async function claim(folder: string, shortPath: string): Promise<Unlock | undefined> {
  const name = `lock-${randomBytes(6).toString('hex')}`;
  // It gets its real name only once it answers, or it could be swept away as dead.
  const server = await listen(join(shortPath, `${name}.new`));
  const unlock = (): void => {
    sweep(join(folder, name));
    server.close();
  };
  try {
    renameSync(join(folder, `${name}.new`), join(folder, name));
    for (const other of readdirSync(folder).filter((other) => LOCK_NAME.test(other) && other !== name)) {
      if (await isAlive(join(shortPath, other))) return void unlock();
      sweep(join(folder, other));
    }
    return unlock;
  } catch (error) {
    unlock();
    if ((error as NodeJS.ErrnoException).code === 'ENOENT') return undefined;
    throw error;
  }
}

/** A dead socket that cannot be removed locks nothing. */
function sweep(path: string): void {
  try {
    rmSync(path, { force: true });
  } catch {}
}

/** Windows's pipes and Linux's abstract sockets are outside the file system, and one process can have each name. */
async function claimName(prefix: string, folder: string): Promise<Unlock | undefined> {
  const name = `${prefix}meshward-${createHash('sha256').update(folder).digest('hex')}`;
  const server = await listen(name).catch(() => undefined);
  return server && (() => void server.close());
}

async function listen(path: string): Promise<Server> {
  const server = createServer((socket) => socket.destroy()).listen(path);
  await once(server, 'listening');
  return server.unref();
}

/** Any doubt counts as alive. */
async function isAlive(path: string): Promise<boolean> {
  const socket = connect(path);
  try {
    await once(socket, 'connect');
    return true;
  } catch (error) {
    return !['ECONNREFUSED', 'ENOENT'].includes((error as NodeJS.ErrnoException).code ?? '');
  } finally {
    socket.destroy();
  }
}

async function withShortPath<T>(folder: string, use: (folder: string, shortPath: string) => Promise<T>): Promise<T> {
  if (Buffer.byteLength(folder) <= MAX_FOLDER_BYTES) return use(folder, folder);
  if (existsSync('/proc/self/fd')) {
    // Unlike a link, this takes no room on any disk.
    const descriptor = openSync(folder, 'r');
    return use(folder, `/proc/self/fd/${descriptor}`).finally(() => closeSync(descriptor));
  }
  const scratch = mkdtempSync(join(tmpdir(), 'mw-'));
  try {
    symlinkSync(folder, join(scratch, 's'));
    return await use(folder, join(scratch, 's'));
  } finally {
    rmSync(scratch, { recursive: true, force: true });
  }
}
