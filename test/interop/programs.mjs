import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';

/** Where peers are installed. Git ignores it. */
export const PEERS_FOLDER = fileURLToPath(new URL('../../build/peers/', import.meta.url));

/** A peer cannot be had here. Its tests are skipped, except in CI, where this is a failure. */
export class MissingPeer extends Error {}

/** Runs a program to its end and gives what it printed. */
export function run(program, args, options) {
  return execFileSync(program, args, { encoding: 'utf8', stdio: ['ignore', 'pipe', 'inherit'], ...options });
}

/** As `run`, for a step whose failure means that the peer is missing. */
export function install(program, args, options) {
  try {
    return run(program, args, options);
  } catch (cause) {
    const problem = cause.code === 'ENOENT' ? `${program} is not on the PATH` : `${program} ${args.join(' ')} failed`;
    throw new MissingPeer(problem, { cause });
  }
}
