import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { buffer, text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';

const MAIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));

export function startMeshward(args, options) {
  return spawn(process.execPath, [MAIN, ...args], options);
}

/** Runs the command line to its end. `bytes` is standard output, undecoded. */
export async function meshward(args, { input, ...options } = {}) {
  const child = startMeshward(args, options);
  // A command that refuses its arguments never reads its input.
  child.stdin.on('error', () => {}).end(input);
  const [bytes, stderr, [status]] = await Promise.all([buffer(child.stdout), text(child.stderr), once(child, 'close')]);
  return { status, stdout: bytes.toString(), stderr, bytes };
}
