import { encodeBytecode } from '../bytecode/encode.js';
import { Engine } from '../engine/index.js';
import type { Lowered } from '../policy/lower.js';
import { quote } from '../policy/nearest.js';
import { type RequestView, viewRequest } from '../rules/attributes.js';
import { wireBytes } from '../rules/bytes.js';
import type { Decision, Providers } from '../rules/decision.js';
import { withoutQuery } from '../rules/path.js';
import type { Request } from '../rules/request.js';
import type { Condition, Rule, Stage } from '../rules/tree.js';
import { type Comparison, compare, decidingFields, nearestFirst } from './comparisons.js';
import { isEnforced, remembered } from './conditions.js';
import { connectionRefusal } from './connection-refusal.js';
import { type Alternatives, firstPassing } from './evaluate.js';
import { DEFAULT_NEAREST } from './explanation-text.js';
import { type LocatedRule, locatedRule } from './located-rule.js';
import { fromBytes } from './sample-values.js';
import { shortlist } from './shortlist.js';

/** A rule, with the fields that made it match, or kept it from matching. */
export interface ExplainedRule extends LocatedRule {
  /** Empty for a rule that matches every call, and for a policy that matches none. */
  readonly comparisons: readonly Comparison[];
}

/** A decision, with the reasons for it. */
export interface Explanation extends Decision {
  /** The rule that `policy` and `rule` name. */
  readonly decidedBy?: ExplainedRule | undefined;
  /** When no ALLOW rule matched: those that came nearest, best first, each with the fields that failed. */
  readonly nearest: readonly ExplainedRule[];
  /** Rules that matched without deciding: AUDIT, dry runs, and CUSTOM rules whose provider agreed. */
  readonly alsoMatched: readonly LocatedRule[];
  /** What else bears on this call, in sentences for people. */
  readonly notes: readonly string[];
}

interface Match {
  readonly stage: Stage;
  /** The stage's first rule that matches. */
  readonly rule: Rule | undefined;
}

const alternativesOf = remembered(
  ({ rules }: Stage): Alternatives => ({ kind: 'or', conditions: rules.map(({ condition }) => condition) }),
);

/** @internal Gives the matcher's verdicts on one workload, and reads the reasons for them from the rules. */
export class Explainer {
  private readonly engine: Engine;
  private providers: Providers = {};

  constructor(readonly lowered: Pick<Lowered, 'ruleSet' | 'authentication'>) {
    const names = lowered.ruleSet.stages.flatMap(({ provider }) => provider ?? []);
    const providers = names.map((name) => [name, (request: Request) => this.providers[name]?.(request)]);
    this.engine = Engine.load(encodeBytecode(lowered.ruleSet, lowered.authentication), {
      providers: Object.fromEntries(providers),
    });
  }

  decide(request: Request, providers: Providers = {}): Decision {
    this.providers = Object.assign(Object.create(null), providers);
    const decision = this.engine.check(request);
    if (decision.reason !== 'provider-refused') return decision;
    // The engine was told of every provider, so that one engine can serve callers with different answers.
    const { provider = '' } = this.decidingMatch(decision, this.matches(request, decision))?.stage ?? {};
    return Object.hasOwn(providers, provider) ? decision : { ...decision, reason: 'provider-missing' };
  }

  /** The rules that a call reached: the first match of each stage, up to the one that refused it. */
  reachedRules(request: Request, decision: Decision): LocatedRule[] {
    return this.matches(request, decision).flatMap(({ stage, rule }) => (rule ? locatedRule(stage, rule) : []));
  }

