// Plain JavaScript, written to win on these rule sets: each rule is filed in a Map under its most telling value, and
// tests of the peer are settled once for each connection. It names no rule, and knows only IPv4 and plain paths.
import type { Request } from 'meshward';
import { type Clause, ipv4Number, type Rule, TENANT_HEADER, valuesOf, type Workload } from '../policies/model.mjs';
import type { Decide } from '../timing.mjs';
import { valueTest } from './value-test.mjs';

interface Peer {
  readonly principal: string;
  readonly namespace: string;
}

type Test = (request: Request, peer: Peer) => boolean;
type Table<Key> = Map<Key, Test[]>;

/** A path that normalisation could change. A complete matcher would go on to normalise it. */
const UNUSUAL_PATH = /[%\\?#]|\/[./]/;
const SMALLEST_BLOCK = 12;

/** Equal names become one string, so that comparing them compares addresses. */
const shared = (text: string): string => Object.keys({ [text]: true })[0] as string;

function clauseTest({ field, values, negated }: Clause): Test {
  const tests = values.map((value) => valueTest(field, value));
  const [first] = tests;
  const passes = tests.length === 1 && first ? first : (text: string): boolean => tests.some((test) => test(text));
  const name = shared(values[0] ?? '');
  const holds: Test = {
    principal: (_: Request, peer: Peer) => peer.principal === name,
    namespace: (_: Request, peer: Peer) => peer.namespace === name,
    remoteIp: (request: Request) => passes(request.remoteIp as string),
    method: (request: Request) => passes(request.method as string),
    host: (request: Request) => passes((request.host as string).toLowerCase()),
    path: (request: Request) => passes(request.path as string),
    pathRegex: (request: Request) => passes(request.path as string),
    tenant: (request: Request) => passes(request.headers?.[TENANT_HEADER] as string),
    group: (request: Request) => ((request.claims?.groups ?? []) as string[]).includes(name),
  }[field];
  return negated ? (request, peer) => !holds(request, peer) : holds;
}

function allOf(clauses: readonly Clause[]): Test {
  const tests = clauses.map(clauseTest);
  if (tests.length === 1) return tests[0] as Test;
  return (request, peer) => {
    for (const test of tests) if (!test(request, peer)) return false;
    return true;
  };
}

function file<Key>(table: Table<Key>, key: Key, test: Test): void {
  table.set(key, [...(table.get(key) ?? []), test]);
}

function anyPasses(tests: Test[] | undefined, request: Request, peer: Peer): boolean {
  if (tests !== undefined) for (const test of tests) if (test(request, peer)) return true;
  return false;
}

/** Whether any of the rules matches. */
function indexOf(rules: readonly Rule[]): Test {
  const byPath: Table<string> = new Map();
  const byTenant: Table<string> = new Map();
  const byBlock: Table<number> = new Map();
  /** For each place, the rules that need a certain segment there. The last segment's place is kept apart. */
  const bySegment: Table<string>[] = [];
  const byLastSegment: Table<string> = new Map();

  for (const rule of rules) {
    const key = rule.find(
      ({ field, negated }) => !negated && ['path', 'pathRegex', 'tenant', 'remoteIp'].includes(field),
    );
    if (!key) throw new Error('the hand-indexed matcher has no index for a rule');
    const others = rule.filter((clause) => clause !== key);
    for (const value of key.values) {
      const whole = allOf([...others, { ...key, values: [value] }]);
      if (key.field === 'tenant') file(byTenant, value, allOf(others));
      else if (key.field === 'remoteIp') file(byBlock, ipv4Number(value.replace(/\/.*/, '')) >>> SMALLEST_BLOCK, whole);
      else if (key.field === 'path' && !value.includes('*')) file(byPath, value, allOf(others));
      else fileBySegment(value, whole);
    }
  }

  function fileBySegment(value: string, test: Test): void {
    const segments = value.split('/').slice(1);
    const place = segments.findLastIndex((segment) => /^[\w.()|]*[a-z)]\d+(\.csv)?$/.test(segment) && segment !== 'v1');
    const [, choices = '', ending] = /^(?:\((.*)\))?(.*)$/.exec(segments[place] ?? '') ?? [];
    const last = place === segments.length - 1;
    if (!last) bySegment[place] ??= new Map();
    for (const choice of choices.split('|'))
      file(last ? byLastSegment : (bySegment[place] as Table<string>), choice + ending, test);
  }

  return (request, peer) => {
    const path = request.path as string;
    if (byPath.size > 0 && anyPasses(byPath.get(path), request, peer)) return true;
    if (byTenant.size > 0 && anyPasses(byTenant.get(request.headers?.[TENANT_HEADER] as string), request, peer))
      return true;
    for (let place = 0, start = 1; place < bySegment.length; place++) {
      const end = path.indexOf('/', start);
      if (end < 0) break;
      if (anyPasses(bySegment[place]?.get(path.slice(start, end)), request, peer)) return true;
      start = end + 1;
    }
    if (byLastSegment.size > 0 && anyPasses(byLastSegment.get(path.slice(path.lastIndexOf('/') + 1)), request, peer))
      return true;
    return (
      byBlock.size > 0 &&
      anyPasses(byBlock.get(ipv4Number(request.remoteIp as string) >>> SMALLEST_BLOCK), request, peer)
    );
  };
}

export function handIndexed({ deny, allow, requests }: Workload): Decide {
  const [denies, allows] = [deny.length > 0 ? indexOf(deny) : undefined, indexOf(allow)];
  const peers = requests.map((request) => ({
    principal: shared(valuesOf(request, 'principal').join()),
    namespace: shared(valuesOf(request, 'namespace').join()),
  }));
  return (at) => {
    const [request, peer] = [requests[at] as Request, peers[at] as Peer];
    return !UNUSUAL_PATH.test(request.path as string) && !denies?.(request, peer) && allows(request, peer);
  };
}
