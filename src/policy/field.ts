import { type Diagnostic, messageOf, PolicyError, type SourcePosition } from '../errors.js';
import { MAX_NESTING, tooDeep } from './limits.js';
import { quote, unknownName } from './nearest.js';
import { readEach } from './problems.js';

/** `unreadable` is a value that is an error only if someone reads it; its `text` says why. */
export type FieldKind = 'map' | 'list' | 'string' | 'number' | 'boolean' | 'null' | 'unreadable';

/** Turns an offset in a text into a position. */
export type Locate = (offset: number) => SourcePosition;

export type Fields<Name extends string> = { readonly [N in Name]?: Field };

const NO_CHILDREN: readonly Field[] = [];
/** Up to this many keys, comparing each pair is quicker than a Set. */
const SMALL_MAP = 8;

/**
 * One value of a document, which knows where it stands. Each reader returns the type that it names, or throws a
 * PolicyError with the file, line and field.
 */
export class Field {
  kind: FieldKind = 'null';
  /** A scalar as written, without its quotes. */
  text = '';
  scalar: string | number | boolean | null = null;
  children: readonly Field[] = NO_CHILDREN;

  constructor(
    readonly parent: Field | undefined,
    /** The key in a map, or the place in a list. */
    readonly key: string | number,
    private readonly locate?: Locate,
    private readonly offset = 0,
  ) {}

  /** Wraps data that is already parsed. `name` starts the field path in errors. */
  static of(value: unknown, name = ''): Field {
    return wrap(value, new Field(undefined, name), 0);
  }

  get name(): string {
    return String(this.key);
  }

  get position(): SourcePosition | undefined {
    return this.locate?.(this.offset);
  }

  /** Such as `spec.rules[0].from`. */
  get path(): string {
    const above = this.parent?.path ?? '';
    if (typeof this.key === 'number') return `${above}[${this.key}]`;
    if (this.parent && !/^[\w@-]{1,120}$/.test(this.key)) return `${above}[${quote(this.key)}]`;
    return above ? `${above}.${this.key}` : this.key;
  }

  diagnostic(message: string): Diagnostic {
    return { message, position: this.position, field: this.path || undefined };
  }

  fail(message: string): never {
    throw new PolicyError([this.diagnostic(message)]);
  }

  /** Fails for a field that this map must have. */
  missing(name: string): never {
    return this.fail(`the field "${name}" is required`);
  }

  /** Runs a parser that throws plain errors, and reports its failure here. */
  check<T>(what: string, parse: () => T): T {
    try {
      return parse();
    } catch (thrown) {
      return this.fail(`${what}: ${messageOf(thrown)}`);
    }
  }

  /** A map's entries, each with its `name`. */
  entries(): readonly Field[] {
    this.expect('map', 'a map of fields');
    const { children } = this;
    const seen = children.length > SMALL_MAP ? new Set<string | number>() : undefined;
    for (const child of children) {
      if (seen ? seen.has(child.key) : children.find(({ key }) => key === child.key) !== child) {
        const advice = this.parent ? '' : '; is a "---" missing between two documents?';
        child.fail(`the key ${quote(child.name)} appears twice${advice}`);
      }
      seen?.add(child.key);
    }
    return children;
  }

  /** One entry of a map, whatever the others are. Null counts as absent. */
  get(name: string): Field | undefined {
    return this.entries().find((entry) => entry.key === name && entry.kind !== 'null');
  }

  /** A map that may hold only these fields. Null counts as absent. `respell` gives a key's usual spelling. */
  fields<const Name extends string>(names: readonly Name[], respell?: (key: string) => string): Fields<Name> {
    const found: { [N in Name]?: Field } = {};
    let unknown: Field[] | undefined;
    for (const entry of this.entries()) {
      const name = (names.includes(entry.key as Name) || !respell ? entry.key : respell(entry.name)) as Name;
      if (!names.includes(name)) {
        unknown ??= [];
        unknown.push(entry);
      } else if (entry.kind !== 'null') {
        if (found[name]) entry.fail(`the field "${name}" appears twice, in two spellings`);
        found[name] = entry;
      }
    }
    if (unknown) readEach(unknown, (entry) => entry.fail(unknownName('field', entry.name, names)));
    return found;
  }

