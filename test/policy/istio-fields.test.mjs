// What each field and `when` key of an AuthorizationPolicy matches.
import { test } from 'node:test';
import { assertVerdicts, authorizationPolicy } from '../support/policies.mjs';

const peer = (id) => ({ peer: { principal: `spiffe://${id}` } });
const account = (namespace, name = 'x') => peer(`cluster.local/ns/${namespace}/sa/${name}`);
const path = (text) => ({ path: text });
const token = (iss, sub) => ({ claims: { iss, sub } });
const claims = (payload) => ({ claims: payload });
const headers = (values) => ({ headers: values });
const FRONT = account('web', 'front');

/** Each row: the field, its `when` key if it has one, a value, requests that it matches, and requests that it misses. */
const SOURCES = [
  ['principals', 'source.principal', 'cluster.local/ns/web/sa/front', [FRONT], [account('web', 'front2'), {}]],
  ['principals', 'source.principal', 'cluster.local/ns/web/*', [FRONT], [account('webx'), {}]],
  ['principals', 'source.principal', '*/sa/front', [FRONT], [account('web'), { peer: { principal: 'x/sa/front' } }]],
  ['principals', 'source.principal', '*', [FRONT, { peer: { principal: 'no-spiffe' } }], [{}]],
  ['principals', 'source.principal', 'cluster.local/ns/*/sa/front', [account('*', 'front')], [FRONT]],
  ['principals', 'source.principal', '*.local/ns/web/sa/front', [FRONT], [peer('xlocal/ns/web/sa/front')]],
  ['namespaces', 'source.namespace', 'web', [FRONT, peer('other/ns/web/sa/x')], [account('webx'), account('xweb'), {}]],
  ['namespaces', 'source.namespace', 'w*b', [FRONT, account('wb')], [account('we')]],
  ['namespaces', 'source.namespace', 'a.b', [account('a.b')], [account('axb')]],
  [
    'serviceAccounts',
    'source.serviceAccount',
    'web/front',
    [FRONT, peer('td/ns/web/a/b/sa/front/c')],
    [account('web')],
  ],
  ['serviceAccounts', 'source.serviceAccount', 'front', [account('shop', 'front')], [FRONT]],
  ['trustDomains', 'source.trustDomain', 'cluster.local', [FRONT], [peer('cluster.localx/a'), {}]],
  ['trustDomains', 'source.trustDomain', '*.local', [FRONT], [peer('evil/x.local/a')]],
  ['trustDomains', 'source.trustDomain', 'cluster*', [FRONT], [peer('xcluster/a')]],
  ['trustDomains', 'source.trustDomain', '*', [FRONT], [{ peer: { principal: 'no-spiffe' } }]],
  [
    'ipBlocks',
    'source.ip',
    '10.1.2.3/16',
    [{ peer: { ip: '10.1.255.255' } }, { peer: { ip: '::ffff:10.1.0.0' } }],
    [{ peer: { ip: '10.2.0.0' }, remoteIp: '10.1.0.1' }, {}],
  ],
  ['ipBlocks', 'source.ip', '::/0', [{ peer: { ip: '2001:db8::1' } }], [{ peer: { ip: '10.0.0.1' } }]],
  [
    'remoteIpBlocks',
    'remote.ip',
    '203.0.113.9',
    [{ remoteIp: '203.0.113.9' }, { peer: { ip: '203.0.113.9' } }],
    [{ peer: { ip: '203.0.113.9' }, remoteIp: '203.0.113.8' }],
  ],
  ...[
    ['*', [token('i', 's')], [token('i', ''), token('', 's'), token('i'), {}]],
    ['https://id/u1', [token('https://id', 'u1')], [token('https:/', 'id/u1'), token('https://id', ['u1'])]],
    ['https://id/*', [token('https://id', 'a/b')], [token('https://id', ''), token('https://id/x', 'u')]],
    ['https://id/u*', [token('https://id', 'u1')], [token('https://id', 'v')]],
    ['*id/u1', [token('https://id', 'u1')], [token('https://id', 'xu1')]],
    ['*u1', [token('i', 'xu1')], [token('u1', 'x')]],
    ['iss*', [token('issuer', 's')], [token('x', 'iss')]],
    ['*/*', [token('i', '*')], [token('i', 's')]],
    ['https://id*', [token('https:/', 'id1')], [token('https://id', 'u1')]],
    ['iss', [token('iss', '')], [token('iss', 's')]],
  ].map((row) => ['requestPrincipals', 'request.auth.principal', ...row]),
];