  explain(request: Request, decision: Decision, nearestCount = DEFAULT_NEAREST): Explanation {
    if (!hasRunRules(decision)) return { ...decision, nearest: [], alsoMatched: [], notes: [] };
    const view = viewRequest(this.lowered.ruleSet, request);
    const matches = this.matches(request, decision);
    const deciding = this.decidingMatch(decision, matches);
    const explained = (stage: Stage, rule: Rule): ExplainedRule => ({
      ...locatedRule(stage, rule),
      comparisons: decidingFields(rule.condition, view).map((field) => compare(field, view, request)),
    });
    const unmatched = decision.reason === 'no-allow-rule-matched' ? matches.at(-1)?.stage : undefined;
    return {
      ...decision,
      decidedBy: deciding?.rule && explained(deciding.stage, deciding.rule),
      nearest: unmatched ? nearestRules(unmatched, view, nearestCount).map((rule) => explained(unmatched, rule)) : [],
      alsoMatched: matches.flatMap((match) =>
        match.rule && match !== deciding ? locatedRule(match.stage, match.rule) : [],
      ),
      notes: this.notesOn(request, view, decision, deciding),
    };
  }

  close(): void {
    this.engine.close();
  }

  private matches(request: Request, decision: Decision): Match[] {
    if (!hasRunRules(decision)) return [];
    const view = viewRequest(this.lowered.ruleSet, request);
    const matches: Match[] = [];
    for (const stage of this.lowered.ruleSet.stages.filter(({ action }) => action !== 'AUTHENTICATE')) {
      const match = { stage, rule: stage.rules[firstPassing(alternativesOf(stage), view) ?? -1] };
      matches.push(match);
      if (isEnforced(stage, 'ALLOW') ? !match.rule : !decision.allowed && isNamedBy(decision, match)) break;
    }
    return matches;
  }

  private decidingMatch(decision: Decision, matches: readonly Match[]): Match | undefined {
    return matches.findLast((match) => isNamedBy(decision, match));
  }

  private notesOn(request: Request, view: RequestView, decision: Decision, deciding: Match | undefined): string[] {
    const { authentication } = this.lowered;
    const notes: string[] = [];
    const [path] = view.strings({ kind: 'path' });
    if (path !== undefined && request.path !== undefined && path !== withoutQuery(wireBytes(request.path))) {
      notes.push(`the rules saw the path as ${quote(fromBytes(path))}, once normalised`);
    }
    if (request.path && !request.path.startsWith('/')) {
      notes.push('a server would refuse the call before any rule runs: a path starts with "/"');
    }
    const refusal = connectionRefusal(authentication, request);
    if (refusal) notes.push(`a server would refuse the connection before any rule runs: ${refusal}`);
    const principal = request.peer?.principal;
    if (principal !== undefined && !principal.startsWith('spiffe://')) {
      notes.push(`a peer's principal is a whole SPIFFE ID, such as ${quote(`spiffe://${principal}`)}`);
    }
    if (request.claims && !authentication.jwt) {
      notes.push(
        'nothing verifies tokens for this workload, so a real call has no claims; add a RequestAuthentication',
      );
    }
    if (decision.reason === 'provider-missing') {
      notes.push(`no answer was given for the provider ${quote(deciding?.stage.provider ?? '')}`);
    }
    return notes;
  }
}

function hasRunRules({ reason }: Decision): boolean {
  return reason !== 'invalid-path' && reason !== 'invalid-request' && reason !== 'request-too-large';
}

function isNamedBy({ allowed, reason, policy, rule: index }: Decision, { stage, rule }: Match): boolean {
  const action = allowed ? 'ALLOW' : reason === 'deny-rule-matched' ? 'DENY' : 'CUSTOM';
  return isEnforced(stage, action) && rule !== undefined && rule.policy === policy && rule.index === index;
}

/** A policy that allows nothing is near to no call, so it is named only when it is all that there is. */
function nearestRules(stage: Stage, view: RequestView, count: number): Rule[] {
  if (count === 0) return [];
  const rules = shortlist(alternativesOf(stage).conditions, view, count).map((place) => stage.rules[place] as Rule);
  const failedIn = remembered((condition: Condition) => decidingFields(condition, view));
  const possible = rules.filter(({ condition }) => failedIn(condition).length > 0);
  return nearestFirst(possible.length > 0 ? possible : rules, ({ condition }) => failedIn(condition), view).slice(
    0,
    count,
  );
}
