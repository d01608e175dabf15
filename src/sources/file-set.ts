import { PolicyError } from '../errors.js';
import type { PolicyBytes } from '../policy/files.js';
import { decodeText, type PolicyText } from '../policy/text.js';

const BYTECODE_NAME = /\.mwb$/i;
/** A line with more than a comment or a mark between documents. */
const CONTENT = /^(?!(?:---|\.\.\.)?[^\S\r\n]*(?:#|$))/m;
const LINE_ENDS = [0x0a, 0x0d];

type Files = readonly PolicyBytes[];

/** Refuses a file that is valid YAML only because its writer stopped short: it would drop rules without a word. */
export function refuseCutFiles(files: Files, accepted: Files | undefined): void {
  const before = byName(accepted ?? []);
  for (const { file, bytes } of files) {
    const old = before.get(file);
    if (!old || isNamedAsBytecode(file) || Buffer.compare(old, bytes) === 0) continue;
    if (isBlank(bytes) && !isBlank(old))
      throw fileProblem(file, 'the file was emptied; to drop its policies, delete it');
    const cutsLine = ![bytes.at(-1), old[bytes.length]].some((byte) => !byte || LINE_ENDS.includes(byte));
    if (cutsLine && startsWith(old, bytes))
      throw fileProblem(file, 'the file is cut off inside a line; if it is whole, end it with a line break');
  }
}

export function isSame(files: Files, others: Files): boolean {
  return files.length === others.length && sizeOf(files) === sizeOf(others) && isPartOf(files, others);
}

/** Whether `part` holds nothing but some files of `whole`, or their starts. */
export function isPartOf(part: Files, whole: Files): boolean {
  const wholeFiles = byName(whole);
  return part.every(({ file, bytes }) => startsWith(wholeFiles.get(file), bytes));
}

/** Whether some file has gone, or holds only the start of what it held. */
export function isShortened(files: Files, accepted: Files): boolean {
  const now = byName(files);
  return shrunken(files, accepted).some(({ file, bytes }) => startsWith(bytes, now.get(file) ?? new Uint8Array()));
}

/** Those of the accepted files that have gone or become shorter. */
export function shrunken<File extends PolicyBytes>(files: Files, accepted: readonly File[]): File[] {
  const now = byName(files);
  return accepted.filter(({ file, bytes }) => (now.get(file)?.length ?? -1) < bytes.length);
}

function byName(files: Files): Map<string, Uint8Array> {
  return new Map(files.map(({ file, bytes }) => [file, bytes]));
}

function sizeOf(files: Files): number {
  return files.reduce((size, { bytes }) => size + bytes.length, 0);
}

function startsWith(whole: Uint8Array | undefined, start: Uint8Array): boolean {
  return whole !== undefined && Buffer.compare(whole.subarray(0, start.length), start) === 0;
}

export function textsOf(files: readonly PolicyBytes[]): PolicyText[] {
  return files.map(({ file, bytes }) => ({ file, text: decodeText(bytes, file) }));
}

export function isNamedAsBytecode(file: string): boolean {
  return BYTECODE_NAME.test(file);
}

/** Whether a file has no document. One that is not text is not blank, and is refused when it is read. */
export function isBlank(bytes: Uint8Array): boolean {
  try {
    return !CONTENT.test(decodeText(bytes, ''));
  } catch {
    return false;
  }
}

export function fileProblem(file: string, message: string): PolicyError {
  return new PolicyError([{ message, position: { file, line: 1, column: 1 } }]);
}
