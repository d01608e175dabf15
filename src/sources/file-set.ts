import { checkInputSize } from '../compile/input-size.js';
import { PolicyError } from '../errors.js';
import { type PolicyBytes, readPolicyBytes } from '../policy/files.js';
import { decodeText, type PolicyText } from '../policy/text.js';

const BYTECODE_NAME = /\.mwb$/i;
/** A line with more than a comment or a mark between documents. */
const CONTENT = /^(?!(?:---|\.\.\.)?[^\S\r\n]*(?:#|$))/m;
const LINE_ENDS = [0x0a, 0x0d];

/** The policy files at one moment, and how they compare with the last that were accepted. */
export interface FileSet {
  readonly files: readonly PolicyBytes[];
  readonly isUnchanged: boolean;
  /** Some file holds only the start of what it held. Its writer may have paused. */
  readonly isShortened: boolean;
}

/** Refuses a file that is valid YAML only because its writer stopped short: it would drop rules without a word. */
export function readFileSet(paths: readonly string[], accepted: readonly PolicyBytes[] | undefined): FileSet {
  const files = readPolicyBytes(paths, checkInputSize);
  const before = new Map(accepted?.map(({ file, bytes }) => [file, bytes]));
  let isUnchanged = files.length === accepted?.length;
  let isShortened = false;
  for (const { file, bytes } of files) {
    const old = before.get(file);
    if (old && Buffer.compare(old, bytes) === 0) continue;
    isUnchanged = false;
    if (!old || isNamedAsBytecode(file)) continue;
    if (isBlank(bytes) && !isBlank(old))
      throw fileProblem(file, 'the file was emptied; to drop its policies, delete it');
    if (Buffer.compare(old.subarray(0, bytes.length), bytes) !== 0) continue;
    isShortened = true;
    const cutsLine = ![bytes.at(-1), old[bytes.length]].some((byte) => !byte || LINE_ENDS.includes(byte));
    if (cutsLine)
      throw fileProblem(file, 'the file is cut off inside a line; if it is whole, end it with a line break');
  }
  return { files, isUnchanged, isShortened };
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
