// Finds a request of which some conditions hold, or shows that there is none.
//
// The search always has a whole request in hand. It looks for a condition that the request breaks, and mends that
// alone, so that of 10,000 rules it meets only those that get in the way.
import { anyOf, literal, not, regex, stringTest } from '../../policy/conditions.js';
import { type RequestView, viewRequest } from '../../rules/attributes.js';
import { splittersOf } from '../../rules/claims.js';
import type { Request } from '../../rules/request.js';
import { ALWAYS, type Condition, type RuleSet, type Test } from '../../rules/tree.js';
import { isTest, partsOfCondition, remembered } from '../conditions.js';
import { candidatesOf, firstPassing, passes } from '../evaluate.js';
import { PLAIN_CALL, placeOf, requestOf } from '../sample-draft.js';
import { type Demand, findValue, type Universe } from './field.js';
import { type Found, isOneText } from './text.js';

export interface Example {
  readonly request: Request;
  /** The tests that the request was shaped to pass. */
  readonly passed: readonly Test[];
}

/** A choice is known by its depth in the search; 0 stands for what was given. */
interface Caused {
  readonly choice: number;
}

interface Goal extends Caused {
  readonly condition: Condition;
  readonly wanted: boolean;
}

interface Slot {
  readonly place: readonly string[];
  readonly value: unknown;
  readonly demands: readonly (Demand & Caused)[];
}

type Slots = ReadonlyMap<string, Slot>;

/** The choices that together lead to a dead end. The search backs up to the last of them, past all others. */
type DeadEnd = Set<number>;

const MAX_DEPTH = 500;
const NO_WORDS = regex(' *');

const START: Slots = new Map(Array.from(PLAIN_CALL, ([key, { place, value }]) => [key, { place, value, demands: [] }]));
const keyOf = remembered((test: Test) => JSON.stringify(placeOf(test)));
const firstKeyOf = (condition: Condition | undefined): string => {
  if (!condition) return '';
  return isTest(condition) ? keyOf(condition) : firstKeyOf(partsOfCondition(condition)[0]);
};

/** `isOutOfTime` is asked at every step. Put the most telling conditions first. */
export function findRequest(
  conditions: readonly Condition[],
  universe: Universe,
  isOutOfTime: () => boolean,
): Found<Example> {
  const search = new Search(universe, isOutOfTime);
  const goals = conditions.map((condition) => ({ condition, wanted: true, choice: 0 }));
  const result = search.meet(goals, START, 1);
  if (result instanceof Set) return search.hasGaps ? 'unknown' : 'none';
  return { value: result };
}

class Search {
  /** Whether some part was given up on, so that finding nothing proves nothing. */
  hasGaps = false;
  private readonly ruleSet: RuleSet;

  constructor(
    private readonly universe: Universe,
    private readonly isOutOfTime: () => boolean,
  ) {
    this.ruleSet = { ...universe, stages: [] };
  }

  meet(givenGoals: readonly Goal[], givenSlots: Slots, depth: number): Example | DeadEnd {
    const goals = [...givenGoals];
    const slots = new Map(givenSlots);
    for (;;) {
      if (depth > MAX_DEPTH || this.isOutOfTime()) {
        this.hasGaps = true;
        return new Set();
      }
      const request = requestFrom(slots);
      const view = viewRequest(this.ruleSet, request);
      const broken = goals.find(({ condition, wanted }) => passes(condition, view) !== wanted);
      if (!broken) return { request, passed: passedTests(slots) };
      const goal = narrowed(broken, view, slots);
      if (!isTest(goal.condition)) return this.choose(goal, goals, slots, view, depth);

      const { condition: test, wanted, choice } = goal;
      const earlier = slots.get(keyOf(test))?.demands ?? [];
      if (earlier.some((demand) => demand.test === test && demand.wanted === wanted)) {
        // The field was given a value for this very test, and another field undoes it.
        const proviso = wanted ? this.provisoOf(test) : ALWAYS;
        if (passes(proviso, view)) return this.giveUp(depth);
        goals.unshift({ condition: proviso, wanted: true, choice });
        continue;
      }
      const demands = [...earlier, { test, wanted, choice }];
      const found = findValue(demands, this.universe);
      if (found === 'unknown') return this.giveUp(depth);
      if (found === 'none') return new Set(demands.map((demand) => demand.choice));
      slots.set(keyOf(test), { place: placeOf(test), value: found.value, demands });
    }
  }

