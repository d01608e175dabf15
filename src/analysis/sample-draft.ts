// A request under construction, and a small solver that makes a condition true or false of it.
import { viewRequest } from '../rules/attributes.js';
import { holds } from '../rules/interpreter.js';
import type { Request } from '../rules/request.js';
import type { Condition, RuleSet, Test } from '../rules/tree.js';
import { isPath, type Random, takesRepeats, valueEnding, valuesJoining, valuesNear } from './sample-values.js';

/** The keys that lead to one field of a request. */
type Place = readonly string[];

interface Demand {
  readonly test: Test;
  readonly wanted: boolean;
  readonly earlier: Demand | undefined;
}

interface Slot {
  readonly place: Place;
  readonly value: unknown;
  /** What the value was chosen to pass or fail. */
  readonly demands?: Demand | undefined;
}

/** Never changed once handed on. */
export type Draft = ReadonlyMap<string, Slot>;

const FIELD_OF_HEADER = new Map([
  [':method', 'method'],
  [':authority', 'host'],
]);
const PLACE_OF_ADDRESS = { peerIp: ['peer', 'ip'], localIp: ['local', 'ip'], remoteIp: ['remoteIp'] };

/** The search is not complete: it gives up after this many alternatives of one choice. */
const MAX_ALTERNATIVES = 8;

export function placeOf(test: Test): Place {
  if (test.kind === 'port') return ['local', 'port'];
  if (test.kind === 'ip') return PLACE_OF_ADDRESS[test.attribute];
  const { attribute } = test;
  if (isPath(attribute)) return ['path'];
  switch (attribute.kind) {
    case 'header': {
      const field = FIELD_OF_HEADER.get(attribute.name);
      return field ? [field] : ['headers', attribute.name];
    }
    case 'custom':
      return ['attributes', attribute.name];
    case 'claim':
      return ['claims', ...attribute.path];
    case 'sni':
      return ['sni'];
    default:
      return ['peer', 'principal'];
  }
}

function withSlot(draft: Draft, slot: Slot): Draft {
  return new Map(draft).set(JSON.stringify(slot.place), slot);
}

/** The draft with this value for the test's attribute, whole and as the end of the value that it has. */
export function* withValue(draft: Draft, test: Test, value: unknown): Generator<Draft> {
  const place = placeOf(test);
  yield withSlot(draft, { place, value });
  const ending = valueEnding(test, draft.get(JSON.stringify(place))?.value, value);
  if (ending !== undefined && ending !== value) yield withSlot(draft, { place, value: ending });
}

/** An unremarkable plaintext call, which fills the fields that a rule says nothing of. */
export const PLAIN_CALL: Draft = [
  { place: ['method'], value: 'GET' },
  { place: ['host'], value: 'service.example' },
  { place: ['path'], value: '/' },
  { place: ['peer', 'ip'], value: '198.51.100.7' },
  { place: ['local', 'ip'], value: '198.51.100.1' },
  { place: ['local', 'port'], value: 8080 },
].reduce(withSlot, new Map());

export function requestOf(slots: Iterable<Slot>): Request {
  const request: Record<string, unknown> = {};
  for (const { place, value } of slots) {
    // A rule can test the whole payload, but that is always a map.
    if (value === undefined || (place.length === 1 && place[0] === 'claims' && !isMap(value))) continue;
    let map = request;
    for (const [depth, key] of place.entries()) {
      const inner = Object.hasOwn(map, key) ? map[key] : undefined;
      const next = depth === place.length - 1 ? value : { ...(isMap(inner) && inner) };
      // Plain assignment would not create a key called "__proto__".
      if (key !== '__proto__') map[key] = next;
      else Object.defineProperty(map, key, { value: next, enumerable: true, writable: true, configurable: true });
      map = next as Record<string, unknown>;
    }
  }
  return request;
}

function isMap(value: unknown): value is object {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

export class Solver {
  private readonly values = new WeakMap<Test, unknown[]>();

  constructor(
    private readonly ruleSet: RuleSet,
    private readonly random: Random,
  ) {}

  valuesNear(test: Test): unknown[] {
    const values = this.values.get(test) ?? valuesNear(test, this.random);
    this.values.set(test, values);
    return values;
  }

  /** A draft of which the condition is as wanted, and which still meets its earlier demands; if one is found. */
  force(condition: Condition, wanted: boolean, draft: Draft): Draft | undefined {
    if (condition.kind === 'not') return this.force(condition.condition, !wanted, draft);
    if (condition.kind !== 'and' && condition.kind !== 'or') return this.forceTest(condition, wanted, draft);
    const { conditions } = condition;
    if ((condition.kind === 'or') === wanted) return this.forceAny(conditions, wanted, draft);
    let result: Draft | undefined = draft;
    for (const part of conditions) result &&= this.force(part, wanted, result);
    return result;
  }

  forceAny(conditions: readonly Condition[], wanted: boolean, draft: Draft): Draft | undefined {
    const start = this.random(conditions.length);
    for (let tried = 0; tried < Math.min(conditions.length, MAX_ALTERNATIVES); tried++) {
      const result = this.force(conditions[(start + tried) % conditions.length] as Condition, wanted, draft);
      if (result) return result;
    }
    return undefined;
  }

  private forceTest(test: Test, wanted: boolean, draft: Draft): Draft | undefined {
    const place = placeOf(test);
    const { value: current, demands: earlier } = draft.get(JSON.stringify(place)) ?? {};
    const demands = { test, wanted, earlier };
    if (this.meets(place, current, { test, wanted, earlier: undefined })) {
      return withSlot(draft, { place, value: current, demands });
    }
    for (const value of this.candidates(demands, current)) {
      if (this.meets(place, value, demands)) return withSlot(draft, { place, value, demands });
    }
    return undefined;
  }

  private *candidates({ test, earlier }: Demand, current: unknown): Generator<unknown> {
    const own = this.valuesNear(test);
    yield* own;
    if (!earlier) return;
    yield* this.valuesNear(earlier.test);
    if (test.kind === 'ip' || test.kind === 'port') return;
    yield* valuesJoining(current, own[0]).filter((value) => takesRepeats(test.attribute) || !Array.isArray(value));
  }

  private meets(place: Place, value: unknown, demands: Demand): boolean {
    const view = viewRequest(this.ruleSet, requestOf([{ place, value }]));
    for (let demand: Demand | undefined = demands; demand; demand = demand.earlier) {
      if (holds(demand.test, view) !== demand.wanted) return false;
    }
    return !view.refusal;
  }
}
