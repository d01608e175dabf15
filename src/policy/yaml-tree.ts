import {
  type AliasEvent,
  boolYaml11Tag,
  EVENT_ID,
  type Event,
  FAILSAFE_SCHEMA,
  floatCoreTag,
  floatYaml11Tag,
  getScalarValue,
  intCoreTag,
  intYaml11Tag,
  type MappingEvent,
  nullYaml11Tag,
  SCALAR_STYLE,
  type ScalarEvent,
  type SequenceEvent,
} from 'js-yaml';
import { PolicyError } from '../errors.js';
import { Field, type FieldKind, type Locate } from './field.js';
import { limitExceeded, MAX_ALIASED_VALUES, MAX_NESTING, tooDeep } from './limits.js';
import { quote } from './nearest.js';

/** How many values aliases have added, over all the texts of one input. */
export interface AliasGrowth {
  values: number;
}

interface Anchor {
  readonly field: Field;
  /** Its values and levels, with the aliases inside it expanded. */
  readonly size: number;
  readonly height: number;
}

type NodeEvent = ScalarEvent | SequenceEvent | MappingEvent | AliasEvent;

/** Kubernetes knows YAML 1.1's booleans and both versions' numbers, and leaves dates as strings. */
const SCALARS = FAILSAFE_SCHEMA.withTags(
  nullYaml11Tag,
  boolYaml11Tag,
  intYaml11Tag,
  intCoreTag,
  floatYaml11Tag,
  floatCoreTag,
);

const KIND_OF_TAG: ReadonlyMap<string, FieldKind> = new Map([
  ['!!str', 'string'],
  ['!!int', 'number'],
  ['!!float', 'number'],
  ['!!bool', 'boolean'],
  ['!!null', 'null'],
  ['!!seq', 'list'],
  ['!!map', 'map'],
]);

const NOT_UTF8 = 'this holds bytes that are not UTF-8; save the file as UTF-8';
/** YAML would read a comment in JSON, and the key or value after it, as one string that matches nothing. */
const FOREIGN_COMMENT = 'here is a comment, which must start with "#"; if it is a value, put it in quotes';

/** Builds fields from the parser's events. An alias shares its anchor's children, so nothing is ever expanded. */
export class TreeBuilder {
  private next = 0;
  private readonly anchors = new Map<string, Anchor>();
  private size = 0;
  private deepest = 0;
  private lastOffset = 0;
  private readonly hasBadBytes: boolean;

  constructor(
    private readonly text: string,
    private readonly events: Event[],
    private readonly locate: Locate,
    private readonly growth: AliasGrowth,
  ) {
    this.hasBadBytes = text.includes('\uFFFD');
  }

  documents(): Field[] {
    const documents: Field[] = [];
    while (this.next < this.events.length) {
      this.next++;
      this.anchors.clear();
      while (!this.takeEnd()) documents.push(this.node(undefined, '', 0));
    }
    // The events are far larger than the tree, and the caller may hold this builder while it reads the documents.
    this.events.length = 0;
    return documents.filter(({ kind }) => kind !== 'null');
  }

  private takeEnd(): boolean {
    const isEnd = this.events[this.next]?.type === EVENT_ID.POP;
    if (isEnd) this.next++;
    return isEnd;
  }

  /** An empty value has no place of its own, and takes the last one seen. */
  private offsetOf(event: NodeEvent): number {
    const offset = 'start' in event ? event.start : 'valueStart' in event ? event.valueStart : event.anchorStart;
    if (offset >= 0) this.lastOffset = offset;
    return this.lastOffset;
  }

  /** A map's value stands where its key does. */
  private node(parent: Field | undefined, key: string | number, depth: number, keyOffset?: number): Field {
    const event = this.events[this.next++] as NodeEvent;
    const offset = this.offsetOf(event);
    const field = new Field(parent, key, this.locate, keyOffset ?? offset);
    if (event.type === EVENT_ID.ALIAS) return this.alias(event, field, depth);

    const sizeBefore = this.size++;
    const deepestBefore = this.deepest;
    const tag = event.tagStart < 0 ? undefined : this.text.slice(event.tagStart, event.tagEnd);
    this.deepest = depth;
    if (event.type === EVENT_ID.SCALAR) {
      this.scalar(event, field, tag);
    } else {
      this.reach(depth + 1, field);
      if (event.type === EVENT_ID.SEQUENCE) this.list(field, depth + 1);
      else this.map(field, depth + 1);
    }
    if (tag && KIND_OF_TAG.get(tag) !== field.kind) {
      markUnreadable(
        field,
        `the YAML tag ${quote(tag)} is not supported here; put a value that starts with "!" in quotes`,
      );
    }
    if (event.anchorStart >= 0) {
      const anchor = { field, size: this.size - sizeBefore, height: this.deepest - depth };
      this.anchors.set(this.text.slice(event.anchorStart, event.anchorEnd), anchor);
    }
    this.deepest = Math.max(this.deepest, deepestBefore);
    return field;
  }