  items(): readonly Field[] {
    if (this.kind === 'string') this.fail(`expected a list, found a string; write [${quote(this.text)}]`);
    if (this.kind === 'map') this.fail('expected a list, found a map; is a "-" missing?');
    this.expect('list', 'a list');
    return this.children;
  }

  /** Reads each item of a list, and reports the problems of all. */
  list<T>(read: (item: Field) => T): T[] {
    return readEach(this.items(), read);
  }

  string(): string {
    if (this.kind === 'number' || this.kind === 'boolean') {
      this.fail(`expected a string, found a ${this.kind}; put it in quotes: ${quote(this.text)}`);
    }
    this.expect('string', 'a string');
    return this.text;
  }

  nonEmptyString(): string {
    return this.string() || this.fail('must not be empty');
  }

  /** A list of strings, none of them empty. */
  strings(): string[] {
    return this.list((item) => item.nonEmptyString());
  }

  /** A map of strings, such as labels. It has no prototype, so any key is safe. */
  stringMap(): Record<string, string> {
    const map: Record<string, string> = Object.create(null);
    readEach(this.entries(), (entry) => {
      map[entry.name] = entry.string();
    });
    return map;
  }

  boolean(): boolean {
    this.expect('boolean', 'true or false');
    return this.scalar === true;
  }

  number(): number {
    this.expect('number', 'a number');
    return Number(this.scalar);
  }

  integer(min: number, max: number): number {
    const value = this.number();
    if (Number.isInteger(value) && value >= min && value <= max) return value;
    return this.fail(`expected a whole number from ${min} to ${max}, found ${this.text}`);
  }

  oneOf<const Value extends string>(values: readonly Value[]): Value {
    const value = (this.kind === 'number' || this.kind === 'boolean' ? this.text : this.string()) as Value;
    return values.includes(value) ? value : this.fail(unknownName('value', value, values));
  }

  /** A duration in Go's spelling, such as `5s` or `1h30m`, in milliseconds. */
  duration(): number {
    const text = this.kind === 'number' ? this.text : this.string();
    const units: Record<string, number> = { ns: 1e-6, us: 1e-3, µs: 1e-3, ms: 1, s: 1e3, m: 6e4, h: 36e5 };
    let milliseconds = 0;
    const rest = text.replace(/(\d{1,12}(?:\.\d{0,9})?|\.\d{1,9})(ns|us|µs|ms|s|m|h)/gy, (_, count, unit) => {
      milliseconds += Number(count) * (units[unit] ?? 0);
      return '';
    });
    if (rest || !text) this.fail(`expected a duration such as "5s", found ${quote(text)}`);
    return Math.round(milliseconds * 1e6) / 1e6;
  }

  /** The value as JSON.parse would give it. */
  plain(): unknown {
    if (this.kind === 'unreadable') this.fail(this.text);
    if (this.kind === 'map') return Object.fromEntries(this.entries().map((entry) => [entry.key, entry.plain()]));
    return this.kind === 'list' ? this.children.map((item) => item.plain()) : this.scalar;
  }

  private expect(kind: FieldKind, wanted: string): void {
    if (this.kind === kind) return;
    if (this.kind === 'unreadable') this.fail(this.text);
    this.fail(`expected ${wanted}, found ${this.kind === 'null' ? 'nothing' : `a ${this.kind}`}`);
  }
}

function wrap(value: unknown, field: Field, depth: number): Field {
  if (value instanceof Field) return value;
  if (value === null || value === undefined) return field;
  if (typeof value === 'string' || typeof value === 'number' || typeof value === 'boolean') {
    field.kind = typeof value as FieldKind;
    field.scalar = value;
    field.text = String(value);
  } else if (depth >= MAX_NESTING) {
    throw tooDeep();
  } else if (Array.isArray(value)) {
    field.kind = 'list';
    field.children = Array.from(value, (item, index) => wrap(item, new Field(field, index), depth + 1));
  } else if (Object.prototype.toString.call(value) === '[object Object]') {
    field.kind = 'map';
    field.children = Object.entries(value).map(([key, item]) => wrap(item, new Field(field, key), depth + 1));
  } else {
    field.kind = 'unreadable';
    field.text = `expected plain data, found ${Object.prototype.toString.call(value)}`;
  }
  return field;
}
