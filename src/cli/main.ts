#!/usr/bin/env node
import { Command, CommanderError } from 'commander';
import { formatDiagnostic, MeshwardError, PolicyError, printable } from '../errors.js';
import * as bench from './bench.js';
import * as check from './check.js';
import { EXIT, withExample } from './command.js';
import * as compile from './compile.js';
import * as controlPlane from './control-plane.js';
import * as diff from './diff.js';
import * as explain from './explain.js';
import * as inspect from './inspect.js';
import * as lint from './lint.js';
import { tellError } from './output.js';
import * as test from './test.js';

/** In the order of the help. Each loads what is heavy only when it runs. */
const COMMANDS: readonly { register(program: Command): void }[] = [
  compile,
  check,
  explain,
  test,
  lint,
  diff,
  inspect,
  bench,
  controlPlane,
];

function createProgram(): Command {
  const program = new Command('meshward')
    .description('Compile, check and serve Istio and Envoy security policies.')
    .version(require('../../package.json').version)
    .showHelpAfterError('(add --help for usage)')
    .configureOutput({ outputError: (message, write) => write(printableLines(message)) })
    .exitOverride();
  for (const command of COMMANDS) command.register(program);
  return withExample(
    program,
    'meshward compile policies/ -o orders.mwb --namespace shop --label app=orders',
    `echo '{"method": "GET", "path": "/healthz"}' | meshward check orders.mwb --requests -`,
  ).addHelpText('after', '\nExit status: 0 done, 1 a test, lint or diff finding, 2 bad input or usage.');
}

function printableLines(text: string): string {
  return text.split('\n').map(printable).join('\n');
}

/** Tells the user what went wrong, and gives the exit status. */
function report(thrown: unknown): number {
  if (thrown instanceof CommanderError) return thrown.exitCode === 0 ? EXIT.done : EXIT.badInput;
  if (thrown instanceof PolicyError) {
    for (const diagnostic of thrown.diagnostics) tellError(formatDiagnostic(diagnostic));
    return EXIT.badInput;
  }
  if (thrown instanceof MeshwardError) {
    tellError(printableLines(thrown.message));
    return EXIT.badInput;
  }
  tellError(
    `a fault in meshward itself: ${printableLines((thrown instanceof Error && thrown.stack) || String(thrown))}`,
  );
  return EXIT.internal;
}

process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  // A reader such as `head` has all that it wants.
  if (error.code === 'EPIPE') process.exit();
  tellError(`cannot write the output: ${printable(error.message)}`);
  process.exit(EXIT.badInput);
});
// With nowhere to report to, the result and the exit status still count.
process.stderr.on('error', () => {});

createProgram()
  .parseAsync()
  .catch((thrown) => {
    process.exitCode = report(thrown);
  });
