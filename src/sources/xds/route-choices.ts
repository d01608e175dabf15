import { allOf, anyOf, not } from '../../policy/conditions.js';
import { routeCondition } from '../../policy/envoy/route-match.js';
import { Field } from '../../policy/field.js';
import { quote } from '../../policy/nearest.js';
import { foldAscii } from '../../rules/bytes.js';
import { ALWAYS, type Condition, NEVER } from '../../rules/tree.js';
import { refuse } from './refuse.js';
import { matchesAll, type RouteEffect, type RouteTable } from './routes.js';

/** The first of a list of choices whose test holds is taken. */
interface Choice<Value> {
  readonly test: Condition;
  readonly value: Value;
}

/** Tells in a condition which route a call takes, so that the matcher chooses routes as Envoy does. */
export class RouteChoices {
  readonly #hosts: readonly Choice<readonly Choice<RouteEffect>[]>[];

  constructor(table: RouteTable) {
    const seen = new Set<string>();
    const ranked = table.flatMap(({ domains, routes }) => {
      const value = routes.map((route) => ({
        test: matchesAll(route.match) ? ALWAYS : routeCondition(Field.of(route.match, 'match')),
        value: route,
      }));
      return domains.map((written) => {
        const domain = foldAscii(written);
        if (seen.has(domain)) refuse(`the domain ${quote(domain)} appears twice`);
        seen.add(domain);
        return { ...domainTest(domain), length: domain.length, value };
      });
    });
    this.#hosts = ranked.sort((a, b) => a.rank - b.rank || b.length - a.length);
  }

  tests(): Condition[] {
    return this.#hosts.flatMap(({ test, value }) => [test, ...value.map((route) => route.test)]);
  }

  /** Holds for the calls whose route has this effect. */
  where(wanted: (effect: RouteEffect) => boolean): Condition {
    const byRoutes = new Map<object, Condition>();
    return firstMatch(this.#hosts, (routes) => {
      const condition = byRoutes.get(routes) ?? firstMatch(routes, (effect) => (wanted(effect) ? ALWAYS : NEVER));
      byRoutes.set(routes, condition);
      return condition;
    });
  }
}

/** Envoy tries exact names, then suffixes, then prefixes, then `*`. A wildcard stands for at least one character. */
function domainTest(domain: string): { readonly rank: number; readonly test: Condition } {
  const host = (kind: 'exact' | 'prefix' | 'suffix', text: string): Condition => ({
    kind: 'string',
    attribute: { kind: 'header', name: ':authority' },
    match: { kind, text, ignoreCase: true },
  });
  const longer = (kind: 'prefix' | 'suffix', text: string) => allOf([host(kind, text), not(host('exact', text))]);
  if (domain === '*') return { rank: 3, test: ALWAYS };
  if (domain.startsWith('*')) return { rank: 1, test: longer('suffix', domain.slice(1)) };
  if (domain.endsWith('*')) return { rank: 2, test: longer('prefix', domain.slice(0, -1)) };
  return { rank: 0, test: host('exact', domain) };
}

/** Holds when the first choice whose test holds also passes `then`. Halving keeps it shallow, and n log n in size. */
function firstMatch<Value>(choices: readonly Choice<Value>[], then: (value: Value) => Condition): Condition {
  const [first] = choices;
  if (!first) return NEVER;
  const outcomes = choices.map(({ value }) => then(value));
  const build = (from: number, to: number): Condition => {
    const outcome = outcomes[from] ?? NEVER;
    const anyTest = (end: number) => some(choices.slice(from, end).map(({ test }) => test));
    if (outcomes.slice(from, to).every((other) => other === outcome)) return both(anyTest(to), outcome);
    const middle = (from + to) >>> 1;
    return some([build(from, middle), both(unless(anyTest(middle)), build(middle, to))]);
  };
  return build(0, choices.length);
}

// These fold constants away, so that Istio's one catch-all route adds nothing to a rule.

function some(conditions: readonly Condition[]): Condition {
  const possible = conditions.filter((condition) => condition !== NEVER);
  if (possible.includes(ALWAYS)) return ALWAYS;
  return possible.length > 0 ? anyOf(possible) : NEVER;
}

function both(...conditions: readonly Condition[]): Condition {
  return conditions.includes(NEVER) ? NEVER : allOf(conditions.filter((condition) => condition !== ALWAYS));
}

export function unless(condition: Condition): Condition {
  if (condition === ALWAYS) return NEVER;
  return condition === NEVER ? ALWAYS : not(condition);
}
