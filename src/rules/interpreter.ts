// The plain meaning of a rule tree. It explains verdicts and checks the matcher; it never decides a real call.
import { type RequestView, viewRequest } from './attributes.js';
import { type ByteString, foldAscii, utf8Bytes } from './bytes.js';
import { claimTypeOf } from './claims.js';
import {
  type Decision,
  type DryRunResult,
  dryRunResult,
  type Providers,
  providerAllows,
  type Reason,
  type RuleName,
} from './decision.js';
import { rangeContains } from './ip.js';
import { accepts, buildNfa, type Nfa } from './regex/nfa.js';
import { parseRegex } from './regex/parse.js';
import type { Request } from './request.js';
import { parseTemplate } from './template.js';
import type { Condition, RuleSet, StringMatch } from './tree.js';

export function interpret(ruleSet: RuleSet, request: Request, providers: Providers = {}): Decision {
  const view = viewRequest(ruleSet, request);
  const dryRun: DryRunResult[] = [];
  let audit: RuleName | undefined;
  let allowedBy: RuleName | undefined;
  const decide = (allowed: boolean, reason: Reason, by?: RuleName): Decision => ({
    allowed,
    reason,
    policy: by?.policy,
    rule: by?.rule,
    audit,
    dryRun,
  });

  if (view.refusal) return decide(false, view.refusal);
  for (const { action, rules, provider = '', dryRun: onlyReported } of ruleSet.stages) {
    const rule = rules.find(({ condition }) => holds(condition, view));
    const name = rule && { policy: rule.policy, rule: rule.index };
    if (onlyReported) {
      dryRun.push(dryRunResult(action, name));
    } else if (action === 'ALLOW') {
      if (!name) return decide(false, 'no-allow-rule-matched');
      allowedBy = name;
    } else if (action === 'AUDIT') {
      audit ??= name;
    } else if (action === 'DENY' && name) {
      return decide(false, 'deny-rule-matched', name);
    } else if (action === 'CUSTOM' && name) {
      if (!Object.hasOwn(providers, provider)) return decide(false, 'provider-missing', name);
      if (!providerAllows(providers[provider], request)) return decide(false, 'provider-refused', name);
    }
  }
  return decide(true, allowedBy ? 'allow-rule-matched' : 'no-allow-policy', allowedBy);
}

export function holds(condition: Condition, view: RequestView): boolean {
  switch (condition.kind) {
    case 'and':
      return condition.conditions.every((part) => holds(part, view));
    case 'or':
      return condition.conditions.some((part) => holds(part, view));
    case 'not':
      return !holds(condition.condition, view);
    case 'string':
      return view.strings(condition.attribute).some((value) => matches(condition.match, value));
    case 'present':
      return view.strings(condition.attribute).length > 0;
    case 'integer':
      return view.strings(condition.attribute).some((value) => {
        const digits = /^[\t-\r ]*([+-]?\d+)[\t-\r ]*$/.exec(value)?.[1];
        return digits !== undefined && BigInt(digits) >= condition.start && BigInt(digits) < condition.end;
      });
    case 'ip':
      return rangeContains(condition.range, view.address(condition.attribute) ?? []);
    case 'port':
      return view.port !== undefined && view.port >= condition.start && view.port < condition.end;
    case 'claimType':
      return view.claims(condition.attribute).some((value) => claimTypeOf(value) === condition.type);
    case 'claimNumber': {
      const { min, max, maxExcluded } = condition;
      return view
        .claims(condition.attribute)
        .some((value) => typeof value === 'number' && value >= min && (maxExcluded ? value < max : value <= max));
    }
  }
}

const automata = new WeakMap<StringMatch, Nfa>();

function matches(match: StringMatch, sent: ByteString): boolean {
  if (match.kind === 'regex' || match.kind === 'template') {
    const nfa = automata.get(match) ?? buildNfa((match.kind === 'regex' ? parseRegex : parseTemplate)(match.text));
    automata.set(match, nfa);
    return accepts(nfa, sent);
  }
  const text = match.ignoreCase ? foldAscii(utf8Bytes(match.text)) : utf8Bytes(match.text);
  const value = match.ignoreCase ? foldAscii(sent) : sent;
  if (match.kind === 'exact') return value === text;
  if (match.kind === 'prefix') return value.startsWith(text);
  return match.kind === 'suffix' ? value.endsWith(text) : value.includes(text);
}
