import type { Command } from 'commander';
import type { VersionReport } from '../analysis/diff/compare-versions.js';
import type { Change, Gap } from '../analysis/diff/diff.js';
import { describeCause } from '../analysis/explanation-text.js';
import { describePlace } from '../analysis/located-rule.js';
import { writtenRequest } from '../analysis/write-request.js';
import { MeshwardError, printable } from '../errors.js';
import { STANDARD_INPUT } from '../policy/files.js';
import { describeWorkload } from '../policy/istio/workload.js';
import { EXIT, withExample } from './command.js';
import { counted, Progress, paint, print, printJson, warn } from './output.js';
import { countOption, timeLimitOption } from './search-flags.js';
import { addWorkloadFlags, policyOptions, type WorkloadFlags } from './workload-flags.js';

interface Flags extends WorkloadFlags {
  readonly json?: boolean;
  readonly limit: number;
  readonly timeLimit: number;
}

const MAX_NOT_COMPARED_SHOWN = 20;

const GAPS: Readonly<Record<Gap, string>> = {
  'example-limit': 'more rules change verdicts than --limit has room for',
  'time-limit': 'it reached --time-limit',
  'too-complex': 'some rules were too hard to settle',
  'not-compared': 'not all that changed was compared',
};

export function register(program: Command): void {
  const command = program
    .command('diff')
    .description("Find requests whose verdict differs between two versions of a workload's policies.")
    .argument('<old>', 'a YAML or JSON file, a folder of them, or - for standard input')
    .argument('<new>', 'likewise')
    .option('--json', 'print the report as JSON')
    .addOption(countOption('--limit <count>', 'the most examples of newly allowed calls, and of newly denied', 20))
    .addOption(timeLimitOption());
  withExample(
    addWorkloadFlags(command),
    'meshward diff deployed/ policies/ --namespace shop --label app=orders',
    'git show main:orders.yaml | meshward diff - orders.yaml',
  )
    .addHelpText(
      'after',
      '\nThe exit status is 0 only when the two are proved equivalent, and all that changed was compared.',
    )
    .action(run);
}

async function run(oldPath: string, newPath: string, flags: Flags): Promise<void> {
  if (oldPath === STANDARD_INPUT && newPath === STANDARD_INPUT) {
    throw new MeshwardError('ERR_OPTION_INVALID', 'OLD and NEW cannot both come from standard input');
  }
  const { compareVersions } = await import('../analysis/diff/compare-versions.js');
  const { readSources } = await import('./bytecode-input.js');
  const progress = new Progress();
  const [oldTexts, newTexts] = [readSources([oldPath], progress), readSources([newPath], progress)];
  const { report: found, alsoAffected } = compareVersions(oldTexts, newTexts, policyOptions(flags), {
    warn,
    limit: flags.limit,
    timeLimitSeconds: flags.timeLimit,
    onProgress: (done, total) => progress.update(() => `searched ${done} of ${counted(total, 'changed rule')}`),
  });
  progress.done();
  for (const workload of alsoAffected) {
    warn({ message: `another workload is affected too; run this again with ${describeWorkload(workload)}` });
  }
  const written = (change: Change): Change => ({ ...change, request: writtenRequest(change.request) });
  const report = {
    ...found,
    newlyAllowed: found.newlyAllowed.map(written),
    newlyDenied: found.newlyDenied.map(written),
  };
  if (!report.equivalent) process.exitCode = EXIT.finding;
  if (flags.json) return printJson(report);

  for (const change of report.newlyAllowed) printChange(paint('red', 'newly allowed:'), change);
  for (const change of report.newlyDenied) printChange(paint('yellow', 'newly denied:'), change);
  for (const change of report.authentication) print(`${paint('yellow', 'authentication:')} ${printable(change)}`);
  printNotCompared(report);
  print(printable(summaryOf(report)));
}

function printNotCompared({ notCompared }: VersionReport): void {
  const heading = paint('yellow', 'not compared:');
  for (const { resource, position, reason } of notCompared.slice(0, MAX_NOT_COMPARED_SHOWN)) {
    print(`${heading} ${printable(`${resource}${describePlace(position)}: ${reason}`)}`);
  }
  const more = notCompared.length - MAX_NOT_COMPARED_SHOWN;
  if (more > 0) print(`${heading} ${counted(more, 'other')}, which --json lists`);
}

function printChange(heading: string, { request, refusingProvider, old, new: now }: Change): void {
  print(`${heading} ${printable(JSON.stringify(request))}`);
  if (refusingProvider !== undefined) print(`  when the provider ${printable(refusingProvider)} refuses`);
  print(`  old: ${old.allowed ? 'allow' : 'deny'}, as ${describeCause(old)}`);
  print(`  new: ${now.allowed ? 'allow' : 'deny'}, as ${describeCause(now)}`);
  for (const note of (now.allowed ? now : old).notes) print(`  note: ${printable(note)}`);
}

function summaryOf({ equivalent, exhaustive, gaps, newlyAllowed, newlyDenied, workload }: VersionReport): string {
  const whom = workload ? ` for ${describeWorkload(workload)}` : '';
  if (equivalent) return `No verdict changes${whom}. The search was exhaustive.`;
  const counts = `${counted(newlyAllowed.length, 'example')} of newly allowed calls and ${newlyDenied.length} of newly denied${whom}.`;
  if (exhaustive) return `${counts} The search was exhaustive.`;
  const caveat = gaps.includes('not-compared') ? 'The comparison is INCOMPLETE' : 'The search was NOT exhaustive';
  return `${counts} ${caveat}, so other verdicts may change: ${gaps.map((gap) => GAPS[gap]).join('; ')}.`;
}
