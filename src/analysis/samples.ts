import type { Request } from '../rules/request.js';
import type { Condition, RuleSet } from '../rules/tree.js';
import { type Draft, PLAIN_CALL, requestOf, Solver, withValue } from './sample-draft.js';
import { type Random, seededRandom } from './sample-values.js';

export interface SampleOptions {
  /** The same rules and seed give the same requests. */
  readonly seed?: number | undefined;
  /** How many requests to add for each rule that mix its fields with those of other rules. Default 8. */
  readonly variations?: number | undefined;
}

/** How many earlier drafts are kept to mix with. */
const POOL_SIZE = 1024;

/**
 * Requests that hit and nearly miss each rule. For each test, the rest of its rule is arranged so that the test
 * decides, and its field then takes each value around the test's edge. Requests can repeat.
 */
export function* sampleRequests(
  ruleSet: RuleSet,
  { seed = 1, variations = 8 }: SampleOptions = {},
): Generator<Request> {
  const random = seededRandom(seed);
  const solver = new Solver(ruleSet, random);
  const gates = ruleSet.stages
    .filter(({ action, dryRun }) => action === 'ALLOW' && !dryRun)
    .map((stage) => ({ stage, conditions: stage.rules.map(({ condition }) => condition) }));
  const pool = [PLAIN_CALL];

  yield {};
  yield requestOf(PLAIN_CALL.values());
  for (const stage of ruleSet.stages) {
    for (const { condition } of stage.rules) {
      let hit = solver.force(condition, true, PLAIN_CALL) ?? PLAIN_CALL;
      // A rule changes a verdict only for a call that the other stages let through.
      for (const gate of gates) if (gate.stage !== stage) hit = solver.forceAny(gate.conditions, true, hit) ?? hit;
      yield requestOf(hit.values());
      for (const draft of around(condition, hit, solver)) {
        pool[pool.length < POOL_SIZE ? pool.length : random(POOL_SIZE)] = draft;
        yield requestOf(draft.values());
      }
      for (let count = 0; count < variations; count++) yield mixed(hit, pool[random(pool.length)] as Draft, random);
    }
  }
}

/** `draft` is one in which this condition decides its rule. */
function* around(condition: Condition, draft: Draft, solver: Solver): Generator<Draft> {
  if (condition.kind === 'not') {
    yield* around(condition.condition, draft, solver);
  } else if (condition.kind === 'and' || condition.kind === 'or') {
    // One part decides an AND when all are true, and an OR when all are false.
    const poised = solver.force(condition, condition.kind === 'and', withoutDemands(draft)) ?? draft;
    for (const part of condition.conditions) yield* around(part, poised, solver);
  } else {
    for (const value of solver.valuesNear(condition)) yield* withValue(draft, condition, value);
  }
}

function withoutDemands(draft: Draft): Draft {
  return new Map(Array.from(draft, ([key, { place, value }]) => [key, { place, value }]));
}

function mixed(first: Draft, second: Draft, random: Random): Request {
  const slots = new Map(second);
  for (const [key, slot] of first) if (!slots.has(key) || random(2)) slots.set(key, slot);
  return requestOf(slots.values());
}
