import type { Field } from '../field.js';
import { MAX_NESTING } from '../limits.js';
import { isRbacResult, RBAC_RESULT_UNSUPPORTED } from '../metadata.js';
import { quote, unknownName } from '../nearest.js';
import { readEach, type Warn } from '../problems.js';
import { FILTER_METADATA_KEY, keyNamed, WHEN_KEYS } from './keys.js';
import type { Clause, PolicyAction, PolicyRule } from './resources.js';

/** What a list of values tests. */
type Subject = Pick<Clause, 'field' | 'key' | 'names' | 'negated'>;

const NONE: readonly never[] = [];
const MAX_SERVICE_ACCOUNTS = 16;
/** Text from a web page or a word processor has these, and a DENY rule then misses what it was written for. */
const PASTED_EDGE = /^[\s\p{Cf}‘’“”„]|[\s\p{Cf}‘’“”]$/u;
const PASTED_EDGE_WARNING =
  'this value starts or ends with a space, an invisible character or a curly quote, which a call must then have too';
const DECOMPOSED_WARNING =
  'this value is not in Unicode form NFC, so it misses the same letters as most clients send them';

interface Section {
  readonly name: 'source' | 'operation';
  /** In the order in which istiod writes them. */
  readonly subjects: readonly Subject[];
  readonly fields: readonly string[];
}

function section(name: Section['name'], keys: Record<string, string>): Section {
  const subjects = Object.entries(keys).flatMap(([field, key]) => [
    { field, key, names: NONE, negated: false },
    { field: `not${field.charAt(0).toUpperCase()}${field.slice(1)}`, key, names: NONE, negated: true },
  ]);
  return { name, subjects, fields: subjects.map(({ field }) => field) };
}

const SOURCE = section('source', {
  principals: 'source.principal',
  requestPrincipals: 'request.auth.principal',
  serviceAccounts: 'source.serviceAccount',
  trustDomains: 'source.trustDomain',
  namespaces: 'source.namespace',
  remoteIpBlocks: 'remote.ip',
  ipBlocks: 'source.ip',
});
const OPERATION = section('operation', {
  hosts: 'hosts',
  methods: 'methods',
  paths: 'paths',
  ports: 'destination.port',
});

/** Reads one rule of an AuthorizationPolicy, with the checks of Istio's admission webhook. */
export function readRule(rule: Field, action: PolicyAction, warn: Warn): PolicyRule {
  if (rule.kind === 'null') rule.fail('a rule must not be blank; write {} for one that matches every call');
  const { from, to, when } = rule.fields(['from', 'to', 'when']);
  warnOfBlanks(rule, warn);
  return {
    from: from ? readSections(from, SOURCE, action, warn) : NONE,
    to: to ? readSections(to, OPERATION, action, warn) : NONE,
    when: when ? when.list((condition) => readCondition(condition, action, warn)).flat() : NONE,
    position: rule.position,
  };
}

/** A template that renders nothing leaves such a field, and the rule then matches more than its author meant. */
function warnOfBlanks(map: Field, warn: Warn): void {
  for (const entry of map.children) {
    if (entry.kind === 'null' || (entry.kind === 'list' && entry.children.length === 0)) {
      warn(entry.diagnostic(`"${entry.name}" is empty, so it restricts nothing`));
    }
  }
}

function readSections(list: Field, { name, subjects, fields }: Section, action: PolicyAction, warn: Warn): Clause[][] {
  if (list.items().length === 0) list.fail('must not be empty; leave it out to match every call');
  return list.list((item) => {
    const body = item.fields([name])[name] ?? item.missing(name);
    const given = body.fields(fields);
    const clauses = readEach(
      subjects.filter(({ field }) => given[field]?.items().length),
      (subject) => readClause(given[subject.field] as Field, subject, action, warn),
    );
    if (clauses.length === 0) body.fail(`must not be empty; give it one of ${fields.join(', ')}`);
    const has = (wanted: string): boolean => clauses.some(({ key }) => key === wanted);
    if (has('source.serviceAccount') && (has('source.principal') || has('source.namespace'))) {
      body.fail('serviceAccounts cannot stand beside principals or namespaces in one source');
    }
    warnOfBlanks(body, warn);
    return clauses;
  });
}

function readCondition(condition: Field, action: PolicyAction, warn: Warn): Clause[] {
  const { key = condition.missing('key'), values, notValues } = condition.fields(['key', 'values', 'notValues']);
  const subject = { field: key.nonEmptyString(), ...readKey(key) };
  const clauses: Clause[] = [];
  if (values?.items().length) clauses.push(readClause(values, { ...subject, negated: false }, action, warn));
  if (notValues?.items().length) clauses.push(readClause(notValues, { ...subject, negated: true }, action, warn));
  return clauses.length > 0 ? clauses : condition.fail('needs "values" or "notValues"');
}

function readKey(field: Field): Pick<Clause, 'key' | 'names'> {
  const { text } = field;
  const open = text.indexOf('[');
  const key = open < 0 ? text : text.slice(0, open);
  const inside = open >= 0 && text.endsWith(']') ? text.slice(open + 1, -1) : '';
  const isMetadata = key.startsWith(FILTER_METADATA_KEY);
  if (!isMetadata && !WHEN_KEYS.has(key)) field.fail(unknownName('key', key, [...WHEN_KEYS.keys()]));
  const brackets = isMetadata ? 'one' : keyNamed(key).brackets;
  if (!brackets) return open < 0 ? { key, names: NONE } : field.fail(`the key ${quote(key)} takes no brackets`);
  if (!inside) field.fail(`this key needs a name in brackets: ${quote(`${key}[name]`)}`);
  if (isMetadata) {
    const filter = key.slice('experimental.'.length);
    if (isRbacResult(filter)) field.fail(RBAC_RESULT_UNSUPPORTED);
    return { key: FILTER_METADATA_KEY, names: [filter, inside] };
  }
  const nested = inside.split('][');
  // Where the brackets do not pair up, istiod takes all that is between the outer two as one name.
  const names = brackets === 'nested' && !nested.some((name) => /[[\]]/.test(name)) ? nested : [inside];
  if (names.includes('')) field.fail('a name in brackets must not be empty');
  if (names.length > MAX_NESTING) field.fail(`a claim can be nested at most ${MAX_NESTING} deep`);
  return { key, names };
}

function readClause(list: Field, { field, key, names, negated }: Subject, action: PolicyAction, warn: Warn): Clause {
  const { identity, check } = keyNamed(key);
  if (identity && action === 'CUSTOM') list.fail(`a CUSTOM policy cannot test ${field}: it runs before authentication`);
  if (key === 'source.serviceAccount' && list.children.length > MAX_SERVICE_ACCOUNTS) {
    list.fail(`at most ${MAX_SERVICE_ACCOUNTS} service accounts fit in one list`);
  }
  const values = list.list((item) => {
    const value = item.nonEmptyString();
    const problem = check?.(value);
    if (problem) item.fail(`${quote(value)} ${problem}`);
    if (PASTED_EDGE.test(value)) warn(item.diagnostic(PASTED_EDGE_WARNING));
    if (value !== value.normalize()) warn(item.diagnostic(DECOMPOSED_WARNING));
    return { field, value, position: item.position };
  });
  return { field, key, names, negated, values, position: list.position };
}
