import { type Command, InvalidArgumentError } from 'commander';
import type { BenchFlags, Report } from './bench-report.js';
import { withExample } from './command.js';
import { counted, print, printJson } from './output.js';
import { providerOption } from './provider-flag.js';
import { checkOneStandardInput } from './requests.js';
import { addWorkloadFlags } from './workload-flags.js';

const DEFAULT_SECONDS = 2;
const MAX_SECONDS = 3600;

export function register(program: Command): void {
  const command = program
    .command('bench')
    .description('Time the decisions on your own policies and requests.')
    .argument('<policy...>', 'YAML or JSON files, folders of them, - for standard input, or one .mwb file')
    .requiredOption('-r, --requests <file>', 'one JSON request on each line, or - for standard input')
    .option('--seconds <seconds>', 'how long to measure for', parseSeconds, DEFAULT_SECONDS)
    .option('--json', 'print the figures as JSON')
    .addOption(providerOption());
  withExample(
    addWorkloadFlags(command),
    'meshward bench policies/ --requests calls.jsonl --namespace shop --label app=orders',
    'meshward bench orders.mwb --requests calls.jsonl --seconds 10 --json',
  ).action(run);
}

function parseSeconds(text: string): number {
  const seconds = Number(text);
  if (seconds > 0 && seconds <= MAX_SECONDS) return seconds;
  throw new InvalidArgumentError(`Write a number of seconds above 0, and at most ${MAX_SECONDS}.`);
}

async function run(paths: string[], flags: BenchFlags & { readonly json?: boolean }): Promise<void> {
  checkOneStandardInput(paths, flags.requests);
  const { measure } = await import('./bench-report.js');
  const report = await measure(paths, flags);
  if (flags.json) printJson(report);
  else print(describe(report));
}

function describe(report: Report): string {
  const { rules, bytecodeBytes, compileMs, loadMs, requests, allowed, connections, node, cpu } = report;
  const digits = (value: number, decimals = 0): string =>
    value.toLocaleString('en-US', { minimumFractionDigits: decimals, maximumFractionDigits: decimals });
  const compiled = compileMs === null ? '' : `compiled in ${digits(compileMs, 1)} ms, `;
  const row = (name: string, ...cells: string[]): string =>
    name.padEnd(16) + cells.map((cell) => cell.padStart(13)).join('');
  const timed = (name: string, { medianNs, fastestNs, slowestNs, perSecond }: Report['engineCheck']): string =>
    row(name, ...[medianNs, fastestNs, slowestNs].map((ns) => `${digits(ns)} ns`), digits(perSecond));
  return [
    `${counted(rules, 'rule')} in ${counted(bytecodeBytes, 'byte')}: ${compiled}loaded in ${digits(loadMs, 1)} ms`,
    `${counted(requests, 'request')} on ${counted(connections, 'connection')}: ` +
      `${digits(allowed)} allowed, ${digits(requests - allowed)} denied`,
    '',
    row('', 'median', 'fastest', 'slowest', 'a second'),
    timed('connection.check', report.connectionCheck),
    timed('engine.check', report.engineCheck),
    '',
    `Node ${node}, ${cpu}`,
  ].join('\n');
}
