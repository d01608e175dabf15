// Plain JavaScript, written to win on these rule sets. A rule that names a peer is handed to that peer's connection.
// Any other is filed in a Map under its most telling value. It names no rule, and knows only IPv4 and plain paths.
import type { Request } from 'meshward';
import { fieldsOf, ipv4Number, type Rule, valuesOf, type Workload } from '../policies/model.mjs';
import type { Decide } from '../timing.mjs';
import { allHold, type Peer, shared, type Test, testOf } from './hand-tests.mjs';

/** For each of some rules, the tests that remain. */
type Candidates = Test[][];
type Table<Key> = Map<Key, Candidates>;

/** A path that normalisation could change. A complete matcher would go on to normalise it. */
const UNUSUAL_PATH = /[%\\?#]|\/[./]/;
const SMALLEST_BLOCK = 12;
const KEY_FIELDS = ['principal', 'namespace', 'path', 'pathRegex', 'remoteIp'];

function file<Key>(table: Table<Key>, key: Key, tests: Test[]): void {
  table.set(key, [...(table.get(key) ?? []), tests]);
}

function anyHolds(candidates: Candidates | undefined, request: Request, peer: Peer): boolean {
  if (candidates === undefined) return false;
  for (let at = 0; at < candidates.length; at++) if (allHold(candidates[at] as Test[], request, peer)) return true;
  return false;
}

class Index {
  readonly #byPeer: Table<string> = new Map();
  readonly #byPath: Table<string> = new Map();
  readonly #byBlock: Table<number> = new Map();
  /** For each place, the rules that need a certain segment there. The last segment's place is kept apart. */
  readonly #bySegment: (Table<string> | undefined)[] = [];
  readonly #byLastSegment: Table<string> = new Map();

  constructor(rules: readonly Rule[]) {
    for (const rule of rules) {
      const key = rule.find(({ field, negated }) => !negated && KEY_FIELDS.includes(field));
      if (!key) throw new Error('the hand-indexed matcher has no index for a rule');
      const others = rule.filter((clause) => clause !== key).map(testOf);
      for (const value of key.values) {
        const whole = [...others, testOf({ ...key, values: [value] })];
        if (key.field === 'principal' || key.field === 'namespace') file(this.#byPeer, value, others);
        else if (key.field === 'remoteIp') file(this.#byBlock, blockOf(value.replace(/\/.*/, '')), whole);
        else if (key.field === 'path' && !value.includes('*')) file(this.#byPath, value, others);
        else this.#fileBySegment(value, whole);
      }
    }
  }

  rulesOf({ principal, namespace }: Peer): Candidates {
    return [...(this.#byPeer.get(principal) ?? []), ...(this.#byPeer.get(namespace) ?? [])];
  }

  /** Whether any rule that names no peer matches. */
  matches(request: Request, peer: Peer): boolean {
    const path = request.path as string;
    if (this.#byPath.size > 0 && anyHolds(this.#byPath.get(path), request, peer)) return true;
    for (let place = 0, start = 1; place < this.#bySegment.length; place++) {
      const end = path.indexOf('/', start);
      if (end < 0) break;
      if (anyHolds(this.#bySegment[place]?.get(path.slice(start, end)), request, peer)) return true;
      start = end + 1;
    }
    const last = this.#byLastSegment;
    if (last.size > 0 && anyHolds(last.get(path.slice(path.lastIndexOf('/') + 1)), request, peer)) return true;
    return this.#byBlock.size > 0 && anyHolds(this.#byBlock.get(blockOf(request.remoteIp as string)), request, peer);
  }

  #fileBySegment(value: string, tests: Test[]): void {
    const segments = value.split('/').slice(1);
    const place = segments.findLastIndex((segment) => /^[\w.()|]*[a-z)]\d+(\.csv)?$/.test(segment) && segment !== 'v1');
    const [, choices = '', ending] = /^(?:\((.*)\))?(.*)$/.exec(segments[place] ?? '') ?? [];
    const isLast = place === segments.length - 1;
    if (!isLast) this.#bySegment[place] ??= new Map();
    const table = isLast ? this.#byLastSegment : (this.#bySegment[place] as Table<string>);
    for (const choice of choices.split('|')) file(table, choice + ending, tests);
  }
}

function blockOf(address: string): number {
  return ipv4Number(address) >>> SMALLEST_BLOCK;
}

export function handIndexed(workload: Workload): Decide {
  const { deny, allow, requests } = workload;
  const [denies, allows] = [deny.length > 0 ? new Index(deny) : undefined, new Index(allow)];
  const readsPath = fieldsOf(workload).some((field) => field.startsWith('path'));
  const connections = requests.map((request) => {
    const principal = shared(valuesOf(request, 'principal').join());
    const namespace = shared(valuesOf(request, 'namespace').join());
    if (denies?.rulesOf({ principal, namespace }).length) throw new Error('a DENY rule names a peer');
    return { principal, namespace, rules: allows.rulesOf({ principal, namespace }) };
  });
  return (at) => {
    const request = requests[at] as Request;
    const peer = connections[at] as (typeof connections)[number];
    if ((readsPath && UNUSUAL_PATH.test(request.path as string)) || denies?.matches(request, peer)) return false;
    return anyHolds(peer.rules, request, peer) || allows.matches(request, peer);
  };
}
