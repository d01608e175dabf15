import type { Command } from 'commander';
import type { Explanation } from '../analysis/explainer.js';
import { DEFAULT_NEAREST, describeCause, describeDetails } from '../analysis/explanation-text.js';
import { MeshwardError } from '../errors.js';
import type { Providers } from '../rules/decision.js';
import { withExample } from './command.js';
import { counted, drained, Progress, paint, print, printJson, warn } from './output.js';
import { providerOption } from './provider-flag.js';
import { addRequestFlags, type RequestFlags, requestOfFlags } from './request-flags.js';
import { checkOneStandardInput, readRequests } from './requests.js';
import { countOption } from './search-flags.js';
import { addWorkloadFlags, policyOptions, type WorkloadFlags } from './workload-flags.js';

interface Flags extends WorkloadFlags, RequestFlags {
  readonly requests?: string;
  readonly json?: boolean;
  readonly nearest: number;
  readonly provider?: Providers;
}

export function register(program: Command): void {
  const command = program
    .command('explain')
    .description('Say why a request is allowed or denied.')
    .argument('<policy...>', 'YAML or JSON files, folders of them, or - for standard input')
    .option('-r, --requests <file>', 'one JSON request on each line, or - for standard input')
    .option('--json', 'print each explanation as a line of JSON')
    .addOption(countOption('--nearest <count>', 'how many rules to show when no ALLOW rule matches', DEFAULT_NEAREST))
    .addOption(providerOption());
  withExample(
    addWorkloadFlags(addRequestFlags(command)),
    'meshward explain policies/ -X GET --path /orders/7 --principal spiffe://cluster.local/ns/web/sa/front',
    'meshward explain policies/ --requests calls.jsonl --namespace shop --label app=orders',
  ).action(run);
}

async function run(paths: string[], flags: Flags): Promise<void> {
  const given = requestOfFlags(flags);
  if ((given === undefined) === (flags.requests === undefined)) {
    throw new MeshwardError(
      'ERR_OPTION_INVALID',
      'give either --requests FILE, or one request as flags such as --path',
    );
  }
  if (flags.requests !== undefined) checkOneStandardInput(paths, flags.requests);
  const { Explainer } = await import('../analysis/explainer.js');
  const { lowerTexts } = await import('../policy/lower.js');
  const { readSources } = await import('./bytecode-input.js');
  const progress = new Progress();
  const explainer = new Explainer(lowerTexts(readSources(paths, progress), policyOptions(flags), warn));
  let count = 0;
  try {
    for await (const { request, line } of given
      ? [{ request: given, line: 0 }]
      : readRequests(flags.requests as string)) {
      const explanation = explainer.explain(request, explainer.decide(request, flags.provider), flags.nearest);
      if (flags.json) printJson(explanation);
      else printExplanation(explanation, given ? '' : `line ${line}: `);
      count++;
      progress.update(() => `explained ${counted(count, 'request')}`);
      await drained();
    }
  } finally {
    progress.done();
    explainer.close();
  }
}

function printExplanation(explanation: Explanation, heading: string): void {
  const verdict = explanation.allowed ? paint('green', 'allow') : paint('red', 'deny');
  print(`${heading}${verdict}: ${describeCause(explanation)}`);
  for (const line of describeDetails(explanation)) print(`  ${line}`);
}
