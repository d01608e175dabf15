import { type Command, InvalidArgumentError } from 'commander';
import { printable } from '../errors.js';
import type { AuthenticationSettings } from '../rules/authentication.js';
import type { Decision, Providers, RuleName } from '../rules/decision.js';
import type { Request } from '../rules/request.js';
import { withExample } from './command.js';
import { counted, drained, Progress, paint, print, printJson, warn } from './output.js';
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
    .option('--provider <name=allow|deny>', "a CUSTOM provider's answer; repeat it for each", addProvider);
  withExample(
    addWorkloadFlags(command),
    'meshward check policies/ --requests calls.jsonl --namespace shop --label app=orders',
    `echo '{"method": "GET", "path": "/healthz"}' | meshward check orders.mwb --requests - --json`,
  ).action(run);
}

function addProvider(text: string, earlier: Providers | undefined): Providers {
  const [, name, answer] = /^(.+)=(allow|deny)$/.exec(text) ?? [];
  if (!name) throw new InvalidArgumentError('Write it as name=allow or name=deny.');
  return { ...earlier, [name]: () => answer === 'allow' };
}

async function run(paths: string[], flags: Flags): Promise<void> {
  checkOneStandardInput(paths, flags.requests);
  const { bytecodeOf } = await import('./bytecode-input.js');
  const { readAuthentication } = await import('../bytecode/program.js');
  const { Engine } = await import('../engine/index.js');
  const bytecode = bytecodeOf(paths, flags);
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

/** The engine decides calls. Whether a connection may be plaintext is settled before it runs. */
function connectionRefusal({ mtls, portMtls }: AuthenticationSettings, { peer, local }: Request): string | undefined {
  const mode = portMtls.find(({ port }) => port === local?.port)?.mode ?? mtls;
  if (peer?.principal === undefined) return mode === 'STRICT' ? 'it is plaintext, and mTLS is STRICT' : undefined;
  return mode === 'DISABLE' ? 'it has a principal, and mTLS is DISABLE' : undefined;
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
