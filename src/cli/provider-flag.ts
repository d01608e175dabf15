import { InvalidArgumentError, Option } from 'commander';
import type { Providers } from '../rules/decision.js';

export function providerOption(): Option {
  return new Option('--provider <name=allow|deny>', "a CUSTOM provider's answer; repeat it for each").argParser(
    addProvider,
  );
}

function addProvider(text: string, earlier: Providers | undefined): Providers {
  const [, name, answer] = /^(.+)=(allow|deny)$/.exec(text) ?? [];
  if (!name) throw new InvalidArgumentError('Write it as name=allow or name=deny.');
  return { ...earlier, [name]: () => answer === 'allow' };
}
