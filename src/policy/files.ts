import {
  closeSync,
  fstatSync,
  lstatSync,
  openSync,
  readdirSync,
  readlinkSync,
  readSync,
  realpathSync,
  type Stats,
  statSync,
} from 'node:fs';
import { join } from 'node:path';
import { getSystemErrorMap } from 'node:util';
import { MeshwardError, messageOf, printable } from '../errors.js';
import { checkTextSize } from './limits.js';
import { decodeText, type PolicyText } from './text.js';

export const STANDARD_INPUT = '-';

export const POLICY_FILE_NAME = /\.(ya?ml|json)$/i;
const CHUNK_BYTES = 1 << 16;

/** A file as it is stored. */
export interface PolicyBytes {
  readonly file: string;
  readonly bytes: Uint8Array;
}

/** Throws when `bytes`, the size of all the input so far, is too much. `start` is the first of the file's bytes. */
export type SizeCheck = (bytes: number, file: string, start: Uint8Array) => void;

/** Reads files, folders and `-` as text. */
export function readPolicyFiles(paths: readonly string[]): PolicyText[] {
  return readPolicyBytes(paths).map(({ file, bytes }) => ({ file, text: decodeText(bytes, file) }));
}

/** Reads files, folders and `-`, up to the limit on their total size. */
export function readPolicyBytes(paths: readonly string[], checkSize: SizeCheck = checkTextSize): PolicyBytes[] {
  let total = 0;
  return listPolicyFiles(paths).map((path) => {
    const input = readOneFile(path, checkSize, total);
    total += input.bytes.length;
    return input;
  });
}

/** Reads a file or `-`. `alreadyRead` counts towards the limit on size. */
export function readOneFile(path: string, checkSize: SizeCheck = checkTextSize, alreadyRead = 0): PolicyBytes {
  const file = nameOfInput(path);
  return { file, bytes: withFile(file, () => readBounded(path, checkSize, alreadyRead)) };
}

export function nameOfInput(path: string): string {
  return path === STANDARD_INPUT ? '<stdin>' : path;
}

/**
 * Replaces each folder by the `.yaml`, `.yml` and `.json` files under it, in name order. Names that start with a dot
 * are left out: they are editors' files, and the inner folders of a Kubernetes volume. A file reached twice counts once.
 */
export function listPolicyFiles(paths: readonly string[]): string[] {
  const seen = new Set<string>();
  const files: string[] = [];
  const visit = (path: string, named: boolean): void => {
    const stats = withFile(path, () => statThroughLink(path, named || POLICY_FILE_NAME.test(path)));
    if (!stats || !(named || stats.isDirectory() || POLICY_FILE_NAME.test(path))) return;
    // A pipe, such as a shell's <(...), has no real path.
    const identity = stats.isFile() || stats.isDirectory() ? withFile(path, () => realpathSync(path)) : path;
    if (seen.has(identity)) return;
    seen.add(identity);
    if (stats.isDirectory()) {
      const names = withFile(path, () => readdirSync(path)).filter((name) => !name.startsWith('.'));
      for (const name of names.sort()) visit(join(path, name), false);
    } else if (named || stats.isFile()) {
      files.push(path);
    } else {
      throw new MeshwardError('ERR_SOURCE_UNAVAILABLE', printable(`cannot read ${path}: it is not a regular file`));
    }
  };
  for (const path of new Set(paths)) {
    if (path === STANDARD_INPUT) files.push(path);
    else visit(path, true);
  }
  return files;
}

/** A broken link is an error whatever its name, since it may stand for a folder of policies. */
function statThroughLink(path: string, mustExist: boolean): Stats | undefined {
  const stats = statSync(path, { throwIfNoEntry: false });
  if (stats) return stats;
  if (lstatSync(path, { throwIfNoEntry: mustExist })?.isSymbolicLink()) {
    throw new Error(`no such file or folder as ${readlinkSync(path)}, to which it links; mend the link or remove it`);
  }
  return statSync(path, { throwIfNoEntry: mustExist });
}

/** Runs a file operation, and words its failure for people. */
export function withFile<T>(file: string, operation: () => T, verb = 'read'): T {
  try {
    return operation();
  } catch (thrown) {
    throw fileError(file, thrown, verb);
  }
}

export function fileError(file: string, cause: unknown, verb = 'read'): MeshwardError {
  if (cause instanceof MeshwardError) return cause;
  const { errno } = cause as NodeJS.ErrnoException;
  const reason = (errno && getSystemErrorMap().get(errno)?.[1]) || messageOf(cause);
  return new MeshwardError('ERR_SOURCE_UNAVAILABLE', printable(`cannot ${verb} ${file}: ${reason}`), { cause });
}

function readBounded(path: string, checkSize: SizeCheck, alreadyRead: number): Uint8Array {
  const descriptor = path === STANDARD_INPUT ? 0 : openSync(path, 'r');
  try {
    const expected = alreadyRead + fstatSync(descriptor).size;
    const buffer = Buffer.allocUnsafe(CHUNK_BYTES);
    const chunks: Buffer[] = [];
    let total = alreadyRead;
    for (let count = readSome(descriptor, buffer); count > 0; count = readSome(descriptor, buffer)) {
      total += count;
      const chunk = Buffer.from(buffer.subarray(0, count));
      chunks.push(chunk);
      checkSize(Math.max(total, expected), nameOfInput(path), chunks[0] ?? chunk);
    }
    return Buffer.concat(chunks);
  } finally {
    if (path !== STANDARD_INPUT) closeSync(descriptor);
  }
}

function readSome(descriptor: number, buffer: Buffer): number {
  for (;;) {
    try {
      return readSync(descriptor, buffer);
    } catch (thrown) {
      const { code } = thrown as NodeJS.ErrnoException;
      // Windows ends a pipe with an error.
      if (code === 'EOF') return 0;
      if (code !== 'EAGAIN') throw thrown;
      // Standard input can be non-blocking, with its writer still at work.
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5);
    }
  }
}
