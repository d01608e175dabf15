import type { Command } from 'commander';
import { describeCause, describeDetails } from '../analysis/explanation-text.js';
import { describePlace, describeRule } from '../analysis/located-rule.js';
import type { TestReport } from '../analysis/suites/run-suites.js';
import { MeshwardError, printable } from '../errors.js';
import { POLICY_FILE_NAME } from '../policy/files.js';
import { EXIT, withExample } from './command.js';
import { counted, Progress, paint, print, printJson, warn } from './output.js';
import { addWorkloadFlags, policyOptions, type WorkloadFlags } from './workload-flags.js';
import { replaceFile, STANDARD_OUTPUT } from './write-file.js';

interface Flags extends WorkloadFlags {
  readonly json?: boolean;
  readonly junit?: string;
  readonly failUnreached?: boolean;
}

const MAX_UNREACHED_SHOWN = 20;

export function register(program: Command): void {
  const command = program
    .command('test')
    .description('Run suites of requests with expected verdicts, and name the rules that no case reached.')
    .argument('<suite...>', 'YAML or JSON files, folders of them, or - for standard input')
    .option('--json', 'print the report as JSON')
    .option('--junit <file>', 'write a JUnit XML report too, or with - print it instead')
    .option('--fail-unreached', 'exit with 1 if no case reached some rule');
  withExample(addWorkloadFlags(command), 'meshward test tests/ --junit report.xml')
    .addHelpText(
      'after',
      `
A suite, whose "workload" overrides the flags:
  name: orders
  workload: {namespace: shop, labels: {app: orders}}
  policies: [../policies/]
  cases:
    - {name: health is open, request: {method: GET, path: /healthz}, expect: allow}`,
    )
    .action(run);
}

async function run(paths: string[], flags: Flags): Promise<void> {
  checkReportFlags(flags);
  const { junitXml } = await import('../analysis/suites/junit.js');
  const { readSuites } = await import('../analysis/suites/read-suite.js');
  const { runSuites } = await import('../analysis/suites/run-suites.js');
  const progress = new Progress();
  const defaults = policyOptions(flags);
  const suites = readSuites(paths);
  progress.show(`compiling the policies of ${counted(suites.length, 'suite')}`);
  const report = runSuites(suites, {
    defaults,
    warn,
    onProgress: (done, total) => progress.update(() => `ran ${done} of ${counted(total, 'case')}`),
  });
  progress.done();
  if (report.failed > 0 || (flags.failUnreached && report.unreached.length > 0)) process.exitCode = EXIT.finding;
  if (flags.junit === STANDARD_OUTPUT) return void process.stdout.write(junitXml(report));
  if (flags.json) printJson(report);
  else printReport(report);
  if (flags.junit !== undefined) replaceFile(flags.junit, Buffer.from(junitXml(report)));
}

function checkReportFlags({ json, junit = '' }: Flags): void {
  if (json && junit === STANDARD_OUTPUT) {
    throw new MeshwardError('ERR_OPTION_INVALID', '--json and "--junit -" cannot share standard output');
  }
  // `--junit *.yaml`, with the report's name forgotten, would put the report in place of the first suite.
  if (POLICY_FILE_NAME.test(junit)) {
    throw new MeshwardError(
      'ERR_OPTION_INVALID',
      printable(`${junit} is the name of a suite; end the report's in .xml`),
    );
  }
}

function printReport({ suites, passed, failed, rules, unreached }: TestReport): void {
  for (const { name, cases } of suites) {
    const isGood = cases.every((result) => result.passed);
    print(
      `${isGood ? paint('green', 'ok  ') : paint('red', 'FAIL')} ${printable(name)} (${counted(cases.length, 'case')})`,
    );
    for (const { name, position, message, explanation } of cases) {
      if (!explanation) continue;
      print(`  ${paint('bold', printable(name))}${printable(`${describePlace(position)}: ${message}`)}`);
      for (const line of [describeCause(explanation), ...describeDetails(explanation)]) print(`    ${line}`);
    }
  }
  if (unreached.length > 0) print(paint('yellow', 'No case reached:'));
  for (const rule of unreached.slice(0, MAX_UNREACHED_SHOWN)) print(`  ${printable(describeRule(rule))}`);
  if (unreached.length > MAX_UNREACHED_SHOWN) {
    print(`  and ${counted(unreached.length - MAX_UNREACHED_SHOWN, 'other')}, which --json lists`);
  }
  const [good, bad, reached] = [passed, failed, rules - unreached.length].map((count) => count.toLocaleString('en-US'));
  print(`${good} passed, ${bad} failed; reached ${reached} of ${counted(rules, 'rule')}`);
}
