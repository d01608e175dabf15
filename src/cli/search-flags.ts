import { InvalidArgumentError, Option } from 'commander';
import { DEFAULT_TIME_LIMIT_SECONDS } from '../analysis/search/deadline.js';

export function timeLimitOption(): Option {
  return new Option('--time-limit <seconds>', 'stop searching after this long, and say so')
    .default(DEFAULT_TIME_LIMIT_SECONDS)
    .argParser((text) => {
      if (Number(text) > 0) return Number(text);
      throw new InvalidArgumentError('Write a number of seconds above 0.');
    });
}

export function countOption(flags: string, description: string, byDefault: number): Option {
  return new Option(flags, description).default(byDefault).argParser((text) => {
    if (/^[1-9]\d{0,8}$/.test(text)) return Number(text);
    throw new InvalidArgumentError('Write a whole number from 1 up.');
  });
}