  private reach(depth: number, field: Field): void {
    if (depth > MAX_NESTING) throw tooDeep(field.position);
    this.deepest = Math.max(this.deepest, depth);
  }

  private alias(event: AliasEvent, field: Field, depth: number): Field {
    const name = this.text.slice(event.anchorStart, event.anchorEnd);
    const anchor =
      this.anchors.get(name) ??
      field.fail(`the alias ${quote(`*${name}`)} has no anchor before it; put a value that starts with "*" in quotes`);
    this.reach(depth + anchor.height, field);
    this.size += anchor.size;
    this.growth.values += anchor.size;
    if (this.growth.values > MAX_ALIASED_VALUES) {
      throw limitExceeded({ position: field.position, message: 'YAML aliases add over the limit of 1,000,000 values' });
    }
    const { kind, text, scalar, children } = anchor.field;
    return Object.assign(field, { kind, text, scalar, children });
  }

  private scalar(event: ScalarEvent, field: Field, tag: string | undefined): void {
    const text = getScalarValue(this.text, event);
    this.size += text.length >> 6;
    // Kubernetes has no base-60 numbers, so "1:20" is a string.
    const isResolved = tag ? tag !== '!!str' : event.style === SCALAR_STYLE.PLAIN && !text.includes(':');
    const value = isResolved ? (SCALARS.resolveImplicitScalarTag(text).value as Field['scalar']) : text;
    field.kind = value === null ? 'null' : (typeof value as FieldKind);
    field.scalar = value;
    field.text = text;
    if (event.style === SCALAR_STYLE.PLAIN && /^\/[/*].*\s/.test(text)) markUnreadable(field, FOREIGN_COMMENT);
    if (this.isMisdecoded(event)) markUnreadable(field, NOT_UTF8);
  }

  private isMisdecoded({ valueStart, valueEnd }: ScalarEvent): boolean {
    return this.hasBadBytes && this.text.slice(valueStart, valueEnd).includes('\uFFFD');
  }

  private list(field: Field, depth: number): void {
    const items: Field[] = [];
    while (!this.takeEnd()) items.push(this.node(field, items.length, depth));
    field.kind = 'list';
    // A copy has no spare capacity, which would be most of the tree's memory.
    field.children = items.slice();
  }

  private map(field: Field, depth: number): void {
    const entries: Field[] = [];
    let merge: Field | undefined;
    let problem: string | undefined;
    while (!this.takeEnd()) {
      const event = this.events[this.next] as NodeEvent;
      const offset = this.offsetOf(event);
      const key = this.node(field, '', depth);
      if (key.kind === 'unreadable') problem = key.text;
      if (key.kind === 'map' || key.kind === 'list') {
        const message = 'a key must be a string; if this is a Helm template, render it first with "helm template"';
        throw new PolicyError([{ position: key.position, message }]);
      }
      const entry = this.node(field, key.text, depth, offset);
      if (key.text === '<<' && event.type === EVENT_ID.SCALAR && event.style === SCALAR_STYLE.PLAIN) {
        if (merge) entry.fail('the key "<<" appears twice; merge a list of maps');
        merge = entry;
      }
      entries.push(entry);
    }
    field.kind = 'map';
    field.children = merge ? merged(entries, merge) : entries.slice();
    if (problem) markUnreadable(field, problem);
  }
}

function markUnreadable(field: Field, why: string): void {
  field.kind = 'unreadable';
  field.text = why;
}

/** Applies `<<`. Parsers disagree on a key that is set before the merge and again by it, so that stays a duplicate. */
function merged(entries: readonly Field[], merge: Field): Field[] {
  const place = entries.indexOf(merge);
  const later = entries.slice(place + 1);
  const taken = new Set(later.map(({ key }) => key));
  const result = entries.slice(0, place);
  for (const source of merge.kind === 'list' ? merge.items() : [merge]) {
    for (const entry of source.entries()) {
      if (!taken.has(entry.key)) result.push(entry);
      taken.add(entry.key);
    }
  }
  return result.concat(later);
}
