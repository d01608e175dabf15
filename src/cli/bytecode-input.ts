import { encodeBytecode } from '../bytecode/encode.js';
import { isBytecode, readAuthentication } from '../bytecode/program.js';
import { checkInputSize } from '../compile/input-size.js';
import { MeshwardError, printable } from '../errors.js';
import { type PolicyBytes, readPolicyBytes } from '../policy/files.js';
import { type Lowered, lowerTexts } from '../policy/lower.js';
import { decodeText, type PolicyText } from '../policy/text.js';
import { counted, Progress, warn } from './output.js';
import { policyOptions, type WorkloadFlags } from './workload-flags.js';

/** Text of this size takes about half a second to compile. */
const SLOW_BYTES = 1 << 20;

export function isCompiled({ file, bytes }: PolicyBytes): boolean {
  return isBytecode(bytes) || /\.mwb$/i.test(file);
}

/** The bytecode of one compiled file, or of policy files, which are compiled for it. */
export function bytecodeOf(
  paths: readonly string[],
  flags: WorkloadFlags,
): { bytecode: Uint8Array; compileMs?: number } {
  const files = readPolicyBytes(paths, checkInputSize);
  const compiled = files.find(isCompiled);
  if (!compiled) {
    const start = performance.now();
    return { bytecode: compileFiles(files, flags).bytecode, compileMs: performance.now() - start };
  }
  if (files.length > 1) refuseCompiled(compiled, 'it cannot be combined with other files');
  if (Object.values(policyOptions(flags)).some((value) => value !== undefined)) {
    refuseCompiled(compiled, 'its workload is fixed; leave the workload flags out');
  }
  return { bytecode: verified(compiled) };
}

/** Names the file if it is damaged. */
export function verified({ file, bytes }: PolicyBytes): Uint8Array {
  try {
    readAuthentication(bytes);
    return bytes;
  } catch (thrown) {
    if (!(thrown instanceof MeshwardError)) throw thrown;
    throw new MeshwardError(thrown.code, `${printable(file)}: ${thrown.message}`, { cause: thrown });
  }
}

export function compileFiles(files: readonly PolicyBytes[], flags: WorkloadFlags): Lowered & { bytecode: Uint8Array } {
  const progress = new Progress();
  const lowered = lowerTexts(sourceTexts(files, progress), policyOptions(flags), warn);
  const bytecode = encodeBytecode(lowered.ruleSet, lowered.authentication);
  progress.done();
  return { ...lowered, bytecode };
}

/** For the commands that need the policies as they were written. */
export function readSources(paths: readonly string[], progress: Progress): PolicyText[] {
  return sourceTexts(readPolicyBytes(paths, checkInputSize), progress);
}

function sourceTexts(files: readonly PolicyBytes[], progress: Progress): PolicyText[] {
  const compiled = files.find(isCompiled);
  if (compiled) refuseCompiled(compiled, 'give the policy files that it was made from');
  if (files.reduce((sum, { bytes }) => sum + bytes.length, 0) > SLOW_BYTES) {
    progress.show(`compiling ${counted(files.length, 'file')}`);
  }
  return files.map(({ file, bytes }) => ({ file, text: decodeText(bytes, file) }));
}

function refuseCompiled({ file }: PolicyBytes, advice: string): never {
  throw new MeshwardError('ERR_OPTION_INVALID', printable(`${file} is already compiled: ${advice}`));
}
