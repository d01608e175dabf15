// Valid policies whose values are near those of the requests in support/mesh-requests.mjs, corner cases included.
import fc from 'fast-check';

const PRINCIPALS = [
  ...['cluster.local', 'old.example', 'prod.example', 'other.example', '*', '*.example', '*local'].map(
    (domain) => `${domain}/ns/web/sa/front`,
  ),
  ...['*', '*/sa/admin', '*front', 'cluster.local/*', 'cluster.local/ns/web/*', 'cluster.local/ns/web/sa/*'],
  ...['old.example/ns/ops/sa/ad*', 'prod*', '*web*', 'spiffe://cluster.local/ns/web/sa/front', '*/ns/a.b/sa/x.y'],
];
const NAMESPACES = ['web', 'ops', '*', 'w*', '*s', 'w*b', '*e*', 'a.b', 'store'];
const SERVICE_ACCOUNTS = ['web/front', 'ops/admin', 'batch', 'a.b/x.y', 'web/fron'];
const IP_BLOCKS = ['10.0.0.7', '10.0.0.0/16', '10.1.2.3/8', '0.0.0.0/0', '203.0.113.0/24', '2001:db8::/32', '::/0'];
const REQUEST_PRINCIPALS = [
  ...['*', '*/*', '*/u1', '*1', '*example/u1', 'u1', 'https*', 'https://id*', 'https://id.example/*'],
  ...['https://id.example/u1', 'https://id.example/u*', 'https://id.example/a/b', 'https://id.example/', '/u1'],
];
const HOSTS = ['*', 'orders.shop', 'ORDERS.shop:8080', '*.shop', 'orders.*', '*.SHOP:8080', '*shop*'];
const METHODS = ['GET', 'POST', 'get', '*', 'P*', '*T', 'DELETE'];
const PATHS = [
  ...['*', '/', '/admin', '/admin*', '/admin/*', '*/Get', '/shop.Orders/*', '/shop.Orders/Get', '/v1/*/items', '*min*'],
  ...['/v1/{*}', '/v1/{**}', '/v1/{*}/items/{**}', '/{**}/7', '/{*}/', '/healthz', '/a%2Fb', '/a/b'],
];
const PORTS = ['8080', '8081', '7000', '0'];
const WORDS = [
  '*',
  'acme',
  'acme*',
  '*test',
  'ACME',
  'read',
  'read write',
  'admin',
  'orders',
  'red*',
  'u1',
  '7',
  'true',
];

const some = (values) => fc.uniqueArray(fc.constantFrom(...values), { minLength: 1, maxLength: 3 });
const optional = (fields) => fc.record(fields, { requiredKeys: [], noNullPrototype: true });
const list = (item, maxLength) => fc.array(item, { minLength: 1, maxLength });

/** One or two of these fields, each plain or negated. */
function fieldsOf(fields) {
  const entries = Object.entries(fields).flatMap(([name, values]) =>
    [name, `not${name[0].toUpperCase()}${name.slice(1)}`].map((key) => fc.tuple(fc.constant(key), some(values))),
  );
  return list(fc.oneof(...entries), 2).map(Object.fromEntries);
}

const ADDRESS_FIELDS = { ipBlocks: IP_BLOCKS, remoteIpBlocks: IP_BLOCKS };
const identitySource = fc.oneof(
  fieldsOf({ ...ADDRESS_FIELDS, principals: PRINCIPALS, namespaces: NAMESPACES }),
  fieldsOf({ principals: PRINCIPALS, requestPrincipals: REQUEST_PRINCIPALS }),
  fieldsOf({ serviceAccounts: SERVICE_ACCOUNTS, requestPrincipals: REQUEST_PRINCIPALS }),
);

const CALL_KEYS = {
  'request.headers[x-tenant]': WORDS,
  'request.headers[X-Tenant]': WORDS,
  'request.headers[host]': HOSTS,
  'request.headers[:method]': METHODS,
  'source.ip': IP_BLOCKS,
  'remote.ip': IP_BLOCKS,
  'destination.ip': IP_BLOCKS,
  'destination.port': PORTS,
  'connection.sni': HOSTS,
};
const IDENTITY_KEYS = {
  'source.principal': PRINCIPALS,
  'source.namespace': NAMESPACES,
  'source.serviceAccount': SERVICE_ACCOUNTS,
  'request.auth.principal': REQUEST_PRINCIPALS,
  'request.auth.audiences': WORDS,
  'request.auth.presenter': WORDS,
  ...Object.fromEntries(
    ['[scope]', '[permission]', '[roles]', '[sub]', '[org][team]', '[org.team]', '[org]', '[level]'].map((path) => [
      `request.auth.claims${path}`,
      WORDS,
    ]),
  ),
};

