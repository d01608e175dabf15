import { messageOf, printable } from '../errors.js';

const MAX_LENGTH = 400;

/** Why some input could not be read, fit to end a message. The input can be megabytes long. */
export function reasonOf(cause: unknown): string {
  const message = messageOf(cause);
  // OpenSSL's own reasons, such as "no start line", are about the last format that it tried.
  return /^error:[\dA-F]{8}:/.test(message) ? 'it holds a damaged certificate or key' : shortened(message);
}

export function shortened(text: string): string {
  return printable(text.length > MAX_LENGTH ? `${text.slice(0, MAX_LENGTH)}...` : text).slice(0, 3 * MAX_LENGTH);
}
