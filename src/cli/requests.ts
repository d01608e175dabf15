import { createReadStream } from 'node:fs';
import { readRequest } from '../analysis/read-request.js';
import { MeshwardError, PolicyError, printable } from '../errors.js';
import { Field } from '../policy/field.js';
import { fileError, nameOfInput, STANDARD_INPUT } from '../policy/files.js';
import { decodeStream } from '../policy/text.js';
import type { Request } from '../rules/request.js';
import { warn } from './output.js';

/** Well over the engine's limit on a request, so that a request past that one still gets its verdict. */
const MAX_LINE_LENGTH = 8 * 1024 * 1024;

export interface NumberedRequest {
  readonly request: Request;
  /** From 1. */
  readonly line: number;
}

/** Standard input can be read only once. */
export function checkOneStandardInput(policyPaths: readonly string[], requestsPath: string): void {
  if (requestsPath !== STANDARD_INPUT || !policyPaths.includes(STANDARD_INPUT)) return;
  throw new MeshwardError('ERR_OPTION_INVALID', 'the policies and the requests cannot both come from standard input');
}

/** Reads JSON Lines from a file or `-`, each as it arrives. Blank lines are skipped; a bad one ends the reading. */
export async function* readRequests(path: string): AsyncGenerator<NumberedRequest> {
  const file = nameOfInput(path);
  let line = 0;
  let isEmpty = true;
  for await (const raw of linesOf(path)) {
    const place = `${file}:${++line}`;
    if (raw.length > MAX_LINE_LENGTH) {
      throw new MeshwardError('ERR_LIMIT_EXCEEDED', printable(`${place}: the line is over the limit of 8 MB`));
    }
    // This drops a byte-order mark too, which joining files leaves at the start of a line.
    const text = raw.trim();
    if (!text) continue;
    isEmpty = false;
    yield { request: parseRequest(text, place), line };
  }
  if (isEmpty) warn({ message: `${file} holds no requests` });
}

/** A line past the limit is cut off soon after it. */
async function* linesOf(path: string): AsyncGenerator<string> {
  let pending = '';
  let endedInReturn = false;
  try {
    for await (const chunk of decodeStream(path === STANDARD_INPUT ? process.stdin : createReadStream(path))) {
      const lines = (endedInReturn ? chunk.replace(/^\n/, '') : chunk).split(/\r\n?|\n/);
      if (chunk) endedInReturn = chunk.endsWith('\r');
      lines[0] = pending + lines[0];
      pending = lines.pop() ?? '';
      yield* lines;
      if (pending.length > MAX_LINE_LENGTH) break;
    }
  } catch (thrown) {
    throw fileError(nameOfInput(path), thrown);
  }
  yield pending;
}

function parseRequest(text: string, place: string): Request {
  const refuse = (message: string): never => {
    throw new MeshwardError('ERR_REQUEST_INVALID', printable(`${place}: ${message}`));
  };
  if (text.includes('\0')) refuse('this is binary data, not JSON Lines');
  if (text.includes('\uFFFD')) refuse('this line holds bytes that are not UTF-8; save the file as UTF-8');
  if (text.startsWith('[')) refuse(`expected one request on each line, found a list; convert it with: jq -c '.[]'`);
  if (/^(#|\/\/|```)/.test(text)) refuse('JSON Lines has no comments or Markdown fences; remove this line');
  if (text === '{') refuse('expected one whole request on each line; convert the file with: jq -c .');
  try {
    const request = Field.of(JSON.parse(text));
    if (keysWritten(text) > keysIn(request)) refuse('a key appears twice; write a repeated header as a list');
    return readRequest(request);
  } catch (thrown) {
    // The parser's own message quotes the line, which may hold a token.
    if (thrown instanceof SyntaxError) refuse(`not valid JSON${/ at position \d+/.exec(thrown.message)?.[0] ?? ''}`);
    if (thrown instanceof PolicyError) refuse(thrown.message.replaceAll('\n', '; '));
    if (thrown instanceof MeshwardError && thrown.code === 'ERR_LIMIT_EXCEEDED') refuse(thrown.message);
    throw thrown;
  }
}

/** JSON.parse silently keeps the last of two equal keys. In valid JSON, each colon outside a string follows a key. */
function keysWritten(json: string): number {
  let count = 0;
  let isInString = false;
  for (let at = 0; at < json.length; at++) {
    const character = json[at];
    if (character === '\\') at++;
    else if (character === '"') isInString = !isInString;
    else if (character === ':' && !isInString) count++;
  }
  return count;
}

function keysIn({ kind, children }: Field): number {
  return children.reduce((sum, child) => sum + keysIn(child), kind === 'map' ? children.length : 0);
}