const OPERATIONS = [
  ['hosts', undefined, 'Orders.shop', [{ host: 'orders.SHOP' }], [{ host: 'orders.shop:80' }, {}]],
  ['hosts', undefined, '*.shop', [{ host: 'A.SHOP' }], [{ host: 'shop' }]],
  ['hosts', undefined, '*', [{ host: '' }], [{}]],
  ['methods', undefined, 'GET', [{ method: 'GET' }], [{ method: 'get' }, {}]],
  [
    'ports',
    'destination.port',
    '8080',
    [{ local: { port: 8080 } }],
    [{ local: { port: 8081 }, peer: { port: 8080 } }, {}],
  ],
  ['ports', 'destination.port', '0', [{ local: { port: 0 } }], [{}]],
  ...[
    ['/a', ['/a', '/a?x=1', '/a#x', '/b/../a'], ['/a/', '/A', '/a;x', '//a']],
    ['/a/*', ['/a/', '/a/b/c'], ['/a']],
    ['*.png', ['/a.png'], ['/a?x=.png']],
    ['*a*', ['/a*'], ['/a', '/bab']],
    ['/a/*/b', ['/a/*/b'], ['/a/x/b']],
    ['/a/{*}/b', ['/a/x/b'], ['/a//b', '/a/x/y/b']],
    ['/a/{**}', ['/a/', '/a/x/y'], ['/a']],
    ['/{*}/{**}/z', ['/a/b/c/z'], ['/a/z']],
  ].map(([value, hits, misses]) => ['paths', undefined, value, hits.map(path), misses.map(path)]),
];

const version = (text) => headers({ 'tri-service-version': text });

const CONDITIONS = [
  ['destination.ip', '10.0.0.0/8', [{ local: { ip: '10.9.9.9' } }], [{ peer: { ip: '10.9.9.9' } }]],
  ['connection.sni', '*.shop', [{ sni: 'a.shop' }], [{ sni: 'a.SHOP' }, {}]],
  ['connection.sni', '*', [{ sni: 'a' }], [{}]],
  [
    'request.headers[X-Team]',
    'a',
    [headers({ 'x-team': 'a' }), headers({ 'x-team': ['b', 'a'] })],
    [headers({ 'x-team': 'A' }), {}],
  ],
  ['request.headers[x]', '*', [headers({ x: '' })], [{}]],
  ['request.headers[x]', 'é', [headers({ x: '\xc3\xa9' })], [headers({ x: '\xe9' })]],
  ['request.headers[Host]', 'a', [{ host: 'a' }], [{ host: 'A' }]],
  ['request.headers[constructor]', '*', [headers({ constructor: 'x' })], [headers({})]],
  [
    'request.auth.audiences',
    'shop',
    [claims({ aud: 'shop' }), claims({ aud: ['x', 'shop'] })],
    [claims({ aud: 'https://shop' })],
  ],
  ['request.auth.presenter', 'app*', [claims({ azp: 'app1' })], [claims({ aud: 'app1' })]],
  [
    'request.auth.claims[a][b]',
    'x',
    [claims({ a: { b: ['x'] } })],
    [claims({ 'a.b': 'x' }), claims({ a: [{ b: 'x' }] })],
  ],
  ['request.auth.claims[a.b]', 'x', [claims({ 'a.b': 'x' })], [claims({ a: { b: 'x' } })]],
  [
    'request.auth.claims[a]',
    '*',
    [claims({ a: 'x' })],
    [1, true, '', {}, [1], [['x']], null].map((a) => claims({ a })),
  ],
  ['request.auth.claims[scope]', 'read', [claims({ scope: 'write read' })], [claims({ scope: 'reader' })]],
  ['request.auth.claims[roles]', 'read', [claims({ roles: 'read' })], [claims({ roles: 'write read' })]],
  [
    'request.attributes[Pod]',
    'web-*',
    [{ attributes: { Pod: ['x', 'web-1'] } }],
    [{ attributes: { pod: 'web-1' } }, headers({ pod: 'web-1' })],
  ],
  ['experimental.envoy.filters.network.mysql_proxy[db]', '[x]', [], [{}, claims({ db: ['x'] })]],
  ['dubbo.service', 'org.Shop', [path('/org.Shop/get')], ['/org.Shop2/get', '/orgxShop/get', '/x/org.Shop/'].map(path)],
  ['dubbo.service', '*.Shop', [path('/org.Shop/get')], [path('/x/org.Shop/get')]],
  ['dubbo.service', 'org.*', [path('/org.Shop/get')], [path('/orgx/get')]],
  ['dubbo.method', 'get', [path('/org.Shop/get'), path('/org.Shop/get?x=1')], ['/org.Shop/getAll', '/get'].map(path)],
  ['dubbo.method', 'get*', [path('/org.Shop/getAll')], [path('/get/put')]],
  ['dubbo.version', '2.*', [version('2.1.0')], [version('1.0.0'), {}]],
  ['dubbo.version', '1.0.0', [version('1.0.0'), version(''), {}], [version('2.0.0')]],
  ['dubbo.group', 'blue', [headers({ 'tri-service-group': 'blue' })], [{}]],
  ['dubbo.application', 'cart', [headers({ 'tri-consumer-appname': 'cart' })], [{}]],
];

