import type { Command } from 'commander';
import { connectionRefusal } from '../analysis/connection-refusal.js';
import { printable } from '../errors.js';
import type { Decision, Providers, RuleName } from '../rules/decision.js';
import { withExample } from './command.js';
import { counted, drained, Progress, paint, print, printJson, warn } from './output.js';
import { providerOption } from './provider-flag.js';
import { checkOneStandardInput, readRequests } from './requests.js';
import { addWorkloadFlags, type WorkloadFlags } from './workload-flags.js';

interface Flags extends WorkloadFlags {
  readonly requests: string;
  readonly json?: boolean;
  readonly provider?: Providers;
}

export function register(program: Command): void {
  const command = program
    .command('check')
    .description('Decide requests, and print one line for each.')
    .argument('<policy...>', 'YAML or JSON files, folders of them, - for standard input, or one .mwb file')
    .requiredOption('-r, --requests <file>', 'one JSON request on each line, or - for standard input')
    .option('--json', 'print each decision as JSON')
    .addOption(providerOption());
  withExample(
    addWorkloadFlags(command),
    'meshward check policies/ --requests calls.jsonl --namespace shop --label app=orders',
    `echo '{"method": "GET", "path": "/healthz"}' | meshward check orders.mwb --requests - --json`,
  ).action(run);
}

async function run(paths: string[], flags: Flags): Promise<void> {
  checkOneStandardInput(paths, flags.requests);
  const { bytecodeOf } = await import('./bytecode-input.js');
  const { readAuthentication } = await import('../bytecode/program.js');
  const { Engine } = await import('../engine/index.js');
  const { bytecode } = bytecodeOf(paths, flags);
  const engine = Engine.load(bytecode, { providers: flags.provider ?? {} });
  const authentication = readAuthentication(bytecode);
  const progress = new Progress();
  let count = 0;
  let hasWarned = false;
  try {
    for await (const { request, line } of readRequests(flags.requests)) {
      const decision = engine.check(request);
      if (flags.json) printJson(decision);
      else print(describe(decision));
      const refusal = !hasWarned && decision.allowed && authentication && connectionRefusal(authentication, request);
      if (refusal) {
        warn({
          message: `the rules allow the request on line ${line}, but a server would refuse it first: ${refusal}`,
        });
        hasWarned = true;
      }
      count++;
      progress.update(() => `checked ${counted(count, 'request')}`);
      await drained();
    }
  } finally {
    progress.done();
    engine.close();
  }
}

function describe(decision: Decision): string {
  const { allowed, reason, audit, dryRun } = decision;
  const by = ({ policy, rule }: { readonly [Key in keyof RuleName]?: RuleName[Key] | undefined }): string =>
    policy === undefined ? '' : ` ${policy} rule ${rule}`;
  const parts = [reason + by(decision)];
  if (audit) parts.push(`audit${by(audit)}`);
  for (const result of dryRun) {
    parts.push(`dry-run ${result.action} would ${result.allowed ? 'allow' : 'deny'}${by(result)}`);
  }
  return `${allowed ? paint('green', 'allow') : paint('red', 'deny ')} ${printable(parts.join('; '))}`;
}
