import type { SourcePosition } from '../../errors.js';
import type { Field } from '../../policy/field.js';
import { unknownName } from '../../policy/nearest.js';
import type { Warn } from '../../policy/problems.js';
import type { PolicyText } from '../../policy/text.js';
import { readDocuments } from '../../policy/yaml.js';
import { CHECKS, type Check } from './finding.js';

const COMMENT = /(?:^|\s)#\s*meshward-ignore\b:?(.*)/;
const ANNOTATION = 'meshward/lint-ignore';

/** The checks that authors have switched off, by line. */
export class Silences {
  private readonly checksByLine = new Map<string, Set<string>>();

  constructor(
    texts: readonly PolicyText[],
    private readonly warn: Warn,
  ) {
    for (const text of texts.filter((one) => one.text.includes('meshward-ignore') || one.text.includes(ANNOTATION))) {
      this.readComments(text);
      for (const document of readDocuments([text])) this.readHead(document);
    }
  }

  /** `places` are those of the finding, its rule and its policy. */
  covers(check: Check, ...places: (SourcePosition | undefined)[]): boolean {
    return places.some(
      (place) => place && [lineOf(place), exactly(place)].some((key) => this.checksByLine.get(key)?.has(check)),
    );
  }

  /** A comment is about the code on its line, or else about the next line of code. */
  private readComments({ file, text }: PolicyText): void {
    let waiting: string[] = [];
    text.split(/\r\n?|\n/).forEach((content, at) => {
      const position = { file, line: at + 1, column: 1 };
      const list = COMMENT.exec(content)?.[1];
      if (list !== undefined) waiting.push(...this.checksIn(list, position));
      if (/^\s*(#|$|(---|-)\s*(#|$))/.test(content) || waiting.length === 0) return;
      this.checksByLine.set(lineOf(position), new Set(waiting));
      waiting = [];
    });
  }

  /** A comment at a resource's top level, or its annotation, is for all of it. A policy's place is that of its name. */
  private readHead(document: Field): void {
    const items = fieldAt(document, 'items') ?? document;
    if (items.kind === 'list') for (const item of items.children) this.readHead(item);
    const place = fieldAt(document, 'metadata', 'name')?.position;
    if (!place) return;
    const annotation = fieldAt(document, 'metadata', 'annotations', ANNOTATION);
    const commented = document.children.flatMap(({ position = place }) => [
      ...(this.checksByLine.get(lineOf(position)) ?? []),
    ]);
    const annotated = annotation ? this.checksIn(annotation.string(), annotation.position) : [];
    this.checksByLine.set(exactly(place), new Set([...commented, ...annotated]));
  }

  /** Names with commas between them. What follows them is the author's reason. */
  private checksIn(list: string, position: SourcePosition | undefined): string[] {
    const names = /^\s*([\w-]+(?:\s*,\s*[\w-]+)*)/.exec(list)?.[1]?.split(/\s*,\s*/) ?? [''];
    for (const name of names.filter((one) => !CHECKS.includes(one as Check))) {
      this.warn({ position, message: `this silences nothing: ${unknownName('check', name, CHECKS)}` });
    }
    return names;
  }
}

function fieldAt(start: Field, ...path: string[]): Field | undefined {
  return path.reduce<Field | undefined>((field, name) => field?.children.find(({ key }) => key === name), start);
}

function lineOf({ file, line }: SourcePosition): string {
  return `${line} ${file}`;
}

/** JSON can have many policies on one line. */
function exactly(position: SourcePosition): string {
  return `${position.column}:${lineOf(position)}`;
}
