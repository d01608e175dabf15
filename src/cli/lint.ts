import type { Command } from 'commander';
import { formatDiagnostic, printable } from '../errors.js';
import { EXIT, withExample } from './command.js';
import { counted, drained, Progress, paint, print, printJson, warn } from './output.js';
import { timeLimitOption } from './search-flags.js';
import { addWorkloadFlags, policyOptions, type WorkloadFlags } from './workload-flags.js';

interface Flags extends WorkloadFlags {
  readonly json?: boolean;
  readonly timeLimit: number;
}

export function register(program: Command): void {
  const command = program
    .command('lint')
    .description('Find the usual mistakes in the policies of a whole mesh, a namespace or one workload.')
    .argument('<policy...>', 'YAML or JSON files, folders of them, or - for standard input')
    .option('--json', 'print the report as JSON')
    .addOption(timeLimitOption());
  withExample(addWorkloadFlags(command), 'meshward lint policies/', 'helm template ./chart | meshward lint -')
    .addHelpText(
      'after',
      '\nTo silence a finding, put "# meshward-ignore: CHECK" on or above its line, rule or policy.',
    )
    .action(run);
}

async function run(paths: string[], flags: Flags): Promise<void> {
  const { lint } = await import('../analysis/lint/lint.js');
  const { readSources } = await import('./bytecode-input.js');
  const progress = new Progress();
  const report = lint(readSources(paths, progress), policyOptions(flags), {
    warn,
    timeLimitSeconds: flags.timeLimit,
    onProgress: (done, total) => progress.update(() => `checked ${done} of ${counted(total, 'rule')}`),
  });
  progress.done();
  const { findings, rules, silenced, unsettled } = report;
  if (findings.length > 0) process.exitCode = EXIT.finding;
  if (flags.json) printJson(report);
  for (const finding of flags.json ? [] : findings) {
    print(`${formatDiagnostic(finding)} ${paint('yellow', `[${finding.check}]`)}`);
    print(`  ${paint('bold', 'fix:')} ${printable(finding.fix)}`);
    await drained();
  }
  if (unsettled > 0) {
    warn({
      message: `the search gave up on ${counted(unsettled, 'rule')}, so findings may be missing; see --time-limit`,
    });
  }
  if (flags.json) return;
  print(
    `${counted(findings.length, 'finding')} in ${counted(rules, 'rule')}${silenced ? `, and ${silenced} silenced` : ''}`,
  );
}
