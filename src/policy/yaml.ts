import { type Event, parseEvents, YAMLException } from 'js-yaml';
import { PolicyError } from '../errors.js';
import type { Field, Locate } from './field.js';
import { checkTextSize, limitExceeded, MAX_DOCUMENT_ENTRIES, MAX_NESTING, tooDeep } from './limits.js';
import type { PolicyText } from './text.js';
import { type AliasGrowth, TreeBuilder } from './yaml-tree.js';

export { Field } from './field.js';

/** The parser's output is 20 times the size of its input, so it is fed whole documents of about this length. */
const BATCH_LENGTH = 1 << 16;

/** Reads each document of YAML or JSON texts as Kubernetes would, one at a time. Empty documents are left out. */
export function* readDocuments(texts: readonly PolicyText[]): Generator<Field> {
  let bytes = 0;
  for (const { file, text } of texts) {
    bytes += Buffer.byteLength(text);
    checkTextSize(bytes, file);
  }
  const growth: AliasGrowth = { values: 0 };
  for (const { file, text: raw } of texts) {
    // Joining files leaves byte-order marks at the starts of lines.
    const text = raw.replace(/\r\n?/g, '\n').replace(/(?<=^|\n)\uFEFF+/g, '');
    const locate = locator(file, text);
    for (const [start, end] of batches(text)) {
      const batch = text.slice(start, end);
      const locateInBatch: Locate = (offset) => locate(start + offset);
      yield* new TreeBuilder(batch, parse(batch, locateInBatch), locateInBatch, growth).documents();
    }
  }
}

/** Reads a file that must hold exactly one document, such as a config file. */
export function readDocument(text: PolicyText): Field {
  const [first, second] = readDocuments([text]);
  if (!first) throw new PolicyError([{ message: `${text.file}: the file is empty` }]);
  return second ? second.fail('expected one document, found a second') : first;
}

/** Cuts at `---`, which cannot start a line inside a document, and between JSON objects that follow each other. */
function* batches(text: string): Generator<[number, number]> {
  const isJson = /^\s*\{/.test(text);
  // A directive belongs to the document after it.
  const hasDirectives = text.startsWith('%') || text.includes('\n%');
  const boundary = isJson ? /\}\s*\n(?=\{)|\n(?=---\s)/g : /\n(?=---\s)/g;
  for (let start = 0; start < text.length; ) {
    boundary.lastIndex = isJson ? start : start + BATCH_LENGTH;
    const end = !hasDirectives && boundary.test(text) ? boundary.lastIndex : text.length;
    yield [start, end];
    start = end;
  }
}

function parse(text: string, locate: Locate): Event[] {
  if (text.length > MAX_DOCUMENT_ENTRIES && hasTooManyEntries(text)) {
    const message = 'this document is over the limit of 5,000,000 keys and list items; split it with "---"';
    throw limitExceeded({ position: locate(0), message });
  }
  try {
    // The parser counts levels in its own way. This keeps its stack safe; the tree builder holds the exact limit.
    return parseEvents(text, { maxDepth: 2 * MAX_NESTING });
  } catch (thrown) {
    if (!(thrown instanceof YAMLException)) throw thrown;
    const offset = Math.min(thrown.mark?.position ?? 0, text.length);
    const position = locate(offset);
    if (thrown.reason.includes('maxDepth')) throw tooDeep(position);
    const lineStart = offset - position.column + 1;
    const line = text.slice(lineStart, offset + 200).split('\n', 1)[0] ?? '';
    // A slip can start one plain value, which the parser notices only a line or two later.
    const above = text
      .slice(Math.max(0, lineStart - 400), lineStart)
      .split('\n')
      .slice(-3);
    const pasted = above.map((each) => adviceForPaste(each, 'a line just above')).find(Boolean);
    const advice = adviceFor(line) || adviceForPaste(line, 'this line') || pasted || '';
    throw new PolicyError([{ position, message: `not valid YAML or JSON: ${thrown.reason}${advice}` }]);
  }
}

function adviceFor(line: string): string {
  if (line.includes('{{')) return '; render a Helm template first, with "helm template"';
  if (/(^|[\s[,])\*/.test(line)) return '; put a value that starts with "*" in quotes';
  if (/\{\*\*?\}/.test(line)) return '; put a path template in quotes';
  return '';
}

function adviceForPaste(line: string, where: string): string {
  if (line.startsWith('```')) return `; ${where} is a Markdown fence`;
  if (/^\s*\/[/*]/.test(line)) return `; ${where} is a comment, which must start with "#"`;
  if (/[\u00a0\u2000-\u200b\u3000]/.test(line)) return `; ${where} holds a space that is not the ASCII one`;
  return '';
}

/** Counts the marks that can introduce a value, without parsing. */
function hasTooManyEntries(text: string): boolean {
  const mark = /[,[]|[-?:]\s|["'\]}]:|\{(?!\s*")/g;
  let count = 0;
  while (count <= MAX_DOCUMENT_ENTRIES && mark.test(text)) count++;
  return count > MAX_DOCUMENT_ENTRIES;
}

function locator(file: string, text: string): Locate {
  const starts = [0];
  let scanned = 0;
  return (offset) => {
    while (scanned <= offset) {
      scanned = text.indexOf('\n', scanned) + 1 || Number.POSITIVE_INFINITY;
      starts.push(scanned);
    }
    let low = 0;
    for (let high = starts.length - 1; low < high; ) {
      const middle = (low + high + 1) >>> 1;
      if ((starts[middle] as number) <= offset) low = middle;
      else high = middle - 1;
    }
    return { file, line: low + 1, column: offset - (starts[low] as number) + 1 };
  };
}
