import type { Command } from 'commander';
import { MeshwardError, printable } from '../errors.js';
import { readOneFile } from '../policy/files.js';
import { withExample } from './command.js';
import { print, printJson } from './output.js';

export function register(program: Command): void {
  const command = program
    .command('inspect')
    .description('Verify a bytecode file, and list what it holds.')
    .argument('<file>', 'a .mwb file, or - for standard input')
    .option('--json', 'print it as JSON');
  withExample(command, 'meshward inspect orders.mwb', 'meshward compile policies/ -o - | meshward inspect -').action(
    run,
  );
}

async function run(path: string, { json }: { readonly json?: boolean }): Promise<void> {
  const { isCompiled, verified } = await import('./bytecode-input.js');
  const { checkInputSize } = await import('../compile/input-size.js');
  const { describeBytecode, listBytecode } = await import('../bytecode/listing.js');
  const input = readOneFile(path, checkInputSize);
  if (!isCompiled(input)) {
    const message = `${input.file} is not bytecode; make some from policy files with "meshward compile"`;
    throw new MeshwardError('ERR_BYTECODE_INVALID', printable(message));
  }
  const bytecode = verified(input);
  if (json) printJson(describeBytecode(bytecode));
  else print(listBytecode(bytecode).trimEnd().split('\n').map(printable).join('\n'));
}
