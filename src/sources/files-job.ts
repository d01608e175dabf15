import { encodeBytecode } from '../bytecode/encode.js';
import { isBytecode, readAuthentication } from '../bytecode/program.js';
import { MeshwardError, printable } from '../errors.js';
import type { PolicyBytes } from '../policy/files.js';
import { lowerTexts } from '../policy/lower.js';
import type { PolicyOptions } from '../policy/options.js';
import { buildSnapshot } from './build-snapshot.js';
import { type FileSet, fileProblem, isBlank, isNamedAsBytecode, readFileSet, textsOf } from './file-set.js';
import type { Job } from './job.js';
import type { SecuritySnapshot } from './snapshot.js';

export interface FilesInput {
  readonly paths: readonly string[];
  /** Compiled in place of what is on disk. */
  readonly given?: readonly PolicyBytes[] | undefined;
  readonly accepted: readonly PolicyBytes[] | undefined;
  readonly options: PolicyOptions;
}

export interface FilesOutput extends FileSet {
  readonly snapshot: SecuritySnapshot;
}

/** Reads policy files, and compiles them unless they are compiled already. */
export const job: Job<FilesInput, FilesOutput> = {
  file: __filename,
  run({ paths, given, accepted, options }, warn) {
    const set = given ? { files: given, isUnchanged: false, isShortened: false } : readFileSet(paths, accepted);
    const { files } = set;
    const compiled = files.find(({ file, bytes }) => isNamedAsBytecode(file) || isBytecode(bytes));
    if (compiled) {
      if (files.length > 1) throw fileProblem(compiled.file, 'compiled policy cannot be combined with other files');
      return { ...set, snapshot: snapshotOfCompiled(compiled) };
    }
    if (files.every(({ bytes }) => isBlank(bytes))) {
      const found = files.length === 0 ? 'there is no .yaml, .yml or .json file here' : 'the file is empty';
      const advice = 'to allow every call, write a policy with "rules: [{}]"';
      throw fileProblem(files[0]?.file ?? paths.join(', '), `${found}; ${advice}`);
    }
    for (const { file } of files.filter(({ bytes }) => bytes.length === 0)) warn({ message: `${file} is empty` });
    const { ruleSet, authentication } = lowerTexts(textsOf(files), options, warn);
    return { ...set, snapshot: buildSnapshot(encodeBytecode(ruleSet), authentication) };
  },
};

function snapshotOfCompiled({ file, bytes }: PolicyBytes): SecuritySnapshot {
  try {
    return buildSnapshot(bytes, readAuthentication(bytes));
  } catch (error) {
    throw error instanceof MeshwardError
      ? new MeshwardError(error.code, `${printable(file)}: ${error.message}`)
      : error;
  }
}
