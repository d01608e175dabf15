import { isDeepStrictEqual } from 'node:util';
import { allOf, not, PRINCIPAL, present } from '../../policy/conditions.js';
import type { Lowered } from '../../policy/lower.js';
import { splittersOf } from '../../rules/claims.js';
import type { Providers } from '../../rules/decision.js';
import { interpret } from '../../rules/interpreter.js';
import type { Request } from '../../rules/request.js';
import type { RuleSet } from '../../rules/tree.js';
import { Interner, testsIn } from '../conditions.js';
import { Explainer, type Explanation } from '../explainer.js';
import { sampleRequests } from '../samples.js';
import { Deadline } from '../search/deadline.js';
import { type Example, findRequest } from '../search/search.js';
import type { Found } from '../search/text.js';
import { authenticationChanges } from './authentication-changes.js';
import { gatesOf, type Question, questionsFor } from './questions.js';

/** A request whose verdict changes. */
export interface Change {
  readonly request: Request;
  /** The CUSTOM provider that must refuse for the verdict to change. All others are taken to agree. */
  readonly refusingProvider?: string | undefined;
  readonly old: Explanation;
  readonly new: Explanation;
}

export interface DiffReport {
  /** True only when it is proved that no verdict changes, and authentication is the same too. */
  readonly equivalent: boolean;
  /** Whether each changed rule either has an example here, or is proved to change no verdict. */
  readonly exhaustive: boolean;
  /** Why the search was not exhaustive. */
  readonly gaps: readonly Gap[];
  readonly newlyAllowed: readonly Change[];
  readonly newlyDenied: readonly Change[];
  readonly authentication: readonly string[];
}

export type Gap = 'example-limit' | 'time-limit' | 'too-complex' | 'not-compared';

export interface DiffSettings {
  /** The most examples for each direction. */
  readonly limit: number;
  readonly timeLimitSeconds?: number | undefined;
  readonly onProgress?: ((done: number, total: number) => void) | undefined;
}

/** How many sampled requests are tried when the search cannot settle a question. */
const MAX_SAMPLES = 100_000;

/** Both rule sets must normalise paths alike. */
export function diff(before: Lowered, after: Lowered, settings: DiffSettings): DiffReport {
  const interner = new Interner();
  const [oldGates, newGates] = [gatesOf(before.ruleSet, interner), gatesOf(after.ruleSet, interner)];
  const [opening, closing] = [questionsFor(oldGates, newGates), questionsFor(newGates, oldGates)];
  const comparison = new Comparison(before, after, settings, opening.length + closing.length);
  try {
    comparison.answer(opening, comparison.newlyAllowed);
    comparison.answer(closing, comparison.newlyDenied);
    if (splitsClaimsDifferently(before.ruleSet, after.ruleSet)) comparison.gaps.add('too-complex');
    if (comparison.gaps.has('too-complex')) comparison.sample();
  } finally {
    comparison.close();
  }
  const [newlyAllowed, newlyDenied] = [[...comparison.newlyAllowed.values()], [...comparison.newlyDenied.values()]];
  const authentication = authenticationChanges(before, after, interner);
  const exhaustive = comparison.gaps.size === 0;
  const equivalent = exhaustive && newlyAllowed.length + newlyDenied.length + authentication.length === 0;
  return { equivalent, exhaustive, gaps: [...comparison.gaps], newlyAllowed, newlyDenied, authentication };
}

/** By request, so that none is shown twice. */
type Changes = Map<string, Change>;

class Comparison {
  readonly newlyAllowed: Changes = new Map();
  readonly newlyDenied: Changes = new Map();
  readonly gaps = new Set<Gap>();
  private readonly deadline: Deadline;
  private explainers: readonly [Explainer, Explainer] | undefined;
  private asked = 0;

  constructor(
    private readonly before: Lowered,
    private readonly after: Lowered,
    private readonly settings: DiffSettings,
    private readonly questionCount: number,
  ) {
    this.deadline = new Deadline(settings.timeLimitSeconds);
  }

