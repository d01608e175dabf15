import { MeshwardError } from 'meshward';

/** V8's words for a bug, which a reader may have caught and passed on as if they were about the input. */
const ENGINE_FAULT =
  /Maximum call stack|Cannot (?:read|destructure|convert)|is not (?:a function|iterable)|Invalid (?:string|array) length|Invalid time value/;
const MAX_LINE_LENGTH = 2000;

/** What is wrong with a refusal, if anything. */
export function problemWith(error) {
  const shown = `${error?.name}: ${JSON.stringify(String(error?.message).slice(0, 300))}`;
  if (!(error instanceof MeshwardError)) return `it is no MeshwardError: ${shown}`;
  if (ENGINE_FAULT.test(error.message)) return `it hides a bug: ${shown}`;
  if (/^[^:]*: error:[\dA-F]{8}:/.test(error.message)) return `it gives only OpenSSL's code: ${shown}`;
  const lines = error.message.split('\n');
  if (lines.some((line) => line.length > MAX_LINE_LENGTH)) return `it repeats too much of the input: ${shown}`;
  return lines.some((line) => /[\p{Cc}\p{Bidi_Control}]/u.test(line))
    ? `it holds a control character: ${shown}`
    : undefined;
}