function ruleOf(source, keys) {
  const condition = fc
    .constantFrom(...Object.keys(keys))
    .chain((key) => fieldsOf({ values: keys[key] }).map((values) => ({ key, ...values })));
  const operation = fieldsOf({ hosts: HOSTS, methods: METHODS, paths: PATHS, ports: PORTS });
  const parts = fc.record({
    from: list(fc.record({ source }), 2),
    to: list(fc.record({ operation }), 2),
    when: list(condition, 2),
  });
  const kept = fc.constantFrom('from', 'to', 'when', 'from to', 'from when', 'to when', 'from to when');
  return fc
    .tuple(parts, kept)
    .map(([all, names]) => Object.fromEntries(names.split(' ').map((name) => [name, all[name]])));
}

const rules = list(
  fc.oneof({ arbitrary: ruleOf(identitySource, { ...CALL_KEYS, ...IDENTITY_KEYS }), weight: 30 }, fc.constant({})),
  3,
);
const authorization = fc.oneof(
  { weight: 10, arbitrary: fc.record({ spec: fc.record({ rules }) }) },
  { weight: 4, arbitrary: fc.record({ spec: fc.record({ action: fc.constantFrom('DENY', 'AUDIT'), rules }) }) },
  {
    weight: 3,
    arbitrary: fc.record({
      spec: fc.record({ action: fc.constantFrom('ALLOW', 'DENY'), rules }),
      annotations: fc.record({ 'istio.io/dry-run': fc.constantFrom('true', 'True', '1', 'false') }),
    }),
  },
  fc.record({
    spec: fc.record({
      action: fc.constant('CUSTOM'),
      provider: fc.constant({ name: 'opa' }),
      rules: list(ruleOf(fieldsOf(ADDRESS_FIELDS), CALL_KEYS), 2),
    }),
  }),
  fc.constant({ spec: {} }),
);

const mtls = fc.record({ mode: fc.constantFrom('UNSET', 'STRICT', 'PERMISSIVE', 'DISABLE') });
const portLevelMtls = fc.dictionary(fc.constantFrom('8080', '8081', '7000'), mtls, { minKeys: 1 });

/** Keys are always inline, so istiod has nothing to fetch. */
function jwtRuleOf(jwks) {
  const settings = optional({
    audiences: some(['orders', 'billing']),
    fromHeaders: fc.constantFrom([{ name: 'x-token' }], [{ name: 'X-Token', prefix: 'Token ' }]),
    fromParams: fc.constant(['token']),
    fromCookies: fc.constant(['session']),
    forwardOriginalToken: fc.boolean(),
    outputPayloadToHeader: fc.constantFrom('x-payload', 'X-Payload'),
    outputClaimToHeaders: fc.constant([{ header: 'X-Team', claim: 'org.team' }]),
    spaceDelimitedClaims: fc.constant(['roles']),
  });
  const issuer = fc.constantFrom('https://id.example', 'https://partner.example');
  return fc.tuple(issuer, settings).map(([issuer, rest]) => ({ issuer, jwks, ...rest }));
}

/** `count` workloads, each in a namespace of its own, with the resources that might select it. */
export function generatedWorkloads({ seed, count, jwks }) {
  const placed = (kind, body, scopes, maxLength) =>
    fc.array(
      fc.record({
        kind: fc.constant(kind),
        body,
        scope: fc.constantFrom(...scopes),
        day: fc.integer({ min: 1, max: 3 }),
      }),
      { maxLength },
    );
  const spec = (fields) => fc.record({ spec: fields });
  const anyScope = ['namespace', 'workload', 'workload', 'root', 'other workload'];
  const parts = fc.tuple(
    placed('AuthorizationPolicy', authorization, ['namespace', 'workload'], 3),
    placed('AuthorizationPolicy', authorization, anyScope, 3),
    placed('PeerAuthentication', spec(optional({ mtls })), anyScope, 3),
    placed('PeerAuthentication', spec(fc.record({ mtls, portLevelMtls })), ['workload'], 1),
    placed('RequestAuthentication', spec(fc.record({ jwtRules: list(jwtRuleOf(jwks), 2) })), anyScope, 2),
  );
  return fc.sample(parts, { seed, numRuns: count, unbiased: true }).map((groups, index) => {
    const namespace = `team${index}`;
    const resources = groups.flat().map(({ kind, body, scope, day }, place) => ({
      apiVersion: 'security.istio.io/v1',
      kind,
      metadata: {
        // The names are out of step with both the order and the ages.
        name: `${'qdxamzfkbwhc'[place]}-${namespace}`,
        namespace: scope === 'root' ? 'istio-system' : namespace,
        creationTimestamp: `2024-01-0${day}T00:00:00Z`,
        annotations: body.annotations,
      },
      spec: {
        selector:
          scope === 'namespace'
            ? undefined
            : { matchLabels: { app: scope === 'other workload' ? 'other' : namespace } },
        ...body.spec,
      },
    }));
    return { workload: { namespace, labels: { app: namespace, version: 'v1' } }, resources };
  });
}
