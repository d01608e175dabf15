import { readFile, stat } from 'node:fs/promises';
import { MeshwardError, messageOf, printable } from '../errors.js';

/** For certificates, keys, tokens and bundles, from a file or a server. */
export const MAX_INPUT_BYTES = 4 * 1024 * 1024;

export async function readSmallFile(path: string): Promise<Buffer> {
  try {
    const stats = await stat(path);
    if (!stats.isFile()) throw new Error('it is not a file');
    if (stats.size <= MAX_INPUT_BYTES) return await readFile(path);
  } catch (cause) {
    throw new MeshwardError('ERR_SOURCE_UNAVAILABLE', printable(`cannot read ${path}: ${messageOf(cause)}`), { cause });
  }
  throw new MeshwardError('ERR_LIMIT_EXCEEDED', `${printable(path)} is larger than ${MAX_INPUT_BYTES} bytes`);
}

/** Refuses an option that is not a path, such as the PEM text that `node:tls` would take. */
export function checkPath(value: unknown, option: string): void {
  if (typeof value !== 'string' || value === '' || value.includes('-----BEGIN')) {
    throw new MeshwardError('ERR_OPTION_INVALID', `${option} must be the path of a file`);
  }
}
