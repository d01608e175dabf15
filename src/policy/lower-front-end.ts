// What a user's front end returns is checked like policy text: a slip in it must not become a rule that lets calls in.
import { parseRegex } from '../rules/regex/parse.js';
import { parseTemplate } from '../rules/template.js';
import type { Condition, Rule, Stage, StringAttribute, StringMatch } from '../rules/tree.js';
import { allOf, anyOf, header, literal, not, present, stringTest } from './conditions.js';
import { Field } from './field.js';
import type { RuleFrontEnd } from './front-end.js';
import { checkIpBlock } from './istio/value-checks.js';
import { parseIpBlock } from './istio/values.js';
import { MAX_NESTING, RuleCounter } from './limits.js';
import { type Lowered, lowerPolicies } from './lower.js';
import { quote } from './nearest.js';
import type { PolicyOptions } from './options.js';
import type { Warn } from './problems.js';
import { readPolicies } from './read.js';
import type { PolicyText } from './text.js';
import { headerName } from './tokens.js';

const PORTS = 0x10000;
const MAX_INDEX = 999_999_999;
const PSEUDO_HEADERS = [':method', ':authority', ':path', ':scheme'] as const;

export function lowerWithFrontEnd(
  frontEnd: RuleFrontEnd,
  texts: readonly PolicyText[],
  options: PolicyOptions,
  warn: Warn,
): Lowered {
  const result = Field.of(frontEnd.lower(texts, { options, warn }), 'frontEnd');
  const { stages = result.missing('stages'), policies } = result.fields(['stages', 'policies']);
  const counter = new RuleCounter();
  const own = stages.list((stage) => readStage(stage, counter));
  const others = policies?.list((policy) => {
    const { file, text } = all(policy, ['file', 'text']);
    return { file: file.string(), text: text.string() };
  });
  const read = others?.length ? readPolicies(others, warn, counter) : { resources: [], filters: [] };
  return lowerPolicies(read, options, warn, own);
}

/** A map that has exactly these fields. */
function all<const Name extends string>(field: Field, names: readonly Name[]): Record<Name, Field> {
  const given = field.fields(names);
  for (const name of names) if (!given[name]) field.missing(name);
  return given as Record<Name, Field>;
}

function kindOf<const Kind extends string>(field: Field, kinds: readonly Kind[]): Kind {
  return (field.get('kind') ?? field.missing('kind')).oneOf(kinds);
}

function readStage(stage: Field, counter: RuleCounter): Stage {
  const given = stage.fields(['action', 'dryRun', 'provider', 'rules']);
  const action = (given.action ?? stage.missing('action')).oneOf(['ALLOW', 'DENY', 'AUDIT', 'CUSTOM']);
  const rules = given.rules ?? stage.missing('rules');
  const dryRun = given.dryRun?.boolean() ?? false;
  if (dryRun && action !== 'ALLOW' && action !== 'DENY') stage.fail('only an ALLOW or a DENY stage can be a dry run');
  if (action !== 'CUSTOM') given.provider?.fail('only a CUSTOM stage has a provider');
  const provider = action === 'CUSTOM' && (given.provider ?? stage.missing('provider')).nonEmptyString();
  counter.add(Math.max(1, rules.items().length), undefined);
  return { action, dryRun, beforeAuthentication: false, ...(provider && { provider }), rules: rules.list(readRule) };
}

function readRule(rule: Field): Rule {
  const given = rule.fields(['policy', 'index', 'condition']);
  return {
    policy: (given.policy ?? rule.missing('policy')).nonEmptyString(),
    index: given.index?.integer(0, MAX_INDEX) ?? 0,
    condition: readCondition(given.condition ?? rule.missing('condition')),
  };
}

function readCondition(field: Field): Condition {
  const kind = kindOf(field, ['and', 'or', 'not', 'string', 'present', 'ip', 'port']);
  switch (kind) {
    case 'and':
    case 'or':
      return (kind === 'and' ? allOf : anyOf)(all(field, ['kind', 'conditions']).conditions.list(readCondition));
    case 'not':
      return not(readCondition(all(field, ['kind', 'condition']).condition));
    case 'string': {
      const given = all(field, ['kind', 'attribute', 'match']);
      const match = readMatch(given.match);
      return anyOf(readAttributes(given.attribute).map((attribute) => stringTest(attribute, match)));
    }
    case 'present':
      return anyOf(readAttributes(all(field, ['kind', 'attribute']).attribute).map((attribute) => present(attribute)));
    case 'ip': {
      const { attribute, range } = all(field, ['kind', 'attribute', 'range']);
      return {
        kind,
        attribute: attribute.oneOf(['peerIp', 'localIp', 'remoteIp']),
        range: parseIpBlock(range.string()) ?? range.fail(`${quote(range.text)} ${checkIpBlock(range.text)}`),
      };
    }
    case 'port': {
      const given = all(field, ['kind', 'start', 'end']);
      const start = given.start.integer(0, PORTS - 1);
      return { kind, start, end: given.end.integer(start + 1, PORTS) };
    }
  }
}

/** A claim is two attributes: the value itself, and the elements of a list. */
function readAttributes(field: Field): StringAttribute[] {
  const kind = kindOf(field, ['principal', 'sni', 'path', 'header', 'custom', 'claim']);
  if (kind === 'claim') {
    const keys = all(field, ['kind', 'path']).path;
    const path = keys.strings();
    if (path.length === 0 || path.length > MAX_NESTING) keys.fail(`expected from 1 to ${MAX_NESTING} keys`);
    return [0, 1].map((listDepth) => ({ kind, path, listDepth }));
  }
  if (kind === 'header' || kind === 'custom') {
    const { name } = all(field, ['kind', 'name']);
    if (kind === 'custom') return [{ kind, name: name.nonEmptyString() }];
    return [header(name.string().startsWith(':') ? name.oneOf(PSEUDO_HEADERS) : headerName(name))];
  }
  all(field, ['kind']);
  return [{ kind }];
}

function readMatch(field: Field): StringMatch {
  const kind = kindOf(field, ['exact', 'prefix', 'suffix', 'contains', 'regex', 'template']);
  if (kind === 'regex' || kind === 'template') {
    const pattern = all(field, ['kind', 'text']).text;
    const text = pattern.nonEmptyString();
    pattern.check(`not a valid ${kind}`, () => (kind === 'regex' ? parseRegex : parseTemplate)(text));
    return { kind, text };
  }
  const { text = field.missing('text'), ignoreCase } = field.fields(['kind', 'text', 'ignoreCase']);
  return literal(kind, kind === 'exact' ? text.string() : text.nonEmptyString(), ignoreCase?.boolean());
}
