import { encodeBytecode } from '../bytecode/encode.js';
import { isBytecode, readAuthentication } from '../bytecode/program.js';
import { MeshwardError, printable } from '../errors.js';
import type { PolicyBytes } from '../policy/files.js';
import { lowerTexts } from '../policy/lower.js';
import { DEFAULT_TRUST_DOMAIN, type PolicyOptions } from '../policy/options.js';
import type { Warn } from '../policy/problems.js';
import { type AccessChange, type AccessOutline, compareAccess, outlineOf } from './access-change.js';
import { buildSnapshot } from './build-snapshot.js';
import { fileProblem, isBlank, isNamedAsBytecode, refuseCutFiles, textsOf } from './file-set.js';
import type { Job } from './job.js';
import type { SecuritySnapshot } from './snapshot.js';

export interface FilesInput {
  /** Where the files were looked for. */
  readonly paths: readonly string[];
  readonly files: readonly PolicyBytes[];
  readonly options: PolicyOptions;
  /** What they would replace. */
  readonly inForce?:
    | { readonly files: readonly PolicyBytes[]; readonly outline: AccessOutline | undefined }
    | undefined;
}

export interface FilesOutput {
  readonly snapshot: SecuritySnapshot;
  readonly outline: AccessOutline | undefined;
  readonly change: AccessChange;
}

/** Compiles policy files unless they are compiled already, and compares them with those in force. */
export const job: Job<FilesInput, FilesOutput> = {
  file: __filename,
  run({ paths, files, options, inForce }, warn) {
    refuseCutFiles(files, inForce?.files);
    const compiled = files.find(({ file, bytes }) => isNamedAsBytecode(file) || isBytecode(bytes));
    if (compiled) {
      if (files.length > 1) throw fileProblem(compiled.file, 'compiled policy cannot be combined with other files');
      return { snapshot: snapshotOfCompiled(compiled, options, warn), outline: undefined, change: 'widens' };
    }
    if (files.every(({ bytes }) => isBlank(bytes))) {
      const found = files.length === 0 ? 'there is no .yaml, .yml or .json file here' : 'the file is empty';
      const advice = 'to allow every call, write a policy with "rules: [{}]"';
      throw fileProblem(files[0]?.file ?? paths.join(', '), `${found}; ${advice}`);
    }
    for (const { file } of files.filter(({ bytes }) => bytes.length === 0)) warn({ message: `${file} is empty` });
    const lowered = lowerTexts(textsOf(files), options, warn);
    const snapshot = buildSnapshot(encodeBytecode(lowered.ruleSet), lowered.authentication);
    const outline = outlineOf(lowered);
    return { snapshot, outline, change: compareAccess(inForce?.outline, outline) };
  },
};

function snapshotOfCompiled(
  { file, bytes }: PolicyBytes,
  { trustDomain }: PolicyOptions,
  warn: Warn,
): SecuritySnapshot {
  try {
    const authentication = readAuthentication(bytes);
    const compiledFor = authentication?.trustDomains ?? [DEFAULT_TRUST_DOMAIN];
    if (trustDomain && !compiledFor.includes(trustDomain)) {
      const problem = `${file} was compiled for the trust domain ${compiledFor[0]}, and this workload is in ${trustDomain}`;
      const advice = `compile it with --trust-domain ${trustDomain}`;
      warn({
        message: `${problem}, so its principals, those of DENY rules too, may miss this mesh's peers; ${advice}`,
      });
    }
    return buildSnapshot(bytes, authentication);
  } catch (error) {
    throw error instanceof MeshwardError
      ? new MeshwardError(error.code, `${printable(file)}: ${error.message}`)
      : error;
  }
}
