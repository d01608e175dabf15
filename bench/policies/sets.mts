import type { Request } from 'meshward';
import { type Clause, type Field, type Rule, TENANT_HEADER, type Workload } from './model.mjs';

export const REQUEST_COUNT = 1024;

/** The rule with this number, a request that it allows, and one that nearly passes but is denied. */
interface Case {
  readonly deny?: Rule;
  readonly allow?: Rule;
  readonly hit: Request;
  readonly miss: Request;
}

const is = (field: Field, ...values: string[]): Clause => ({ field, values });
const isNot = (field: Field, ...values: string[]): Clause => ({ field, values, negated: true });
const caller = (number: number): string => `cluster.local/ns/team${number}/sa/client`;
const from = (number: number): Request => ({
  peer: { principal: `spiffe://${caller(number)}`, ip: '10.0.0.7', port: 40112 },
});

const ORDINARY: Request = {
  ...from(1_000_000),
  local: { ip: '10.0.1.2', port: 8080 },
  method: 'POST',
  host: 'orders.shop:8080',
  path: '/shop.Orders/GetOrder',
  headers: { 'content-type': 'application/grpc', 'user-agent': 'grpc-go/1.70.0', [TENANT_HEADER]: 'none' },
};

function basic(number: number): Case {
  const service = `/shop.Service${number}/`;
  const path = `${service}GetItem`;
  return {
    allow: [is('principal', caller(number)), is('path', number % 2 === 0 ? path : `${service}*`)],
    hit: { ...from(number), path },
    miss: number % 4 < 2 ? { ...from(number + 1), path } : { ...from(number), path: `/shop.Service${number}x/GetItem` },
  };
}

function rest(number: number): Case {
  const resource = `/api/v1/resource${number}`;
  const [written, path] = [
    [resource, resource],
    [`${resource}/*`, `${resource}/items/42`],
    [`*/export${number}.csv`, `/api/v1/reports/export${number}.csv`],
    [`${resource}/{*}/items/{*}`, `${resource}/7f3a/items/42`],
  ][number % 4] as [string, string];
  const host = `api${number % 7}.example.com`;
  const hit = { method: 'GET', host, path };
  return {
    allow: [is('method', 'GET', 'HEAD'), is('host', host, `${host}:*`), is('path', written)],
    hit,
    miss: { ...hit, ...[{ method: 'DELETE' }, { host: 'www.example.com' }, { path: `${resource}x/7` }][number % 3] },
  };
}

function tenants(number: number): Case {
  const asking = (tenant: number, group: number): Request => ({
    ...from(number),
    headers: { ...ORDINARY.headers, [TENANT_HEADER]: `tenant-${tenant}` },
    claims: { iss: 'https://id.example', sub: 'u1', groups: ['staff', `admins-${group}`, 'europe'] },
  });
  return {
    allow: [is('namespace', `team${number}`), is('tenant', `tenant-${number}`), is('group', `admins-${number}`)],
    hit: asking(number, number),
    miss: number % 2 === 0 ? asking(number + 1, number) : asking(number, number + 1),
  };
}

const RANGES_PER_RULE = 10;

/** Each range lies in a /20 of its own, scattered over the address space, and none reaches that block's second half. */
function ipLists(number: number): Case {
  const address = (place: number, offset: number): string => {
    const block = Math.imul(number * RANGES_PER_RULE + place + 1, 0x9e3779b1) << 12;
    return [24, 16, 8, 0].map((shift) => ((block + offset) >>> shift) & 0xff).join('.');
  };
  const ranges = Array.from({ length: RANGES_PER_RULE }, (_, place) => `${address(place, 0)}/${21 + place}`);
  const chosen = number % RANGES_PER_RULE;
  return {
    allow: [is('remoteIp', ...ranges)],
    hit: { remoteIp: address(chosen, 1) },
    miss: { remoteIp: address(chosen, 0x801) },
  };
}

/** Two rules, so that a set of N has N/2 of each. */
function denyFirst(number: number): Case {
  const area = `/area${number}/`;
  const path = `${area}admin/users`;
  return {
    deny: [isNot('principal', caller(number)), is('path', `${area}admin/*`), isNot('method', 'GET', 'HEAD')],
    allow: [is('path', `${area}*`), isNot('path', `${area}internal/*`)],
    hit: number % 2 === 0 ? { ...from(number), path } : { method: 'GET', path },
    miss: number % 2 === 0 ? { path } : { ...from(number), path: `${area}internal/keys` },
  };
}

function regexes(number: number): Case {
  const [regex, hit, miss] = [
    [`/shop${number}/orders/[0-9]+`, `/shop${number}/orders/123456`, `/shop${number}/orders/12345x`],
    [`/v[12]/users${number}/[a-z0-9-]{4,20}`, `/v2/users${number}/ada-lovelace`, `/v3/users${number}/ada-lovelace`],
    [`/(files|media)${number}/.+\\.(png|jpg)`, `/media${number}/a/b/photo.jpg`, `/media${number}/a/b/photo.gif`],
    [`/[a-z]+/[0-9a-f]{8}/report${number}`, `/sales/0a1b2c3d/report${number}`, `/sales/0a1b2c3/report${number}`],
  ][number % 4] as [string, string, string];
  return { allow: [is('pathRegex', regex)], hit: { path: hit }, miss: { path: miss } };
}

/** Each kind by turns. Every request carries what any rule reads, as it would in a server with such a policy. */
function mixOf(kinds: readonly ((number: number) => Case)[]): (number: number) => Case {
  return (number) => {
    const round = Math.floor(number / kinds.length);
    const kind = kinds[number % kinds.length] as (number: number) => Case;
    const { hit, miss, ...rules } = kind(round);
    const common = {
      remoteIp: '0.0.15.1',
      claims: { iss: 'https://id.example', sub: 'u1', groups: ['staff', 'europe'] },
    };
    return { ...rules, hit: { ...common, ...hit }, miss: { ...common, ...miss } };
  };
}

const CASES = {
  basic,
  rest,
  tenants,
  'ip lists': ipLists,
  'deny first': denyFirst,
  regexes,
  mix: mixOf([basic, rest, tenants, ipLists, denyFirst]),
  'mix with regexes': mixOf([basic, rest, tenants, ipLists, denyFirst, regexes]),
};

export type SetName = keyof typeof CASES;
export const SET_NAMES = Object.keys(CASES) as SetName[];

export function workloadOf(set: SetName, ruleCount: number): Workload {
  const cases: Case[] = [];
  const [deny, allow]: [Rule[], Rule[]] = [[], []];
  while (deny.length + allow.length < ruleCount) {
    const next = CASES[set](cases.length);
    cases.push(next);
    if (next.deny) deny.push(next.deny);
    if (next.allow) allow.push(next.allow);
  }
  let seed = 1;
  const requests = Array.from({ length: REQUEST_COUNT }, (_, place): Request => {
    seed = (seed * 48271) % 0x7fffffff;
    const { hit, miss } = cases[seed % cases.length] as Case;
    const { peer, local, method, host, path, headers, claims, remoteIp } = {
      ...ORDINARY,
      ...(place % 2 === 0 ? hit : miss),
    };
    // Parsed strings are flat, as a server's are. Joined ones are not.
    return JSON.parse(JSON.stringify({ peer, local, method, host, path, headers, claims: claims ?? {}, remoteIp }));
  });
  return { deny, allow, requests };
}