  /** Tries each way to make an OR hold, or an AND fail. */
  private choose(goal: Goal, goals: Goal[], slots: Slots, view: RequestView, depth: number): Example | DeadEnd {
    const { condition, wanted } = goal as Goal & { condition: { kind: 'and' | 'or' } };
    const deadEnd = new Set([goal.choice]);
    const isSettled = (test: Test): boolean => {
      const settling = slots.get(keyOf(test))?.demands.find((demand) => this.settles(demand, test));
      if (settling) deadEnd.add(settling.choice);
      return settling !== undefined;
    };
    const places = condition.kind === 'or' ? candidatesOf(condition, view, isSettled) : condition.conditions.keys();
    for (const place of places) {
      const chosen = { condition: condition.conditions[place] as Condition, wanted, choice: depth };
      const result = this.meet([chosen, ...goals], slots, depth + 1);
      if (!(result instanceof Set && result.delete(depth))) return result;
      for (const choice of result) deadEnd.add(choice);
    }
    return deadEnd;
  }

  /** Whether a demand leaves only one value for what a test reads. */
  private settles({ test: demanded, wanted }: Demand, test: Test): boolean {
    if (!wanted || demanded.kind !== 'string' || test.kind !== 'string' || !isOneText(demanded.match)) return false;
    const [field] = placeOf(test);
    if (field === 'path') return demanded.attribute.kind === test.attribute.kind;
    return field === 'method' || field === 'host' || (field === 'peer' && this.universe.isOrdinary);
  }

  /** A claim stays a string only if its issuer does not have it split, or it has no words. */
  private provisoOf(test: Test): Condition {
    if (test.kind !== 'string' || test.attribute.kind !== 'claim' || test.attribute.listDepth > 0) return ALWAYS;
    const issuers = splittersOf(test.attribute.path, this.universe.spaceDelimitedClaims).map(({ issuer }) =>
      issuer === undefined
        ? ALWAYS
        : stringTest({ kind: 'claim', path: ['iss'], listDepth: 0 }, literal('exact', issuer)),
    );
    return anyOf([not(anyOf(issuers)), stringTest(test.attribute, NO_WORDS)]);
  }

  /** Blames every choice, so that the other branches are still tried. */
  private giveUp(depth: number): DeadEnd {
    this.hasGaps = true;
    return new Set(Array.from({ length: depth }, (_, choice) => choice));
  }
}

/** The part of a broken goal that must be mended whatever else is done: a test, or a choice. */
function narrowed(goal: Goal, view: RequestView, slots: Slots): Goal {
  const { condition, wanted } = goal;
  if (condition.kind === 'not')
    return narrowed({ ...goal, condition: condition.condition, wanted: !wanted }, view, slots);
  let part: Condition | undefined;
  if (condition.kind === 'and' && wanted) {
    // A part whose field is already spoken for is the likeliest to fail, and failing early is cheap.
    const broken = condition.conditions.filter((each) => !passes(each, view));
    part = broken.find((each) => slots.get(firstKeyOf(each))?.demands.length) ?? broken[0];
  }
  if (condition.kind === 'or' && !wanted) part = condition.conditions[firstPassing(condition, view) as number];
  return part ? narrowed({ ...goal, condition: part }, view, slots) : goal;
}

function passedTests(slots: Slots): Test[] {
  return [...slots.values()].flatMap(({ demands }) => demands.filter(({ wanted }) => wanted).map(({ test }) => test));
}

function requestFrom(slots: Slots): Request {
  const fields = [...slots.values()].flatMap(({ place, value }) => {
    if (place[0] !== 'peer' || !Array.isArray(value)) return [{ place, value }];
    const [principal, ...others] = value;
    return [
      { place, value: principal },
      { place: ['peer', 'otherNames'], value: others.length > 0 ? others : undefined },
    ];
  });
  return requestOf(fields);
}
