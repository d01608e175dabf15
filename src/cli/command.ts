import type { Command } from 'commander';

export const EXIT = {
  done: 0,
  /** A test failed, or lint or diff found something. */
  finding: 1,
  badInput: 2,
  /** A fault of ours: `EX_SOFTWARE`. It must not pass for a finding. */
  internal: 70,
} as const;

/** Ends a command's help with these lines. */
export function withExample(command: Command, ...lines: string[]): Command {
  return command.addHelpText('after', ['', 'Example:', ...lines.map((line) => `  ${line}`)].join('\n'));
}