/** The negated form must give the opposite verdict on each request, also where the attribute is absent. */
function testBothForms(name, plain, negated, hits, misses) {
  test(name, () => {
    assertVerdicts(authorizationPolicy({ rules: [plain] }), { allow: hits, deny: misses });
    assertVerdicts(authorizationPolicy({ rules: [negated] }), { allow: misses, deny: hits });
    assertVerdicts(authorizationPolicy({ action: 'DENY', rules: [plain] }), { allow: misses, deny: hits });
  });
}

function testKey(key, value, hits, misses) {
  const [plain, negated] = ['values', 'notValues'].map((list) => ({ when: [{ key, [list]: [value] }] }));
  testBothForms(`when ${key}: ${value}`, plain, negated, hits, misses);
}

for (const [list, section, rows] of [
  ['from', 'source', SOURCES],
  ['to', 'operation', OPERATIONS],
]) {
  for (const [field, key, value, hits, misses] of rows) {
    const notField = `not${field[0].toUpperCase()}${field.slice(1)}`;
    const [plain, negated] = [field, notField].map((name) => ({ [list]: [{ [section]: { [name]: [value] } }] }));
    testBothForms(`${field}: ${value}`, plain, negated, hits, misses);
    if (key) testKey(key, value, hits, misses);
  }
}
for (const row of CONDITIONS) testKey(...row);

test('a rule needs any source, any operation and every condition', () => {
  const rule = {
    from: [{ source: { namespaces: ['a', 'b'], notPrincipals: ['*/sa/bad'] } }, { source: { namespaces: ['c'] } }],
    to: [{ operation: { methods: ['GET'], paths: ['/r'] } }, { operation: { methods: ['PUT'] } }],
    when: [
      { key: 'request.headers[x]', values: ['1*'], notValues: ['13'] },
      { key: 'connection.sni', values: ['s'] },
    ],
  };
  const hit = { ...account('b'), method: 'GET', path: '/r', headers: { x: '12' }, sni: 's' };
  const changed = (changes) => changes.map((change) => ({ ...hit, ...change }));
  assertVerdicts(authorizationPolicy({ rules: [rule] }), {
    allow: changed([{}, account('c', 'bad'), { method: 'PUT', path: '/w' }]),
    deny: changed([account('a', 'bad'), account('d'), path('/w'), headers({ x: '13' }), { sni: 't' }]),
  });
});

const MESH = { trustDomain: 'new', trustDomainAliases: ['old'] };
const inDomains = (...names) => names.map((name) => peer(`${name}/ns/a/sa/b`));

for (const [field, value, allow, deny] of [
  ['principals', 'old/ns/a/sa/b', ['old', 'new'], ['other']],
  ['principals', 'cluster.local/ns/a/sa/b', ['old', 'new'], ['cluster.local']],
  ['principals', 'other/ns/a/sa/b', ['other'], ['new']],
  ['principals', 'old/ns/a/sa/*', ['old', 'new'], ['other']],
  ['principals', 'old/ns/a/*', ['old'], ['new']],
  ['principals', '*ld/ns/a/sa/b', ['old', 'bold', 'new'], ['other']],
  ['notPrincipals', 'old/ns/a/sa/b', ['other'], ['old', 'new']],
  ['trustDomains', 'old', ['old', 'new'], ['other']],
  ['trustDomains', 'cluster.local', ['cluster.local'], ['new']],
]) {
  test(`with a trust domain alias, ${field}: ${value}`, () => {
    const policy = authorizationPolicy({ rules: [{ from: [{ source: { [field]: [value] } }] }] });
    assertVerdicts(policy, { allow: inDomains(...allow), deny: inDomains(...deny), options: MESH });
  });
}

for (const [pathNormalization, caught] of [
  ['NONE', 0],
  ['BASE', 1],
  ['MERGE_SLASHES', 2],
  ['DECODE_AND_MERGE_SLASHES', 3],
]) {
  test(`path normalisation ${pathNormalization}`, () => {
    const spellings = ['/x/../a/b', '/a//b', '/a%2Fb'].map(path);
    const policy = authorizationPolicy({ action: 'DENY', rules: [{ to: [{ operation: { paths: ['/a/b'] } }] }] });
    assertVerdicts(policy, {
      deny: spellings.slice(0, caught),
      allow: spellings.slice(caught),
      options: { pathNormalization },
    });
  });
}
