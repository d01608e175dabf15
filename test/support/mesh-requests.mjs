import fc from 'fast-check';

/** A gRPC port and an HTTP port that services declare, then ports that none does. */
export const PORTS = [8080, 8081, 7000, 7001, 7002];

const DOMAINS = ['cluster.local', 'cluster.local', 'old.example', 'prod.example', 'other.example', 'clusterxlocal'];
const ACCOUNTS = [
  'web/sa/front',
  'web/sa/front',
  'web/sa/admin',
  'ops/sa/admin',
  'a.b/sa/x.y',
  'axb/sa/xzy',
  'web/x/sa/front/y',
];
const ADDRESSES = ['10.0.0.7', '10.0.9.9', '10.1.0.1', '203.0.113.9', '2001:db8::1', '::1'];
const HOSTS = ['orders.shop', 'Orders.Shop:8080', 'orders.shop:8080', 'billing.shop', 'shop*'];
const PATHS = [
  ...[
    '/',
    '/admin',
    '/admin/',
    '/admin/users',
    '//admin',
    '/x/../admin',
    '/%61dmin',
    '/x%2F..%2Fadmin',
    '/admin*',
    '/a%2Fb',
  ],
  ...[
    '/shop.Orders/Get',
    '/shop.Orders/Get?x=1',
    '/shop.Orders/Delete',
    '/shop.Orders//Get',
    '/healthz',
    '/pay',
    '/debug/vars',
  ],
  ...['/v1/acme', '/v1/', '/v1/acme/items/', '/v1/acme/items/7', '/v1/*/items', '/v1/%00'],
];
const WORDS = ['acme', 'acme-test', 'ACME', '', 'read', 'read write', 'admin', 'admin dev', 'orders', 'red team', 'u1'];

const oneOf = (values) => fc.constantFrom(...values);
const mostly = (arbitrary) => fc.option(arbitrary, { nil: undefined, freq: 5 });
const words = fc.oneof(oneOf(WORDS), fc.array(oneOf(WORDS), { minLength: 1, maxLength: 3 }));
const claim = mostly(fc.oneof({ arbitrary: words, weight: 6 }, oneOf([7, true, null])));

/** Seeded requests, in the engine's shape, for a workload in `namespace`. `extra` adds paths and accounts. */
export function meshRequests({ seed, count, namespace, extra = {} }) {
  const accounts = [...ACCOUNTS, `${namespace}/sa/batch`, ...(extra.accounts ?? [])];
  const principal = fc
    .tuple(oneOf(DOMAINS), oneOf(accounts))
    .map(([domain, account]) => `spiffe://${domain}/ns/${account}`);
  const request = fc.record({
    peer: fc.record({ principal: mostly(principal), ip: oneOf(ADDRESSES), port: fc.constant(40112) }),
    local: fc.record({ ip: oneOf(ADDRESSES), port: oneOf(PORTS) }),
    sni: mostly(oneOf(HOSTS)),
    remoteIp: mostly(oneOf(ADDRESSES)),
    method: oneOf(['GET', 'POST', 'POST', 'PUT', 'DELETE']),
    host: oneOf(HOSTS),
    path: oneOf([...PATHS, ...(extra.paths ?? [])]),
    headers: fc.record({ 'x-tenant': mostly(words) }),
    claims: mostly(
      fc.record({
        iss: oneOf(['https://id.example', 'https://id.example', 'https://partner.example', 'https:/']),
        sub: mostly(oneOf(['u1', 'u1', 'u2', 'a/b', '*', ''])),
        ...Object.fromEntries(
          ['aud', 'azp', 'scope', 'permission', 'roles', 'org.team', 'level'].map((name) => [name, claim]),
        ),
        org: mostly(fc.record({ team: claim })),
      }),
    ),
  });
  // Through JSON, so that what is absent has no key.
  return JSON.parse(JSON.stringify(fc.sample(request, { seed, numRuns: count, unbiased: true })));
}
