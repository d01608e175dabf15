import { dirname, isAbsolute, join, resolve } from 'node:path';
import { MeshwardError, PolicyError, type SourcePosition } from '../../errors.js';
import type { Field } from '../../policy/field.js';
import { nameOfInput, readPolicyFiles, STANDARD_INPUT } from '../../policy/files.js';
import { quote } from '../../policy/nearest.js';
import { checkOptionFields, type PolicyOptions } from '../../policy/options.js';
import { readEach } from '../../policy/problems.js';
import { readDocuments } from '../../policy/yaml.js';
import type { Providers, RuleName } from '../../rules/decision.js';
import type { Request } from '../../rules/request.js';
import { readRequest } from '../read-request.js';

export interface Suite {
  readonly name: string;
  readonly position: SourcePosition;
  readonly workload: PolicyOptions;
  /** Each is a resource or filter, or a path. */
  readonly policies: readonly Field[];
  readonly cases: readonly Case[];
}

export type Verdict = 'allow' | 'deny';

/** `policy` and `rule` are those that must decide, when they are given. */
export interface Case extends Partial<RuleName> {
  readonly name: string;
  readonly position: SourcePosition;
  readonly request: Request;
  readonly expect: Verdict;
  readonly providers: Providers;
}

const VERDICTS = ['allow', 'deny'] as const;

/** Reads files, folders and `-`. Policies that lie in a folder beside the suites are passed over. */
export function readSuites(paths: readonly string[]): Suite[] {
  const named = new Set(paths.map(nameOfInput));
  const suites = readEach(readDocuments(readPolicyFiles(paths)), (document) => {
    if (!isPolicy(document)) return [readSuite(document)];
    if (!named.has(positionOf(document).file)) return [];
    return document.fail('this is a policy, not a suite; a suite has "policies" and "cases"');
  }).flat();
  if (suites.length > 0) return suites;
  throw new PolicyError([{ message: `there is no suite in ${[...named].join(', ')}` }]);
}

function isPolicy(document: Field): boolean {
  const names = (document.kind === 'list' ? (document.children[0] ?? document) : document).children.map(
    ({ name }) => name,
  );
  return (
    !names.includes('cases') && names.some((name) => /^(apiVersion|typed_?config|http_?filters|@type)$/i.test(name))
  );
}

function readSuite(document: Field): Suite {
  const given = document.fields(['name', 'workload', 'policies', 'providers', 'cases']);
  const { policies = document.missing('policies'), cases = document.missing('cases') } = given;
  if (cases.items().length === 0) cases.fail('a suite without cases tests nothing');
  if (given.workload) checkOptionFields(given.workload);
  const providers = readProviders(given.providers);
  const position = positionOf(document);
  return {
    name: nameOf(given.name) ?? position.file,
    position,
    workload: Object.fromEntries(
      given.workload?.entries().flatMap((entry) => (entry.kind === 'null' ? [] : [[entry.name, entry.plain()]])) ?? [],
    ),
    policies: policies.items(),
    cases: cases.list((item) => readCase(item, providers)),
  };
}

function readCase(item: Field, providers: Providers): Case {
  const given = item.fields(['name', 'request', 'expect', 'policy', 'rule', 'providers']);
  const { request = item.missing('request'), expect = item.missing('expect'), policy, rule } = given;
  if (!policy) rule?.fail('"rule" is a place in a policy, so it needs "policy"');
  return {
    name: nameOf(given.name) ?? `case ${Number(item.key) + 1}`,
    position: positionOf(item),
    request: readRequest(request),
    expect: expect.oneOf(VERDICTS),
    ...(policy && { policy: policy.nonEmptyString() }),
    ...(rule && { rule: rule.integer(0, Number.MAX_SAFE_INTEGER) }),
    providers: { ...providers, ...readProviders(given.providers) },
  };
}

/** A name such as `404` needs no quotes. */
function nameOf(name: Field | undefined): string | undefined {
  return name?.kind === 'number' || name?.kind === 'boolean' ? name.text : name?.string();
}

function readProviders(providers: Field | undefined): Providers {
  const answers = readEach(providers?.entries() ?? [], (entry) => {
    const allows = entry.oneOf(VERDICTS) === 'allow';
    return [entry.name, () => allows];
  });
  return Object.fromEntries(answers);
}

function positionOf(field: Field): SourcePosition {
  return field.position as SourcePosition;
}

/** The same for suites that read the same files, and nothing else. */
export function sourcesOf({ policies }: Suite): string | undefined {
  return policies.every(({ kind }) => kind === 'string')
    ? JSON.stringify(policies.map((one) => resolve(pathOf(one))))
    : undefined;
}

export function* policyDocuments({ policies }: Suite): Generator<Field> {
  for (const entry of policies) {
    if (entry.kind !== 'string') {
      yield entry;
      continue;
    }
    let isEmpty = true;
    for (const document of readDocuments(readNamedFiles(entry))) {
      isEmpty = false;
      yield document;
    }
    if (isEmpty) entry.fail(`there is no policy in ${quote(entry.text)}`);
  }
}

function readNamedFiles(entry: Field): ReturnType<typeof readPolicyFiles> {
  if (entry.nonEmptyString().includes('\n'))
    entry.fail('expected a path or a resource, found text; write the resource without "|"');
  try {
    return readPolicyFiles([pathOf(entry)]);
  } catch (thrown) {
    if (thrown instanceof MeshwardError && thrown.code === 'ERR_SOURCE_UNAVAILABLE') entry.fail(thrown.message);
    throw thrown;
  }
}

/** A path is relative to its suite's file. */
function pathOf(entry: Field): string {
  const path = isAbsolute(entry.text) ? entry.text : join(dirname(positionOf(entry).file), entry.text);
  return path === STANDARD_INPUT ? `./${path}` : path;
}
