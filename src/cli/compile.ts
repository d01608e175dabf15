import { statSync } from 'node:fs';
import type { Command } from 'commander';
import { MeshwardError, printable } from '../errors.js';
import { POLICY_FILE_NAME, type PolicyBytes, readPolicyBytes, withFile } from '../policy/files.js';
import { describeWorkload } from '../policy/istio/workload.js';
import { withExample } from './command.js';
import { counted, tell } from './output.js';
import { addWorkloadFlags, type WorkloadFlags } from './workload-flags.js';
import { replaceFile, STANDARD_OUTPUT } from './write-file.js';

export function register(program: Command): void {
  const command = program
    .command('compile')
    .description("Compile one workload's policies to bytecode.")
    .argument('<policy...>', 'YAML or JSON files, folders of them, or - for standard input')
    .requiredOption('-o, --output <file>', 'the .mwb file to write, or - for standard output');
  withExample(
    addWorkloadFlags(command),
    'meshward compile policies/ -o orders.mwb --namespace shop --label app=orders',
    'helm template ./chart | meshward compile - -o orders.mwb',
  ).action(run);
}

async function run(paths: string[], flags: WorkloadFlags & { readonly output: string }): Promise<void> {
  const { compileFiles } = await import('./bytecode-input.js');
  const { output } = flags;
  const files = readPolicyBytes(paths);
  checkOutput(output, files);
  const { bytecode, ruleSet, workload } = compileFiles(files, flags);
  if (output === STANDARD_OUTPUT) process.stdout.write(bytecode);
  else replaceFile(output, bytecode);

  const rules = counted(
    ruleSet.stages.reduce((sum, stage) => sum + stage.rules.length, 0),
    'rule',
  );
  const target = output === STANDARD_OUTPUT ? 'standard output' : output;
  const whom = workload ? ` for ${describeWorkload(workload)}` : '';
  tell(printable(`wrote ${rules}${whom} to ${target} (${counted(bytecode.length, 'byte')})`));
}

function checkOutput(output: string, inputs: readonly PolicyBytes[]): void {
  const refuse = (message: string): never => {
    throw new MeshwardError('ERR_OPTION_INVALID', printable(message));
  };
  if (output === STANDARD_OUTPUT) {
    if (process.stdout.isTTY) refuse('bytecode is not for a terminal; name a file with -o');
    return;
  }
  // `-o *.yaml`, with the output's name forgotten, would put bytecode in place of the first policy.
  if (POLICY_FILE_NAME.test(output)) refuse(`${output} is the name of a policy file; end the output's in .mwb`);
  const identity = identityOf(output);
  if (identity && inputs.some(({ file }) => identityOf(file) === identity)) {
    refuse(`${output} is one of the inputs; give the output another name`);
  }
}

function identityOf(path: string): string | undefined {
  const stats = withFile(path, () => statSync(path, { throwIfNoEntry: false, bigint: true }), 'write');
  return stats?.isFile() ? `${stats.dev}:${stats.ino}` : undefined;
}