  /** One example for each question comes first. Room that is left goes to more examples, which differ in their values. */
  answer(questions: readonly Question[], changes: Changes): void {
    const followUps: Question[] = [];
    const ask = (question: Question, example: Example): void => {
      const isConfirmed = this.confirm(example.request, question.refusingProvider) === changes;
      if (!isConfirmed) this.gaps.add('too-complex');
      else followUps.push({ ...question, conditions: [...question.conditions, not(allOf(example.passed))] });
    };
    for (const question of questions) {
      this.settings.onProgress?.(this.asked++, this.questionCount);
      const found = this.search(question);
      if (found === 'none') continue;
      if (found === 'unknown') this.gaps.add(this.deadline.hasPassed ? 'time-limit' : 'too-complex');
      else if (changes.size >= this.settings.limit) return void this.gaps.add('example-limit');
      else ask(question, found.value);
    }
    for (const question of followUps) {
      if (changes.size >= this.settings.limit) return;
      const found = this.find(question, true);
      if (typeof found !== 'string') ask(question, found.value);
    }
  }

  /** Tries requests at the edges of the rules, as a second chance for what the search gave up on. */
  sample(): void {
    const isOutOfTime = this.deadline.forOneSearch();
    const causes = new Set<string>();
    for (const { ruleSet } of [this.after, this.before]) {
      let count = 0;
      for (const request of sampleRequests(ruleSet)) {
        if (++count > MAX_SAMPLES || isOutOfTime()) break;
        const [was, is] = this.engines().map((explainer) => explainer.decide(request, this.providers(undefined)));
        const cause = JSON.stringify([was, is]);
        if (was?.allowed === is?.allowed || causes.has(cause)) continue;
        causes.add(cause);
        if ((is?.allowed ? this.newlyAllowed : this.newlyDenied).size < this.settings.limit)
          this.confirm(request, undefined);
      }
    }
  }

  close(): void {
    for (const explainer of this.explainers ?? []) explainer.close();
  }

  /** A proof must cover every request that the engine takes, but an ordinary call makes the better example. */
  private search(question: Question): Found<Example> {
    const any = this.find(question, false);
    if (any === 'none') return any;
    const ordinary = this.find(question, true);
    return typeof ordinary === 'string' ? any : ordinary;
  }

  private find({ conditions }: Question, isOrdinary: boolean): Found<Example> {
    const { mtls, portMtls } = this.after.authentication;
    const needsPeer = isOrdinary && mtls === 'STRICT' && portMtls.every(({ mode }) => mode === 'STRICT');
    return findRequest(
      needsPeer ? [...conditions, present(PRINCIPAL)] : conditions,
      { ...this.after.ruleSet, isOrdinary },
      this.deadline.forOneSearch(),
    );
  }

  /** Files a request under the way in which its verdict changes, if both matchers and the interpreter say that it does. */
  private confirm(request: Request, refusingProvider: string | undefined): Changes | undefined {
    const providers = this.providers(refusingProvider);
    const [was, is] = this.engines().map((explainer) => {
      const decision = explainer.decide(request, providers);
      const isAgreed = interpret(explainer.lowered.ruleSet, request, providers).allowed === decision.allowed;
      return isAgreed ? explainer.explain(request, decision, 0) : undefined;
    });
    if (!was || !is || was.allowed === is.allowed) return undefined;
    const changes = is.allowed ? this.newlyAllowed : this.newlyDenied;
    return changes.set(JSON.stringify(request), { request, refusingProvider, old: was, new: is });
  }

  private providers(refusingProvider: string | undefined): Providers {
    const names = [this.before, this.after].flatMap(({ ruleSet }) =>
      ruleSet.stages.flatMap(({ provider }) => provider ?? []),
    );
    return Object.fromEntries(names.map((name) => [name, () => name !== refusingProvider]));
  }

  /** Compiled only once there is something to confirm. */
  private engines(): readonly [Explainer, Explainer] {
    this.explainers ??= [new Explainer(this.before), new Explainer(this.after)];
    return this.explainers;
  }
}

/** Then even a rule that stays the same can see another request, and the search sees each request only one way. */
function splitsClaimsDifferently(before: RuleSet, after: RuleSet): boolean {
  if (isDeepStrictEqual(before.spaceDelimitedClaims, after.spaceDelimitedClaims)) return false;
  return [...before.stages, ...after.stages]
    .flatMap(({ rules }) => rules.flatMap(({ condition }) => testsIn(condition)))
    .some((test) => {
      if (test.kind === 'port' || test.kind === 'ip' || test.attribute.kind !== 'claim') return false;
      const { path } = test.attribute;
      return !isDeepStrictEqual(
        splittersOf(path, before.spaceDelimitedClaims),
        splittersOf(path, after.spaceDelimitedClaims),
      );
    });
}
