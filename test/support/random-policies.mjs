import fc from 'fast-check';
import { authorizationPolicy, resource } from './policies.mjs';

// Few values, which overlap, so that rules meet in every way.
const SOURCES = {
  principals: ['cluster.local/ns/web/sa/front', 'cluster.local/ns/web/*', '*/sa/admin', '*'],
  namespaces: ['web', 'ops', 'w*'],
  requestPrincipals: ['*', 'https://id.example/*', 'https://id.example/u1', '*/u2'],
  ipBlocks: ['10.0.0.0/8', '10.0.0.0/16', '10.0.0.7', '2001:db8::/32'],
  remoteIpBlocks: ['10.0.0.0/8', '203.0.113.0/24'],
};
const OPERATIONS = {
  paths: ['/admin', '/admin*', '/admin/*', '*/users', '/v1/{*}/items/{**}', '/v1/*', '*'],
  methods: ['GET', 'POST', 'P*'],
  hosts: ['orders.shop', 'Orders.Shop:*', '*.shop'],
  ports: ['8080', '8081'],
};
const CONDITIONS = {
  'request.headers[x-tenant]': ['acme', 'acme*', '*test', '*'],
  'request.auth.claims[scope]': ['read', 'write', 'read write', '*'],
  'request.auth.claims[roles]': ['admin', 'admin*', 'read'],
  'request.auth.claims[org][team]': ['acme', '*'],
  'connection.sni': ['orders.shop', '*'],
};

const some = (arbitrary, minLength, maxLength) => fc.array(arbitrary, { minLength, maxLength });
const clauses = (table) => {
  const each = Object.entries(table).map(([name, values]) =>
    fc.tuple(fc.constant(name), fc.constantFrom(false, false, true), some(fc.constantFrom(...values), 1, 2)),
  );
  return some(fc.oneof(...each), 1, 2);
};
const section = (name, table) => {
  const spell = ([field, negated, values]) => [
    negated ? `not${field[0].toUpperCase()}${field.slice(1)}` : field,
    values,
  ];
  return some(
    clauses(table).map((list) => ({ [name]: Object.fromEntries(list.map(spell)) })),
    1,
    2,
  );
};
const when = clauses(CONDITIONS).map((list) =>
  list.map(([key, negated, values]) => ({ key, [negated ? 'notValues' : 'values']: values })),
);
const rule = fc.record(
  { from: section('source', SOURCES), to: section('operation', OPERATIONS), when },
  { requiredKeys: [] },
);
const placedRule = fc.tuple(fc.constantFrom('ALLOW', 'ALLOW', 'DENY'), rule);

/** Seeded lists of `[action, rule]`. */
export function randomRules({ seed, count, size }) {
  return fc.sample(some(placedRule, size, size), { seed, numRuns: count, unbiased: true });
}

/** One policy for each rule, named by its place, beside a RequestAuthentication. */
export function policiesOf(rules) {
  return [
    resource('RequestAuthentication', { jwtRules: [{ issuer: 'https://id.example' }] }),
    ...rules.map(([action, one], place) => authorizationPolicy({ action, rules: [one] }, { name: `p${place}` })),
  ];
}
