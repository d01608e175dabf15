import { execFile, execFileSync } from 'node:child_process';
import { cpSync, existsSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { CHECKOUT } from '../support/manual.mjs';
import { scratchFolder } from '../support/scratch.mjs';

/** `npm run` leaves variables that would tie a child npm to this checkout. Those that configure it stay. */
const env = Object.fromEntries(
  Object.entries(process.env).filter(
    ([name]) => !/^(npm_(package|lifecycle|config_local_prefix)|NODE_(PATH|TEST))/.test(name),
  ),
);

/** Gives standard output. A failure shows all that the program printed. */
export async function run(cwd, program, ...args) {
  try {
    return (await promisify(execFile)(program, args, { cwd, env, maxBuffer: 1 << 26 })).stdout;
  } catch (cause) {
    throw new Error(`${cause.message}\n${cause.stdout}`);
  }
}

/** A program among our development tools. */
export const tool = (name) => join(CHECKOUT, 'node_modules/.bin', name);

export async function pack() {
  const folder = scratchFolder();
  const [{ filename, files }] = Object.values(
    JSON.parse(await run(CHECKOUT, 'npm', 'pack', '--json', '--pack-destination', folder)),
  );
  return { tarball: join(folder, filename), files: files.map(({ path }) => path) };
}

/** A repository of the working tree as it is now: sources only, with nothing built. */
export async function gitUrl() {
  const folder = scratchFolder();
  const listed = execFileSync('git', ['ls-files', '-z', '--cached', '--others', '--exclude-standard'], {
    cwd: CHECKOUT,
  });
  for (const file of String(listed).split('\0').filter(Boolean)) {
    if (existsSync(join(CHECKOUT, file))) cpSync(join(CHECKOUT, file), join(folder, file));
  }
  const settings = ['user.name=test', 'user.email=test@example.com', 'commit.gpgsign=false'].flatMap((one) => [
    '-c',
    one,
  ]);
  for (const args of [['init'], ['add', '.'], ['commit', '-m', 'Snapshot']])
    await run(folder, 'git', ...settings, ...args);
  return `git+${pathToFileURL(folder)}`;
}
