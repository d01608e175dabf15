// Small facts about conditions that the tools share.
import { type ByteString, utf8Bytes } from '../rules/bytes.js';
import { parseRegex } from '../rules/regex/parse.js';
import { partsOf } from '../rules/regex/syntax.js';
import { parseTemplate } from '../rules/template.js';
import type { Condition, Stage, StringMatch, Test } from '../rules/tree.js';

export function isTest(condition: Condition): condition is Test {
  return condition.kind !== 'and' && condition.kind !== 'or' && condition.kind !== 'not';
}

export function partsOfCondition(condition: Condition): readonly Condition[] {
  if (isTest(condition)) return [];
  return condition.kind === 'not' ? [condition.condition] : condition.conditions;
}

export function testsIn(condition: Condition): Test[] {
  return isTest(condition) ? [condition] : partsOfCondition(condition).flatMap(testsIn);
}

export function isEnforced(stage: Stage, action: Stage['action']): boolean {
  return stage.action === action && !stage.dryRun;
}

/** The name of what a test reads, as it stands in a request. */
export function attributeName(test: Test): string {
  if (test.kind === 'port') return 'local.port';
  if (test.kind === 'ip') return { peerIp: 'peer.ip', localIp: 'local.ip', remoteIp: 'remoteIp' }[test.attribute];
  const { attribute } = test;
  switch (attribute.kind) {
    case 'header':
      if (attribute.name === ':method') return 'method';
      return attribute.name === ':authority' ? 'host' : `headers[${attribute.name}]`;
    case 'custom':
      return `attributes[${attribute.name}]`;
    case 'claim':
      return `claims${attribute.path.map((key) => `[${key}]`).join('')}`;
    case 'principal':
    case 'peerName':
      return 'peer.principal';
    default:
      return attribute.kind;
  }
}

/** Caches a function of an object for as long as the object lives. */
export function remembered<Key extends object, Value>(compute: (key: Key) => Value): (key: Key) => Value {
  const values = new WeakMap<Key, Value>();
  return (key) => {
    if (!values.has(key)) values.set(key, compute(key));
    return values.get(key) as Value;
  };
}

/** Text that every value which a regex or template matches must hold. It can be empty. */
export const requiredText = remembered((match: StringMatch): ByteString => {
  if (match.kind !== 'regex' && match.kind !== 'template') return utf8Bytes(match.text);
  const parts = partsOf((match.kind === 'regex' ? parseRegex : parseTemplate)(match.text));
  // Every identity holds the scheme, so it tells no two rules apart.
  const texts = parts.map((part) => (part.kind === 'literal' ? part.bytes.replace(/^spiffe:\/\//, '') : ''));
  return texts.reduce((longest, text) => (text.length > longest.length ? text : longest), '');
});

/** Gives conditions of equal form one object, without origins, so that `===` compares them and caches are shared. */
export class Interner {
  private readonly byForm = new Map<string, Condition>();
  private readonly numbers = new Map<Condition, number>();

  intern(condition: Condition): Condition {
    if (this.numbers.has(condition)) return condition;
    if (isTest(condition)) {
      const test = { ...condition, origin: undefined };
      const bounds = test.kind === 'integer' && { start: String(test.start), end: String(test.end) };
      const limits = test.kind === 'claimNumber' && { min: String(test.min), max: String(test.max) };
      return this.only(JSON.stringify({ ...test, ...bounds, ...limits }), test);
    }
    if (condition.kind === 'not') {
      const inner = this.intern(condition.condition);
      return this.only(`not ${this.numbers.get(inner)}`, { kind: 'not', condition: inner });
    }
    const { kind } = condition;
    const parts = condition.conditions.map((part) => this.intern(part));
    const conditions = [...new Set(parts.flatMap((part) => (part.kind === kind ? part.conditions : [part])))];
    if (conditions.length === 1) return conditions[0] as Condition;
    return this.only(`${kind} ${conditions.map((part) => this.numbers.get(part)).sort()}`, { kind, conditions });
  }

  private only(form: string, condition: Condition): Condition {
    const known = this.byForm.get(form);
    if (known) return known;
    this.byForm.set(form, condition);
    this.numbers.set(condition, this.numbers.size);
    return condition;
  }
}
