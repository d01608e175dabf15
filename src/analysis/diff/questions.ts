// Splits "is there a call that one rule set refuses and the other allows?" into one small question for each changed rule.
import { allOf, anyOf, not } from '../../policy/conditions.js';
import { ALWAYS, type Condition, type RuleSet, type Stage } from '../../rules/tree.js';
import { type Interner, isEnforced } from '../conditions.js';

/** Is there a call of which all the conditions hold? */
export interface Question {
  readonly conditions: readonly Condition[];
  /** The one CUSTOM provider that is taken to refuse. All others agree. */
  readonly refusingProvider: string | undefined;
}

/** What decides a rule set's verdicts. Each list is one stage's interned conditions. */
export interface Gates {
  readonly allowing: readonly (readonly Condition[])[];
  /** DENY stages have no provider. */
  readonly refusing: readonly { readonly provider: string | undefined; readonly conditions: readonly Condition[] }[];
}

export function gatesOf({ stages }: RuleSet, interner: Interner): Gates {
  const conditionsOf = ({ rules }: Stage): Condition[] => [
    ...new Set(rules.map(({ condition }) => interner.intern(condition))),
  ];
  return {
    allowing: stages.filter((stage) => isEnforced(stage, 'ALLOW')).map(conditionsOf),
    refusing: stages
      .filter((stage) => isEnforced(stage, 'DENY') || isEnforced(stage, 'CUSTOM'))
      .map((stage) => ({ provider: stage.provider, conditions: conditionsOf(stage) })),
  };
}

/**
 * A call that `strict` refuses and `lax` allows answers at least one of these. It is refused either by a rule that
 * `lax` lacks, or by an ALLOW stage; and then it matches an ALLOW rule of `lax` that this stage lacks.
 */
export function questionsFor(strict: Gates, lax: Gates): Question[] {
  const allowed = allowedBy(lax, undefined);
  const byAllowStage = strict.allowing.flatMap((stage) => {
    const known = new Set(stage);
    const [added = [ALWAYS]] = lax.allowing
      .map((other) => other.filter((condition) => !known.has(condition)))
      .sort((a, b) => a.length - b.length);
    return added.map((rule) => ({ conditions: [rule, not(anyOf(stage)), allowed], refusingProvider: undefined }));
  });
  const byRefusingRule = strict.refusing.flatMap(({ provider, conditions }) => {
    const kept = new Set(refusingIn(lax, provider).flat());
    const isAllowed = allowedBy(lax, provider);
    return conditions
      .filter((rule) => !kept.has(rule))
      .map((rule) => ({ conditions: [rule, isAllowed], refusingProvider: provider }));
  });
  return [...byRefusingRule, ...byAllowStage];
}

function allowedBy(gates: Gates, refusingProvider: string | undefined): Condition {
  return allOf([
    not(anyOf(refusingIn(gates, refusingProvider).map((stage) => anyOf(stage)))),
    ...gates.allowing.map((stage) => anyOf(stage)),
  ]);
}

function refusingIn({ refusing }: Gates, refusingProvider: string | undefined): (readonly Condition[])[] {
  return refusing
    .filter(({ provider }) => provider === undefined || provider === refusingProvider)
    .map(({ conditions }) => conditions);
}
