import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { LDS, RDS } from '../support/ads-server.mjs';
import { typed } from '../support/envoy-protos.mjs';
import { eventually } from '../support/wait.mjs';
import { admitted, decide, joined } from './client.mjs';
import {
  allow,
  BATCH,
  caller,
  config,
  FRONT,
  filter,
  header,
  inbound,
  OVER_ADS,
  rbac,
  route,
  routeTable,
  rules,
  virtualHost,
} from './resources.mjs';

const perRoute = (rule) => config('http.rbac.v3.RBACPerRoute', rule && { rbac: { rules: rules(rule) } });
const overriding = (entry, name = 'rbac') => ({ typedPerFilterConfig: { [name]: entry } });
const envelope = (fields) => typed('envoy.config.route.v3.FilterConfig', fields);
const BATCH_ONLY = perRoute({ from: caller(BATCH) });
const REST = route({ prefix: '/' });
const byRds = (routeConfigName, id = FRONT) =>
  inbound([allow(id)], { rds: { routeConfigName, configSource: OVER_ADS } });
const callersAt = (snapshot, ...paths) => paths.map((path) => admitted(snapshot, { path }));

test('a route replaces a filter, turns it off, or turns it on', async (t) => {
  const { accepts } = await joined(t);
  const routeConfig = routeTable(
    route({ path: '/batch' }, overriding(BATCH_ONLY)),
    route({ path: '/wrapped' }, overriding(envelope({ config: BATCH_ONLY }))),
    route({ path: '/empty' }, overriding(perRoute())),
    route({ path: '/off' }, overriding(envelope({ disabled: true }))),
    route({ path: '/other' }, overriding(perRoute(), 'another filter')),
    route({ path: '/on' }, overriding(envelope({}), 'sleeper')),
    { match: { path: '/moved' }, redirect: { pathRedirect: '/' } },
    { match: { path: '/fixed' }, directResponse: { status: 403 } },
    route({ prefix: '/o' }),
  );
  const sleeper = { ...rbac({ action: 'DENY' }, 'sleeper'), disabled: true };
  const snapshot = await accepts(LDS, inbound([sleeper, allow(FRONT)], { routeConfig }));
  const expected = {
    '/batch': [BATCH],
    '/batch?x=1': [BATCH],
    '/wrapped': [BATCH],
    '/empty': [FRONT, BATCH],
    '/off': [FRONT, BATCH],
    '/other': [FRONT],
    '/on': [],
    '/moved': [],
    '/fixed': [],
    '/orders': [FRONT],
    '/unrouted': [],
  };
  assert.deepEqual(callersAt(snapshot, ...Object.keys(expected)), Object.values(expected));
});

test("a route's override beats its host's, which beats the table's", async (t) => {
  const { accepts } = await joined(t);
  const named = (name) => overriding(perRoute({ name }));
  const routes = [route({ path: '/own' }, named('route')), REST];
  const hosts = ['*', 'a.shop', '*.shop', '*.b.shop', 'a.*'].map((domain) =>
    virtualHost([domain], routes, domain === '*' ? {} : named(domain)),
  );
  const snapshot = await accepts(
    LDS,
    inbound([allow(BATCH)], { routeConfig: { virtualHosts: hosts, ...named('table') } }),
  );
  const expected = {
    'A.shop': 'a.shop',
    'a.b.shop': '*.b.shop',
    'b.shop': '*.shop',
    '.shop': 'table',
    'a.shop:80': 'a.*',
  };
  assert.deepEqual(
    Object.keys(expected).map((host) => decide(snapshot, { host }).policy),
    Object.values(expected),
  );
  assert.equal(decide(snapshot, { host: 'a.shop', path: '/own' }).policy, 'route');
});

test('the first route that matches decides, in any table', async (t) => {
  const { accepts } = await joined(t);
  const PATHS = ['/', '/a', '/a/b', '/ab', '/b', '/b/a'];
  const EFFECTS = [
    [{}, [FRONT]],
    [overriding(BATCH_ONLY), [BATCH]],
    [overriding(perRoute()), [FRONT, BATCH]],
  ];
  const entry = fc.record({
    exact: fc.boolean(),
    text: fc.constantFrom(...PATHS),
    tagged: fc.boolean(),
    effect: fc.constantFrom(...EFFECTS),
  });
  for (const table of fc.sample(fc.array(entry, { minLength: 1, maxLength: 9 }), {
    seed: 7,
    numRuns: 25,
    unbiased: true,
  })) {
    const routes = table.map(({ exact, text, tagged, effect }) =>
      route({ [exact ? 'path' : 'prefix']: text, headers: tagged ? [header('x-tag', 'on').header] : [] }, effect[0]),
    );
    const snapshot = await accepts(LDS, inbound([allow(FRONT)], { routeConfig: routeTable(...routes) }));
    for (const [path, tag] of PATHS.flatMap((one) => [
      [one, 'on'],
      [one, 'off'],
    ])) {
      const taken = table.find(
        ({ exact, text, tagged }) => (exact ? path === text : path.startsWith(text)) && (!tagged || tag === 'on'),
      );
      assert.deepEqual(
        admitted(snapshot, { path, headers: { 'x-tag': tag } }),
        taken?.effect[1] ?? [],
        JSON.stringify({ path, tag, routes }),
      );
    }
  }
});

test('a listener serves once its routes have come by RDS, and follows them', async (t) => {
  const { ads, client, accepts, refuses } = await joined(t);
  const table = (name, path) => ({ ...routeTable(route({ path }, overriding(perRoute())), REST), name });
  assert.deepEqual(admitted(await accepts(LDS, byRds('one', BATCH))), [FRONT]);
  assert.match((await client.nextError()).message, /no routes named "one" yet/);
  assert.deepEqual(ads.requestsFor(RDS)[0].resourceNames, ['one']);
  assert.deepEqual(callersAt(await accepts(RDS, table('one', '/a')), '/a', '/b'), [[FRONT, BATCH], [BATCH]]);
  const following = [[BATCH], [FRONT, BATCH]];
  assert.deepEqual(callersAt(await accepts(RDS, table('one', '/b')), '/a', '/b'), following);
  await refuses(/vhds/, RDS, { name: 'one', vhds: {} });
  assert.deepEqual(callersAt(await accepts(RDS), '/a', '/b'), following);

  assert.deepEqual(callersAt(await accepts(LDS, byRds('two')), '/a', '/b'), following);
  assert.deepEqual(ads.requestsFor(RDS).at(-1).resourceNames, ['one', 'two']);
  assert.deepEqual(callersAt(await accepts(RDS, table('two', '/a')), '/a', '/b'), [[FRONT, BATCH], [FRONT]]);
  await eventually(() => ads.requestsFor(RDS).at(-1).resourceNames.join() === 'two');
});

test('routes that cannot be followed exactly are NACKed', async (t) => {
  const { refuses } = await joined(t);
  const split = { weightedClusters: { clusters: [{ name: 'a', weight: 1, ...overriding(BATCH_ONLY) }] } };
  const provider = {
    issuer: 'i',
    localJwks: { inlineString: '{"keys":[{"kty":"RSA"}]}' },
    forwardPayloadHeader: 'x-user',
  };
  const jwt = filter('jwt', 'http.jwt_authn.v3.JwtAuthentication', {
    providers: { p: provider },
    rules: [{ match: { prefix: '/' }, requires: { providerName: 'p' } }],
  });
  const many = Array.from({ length: 1000 }, (_, n) =>
    route({ path: `/${n}` }, overriding(perRoute({ name: `p${n}` }))),
  );
  const routed = (routeConfig, ...filters) => inbound([...filters, allow(FRONT)], { routeConfig });
  for (const [reason, listener] of [
    [/1000 configs for 1001 routes and domains.*limit/, routed(routeTable(...many))],
    [/by chance/, routed(routeTable({ match: { prefix: '/' }, route: split }))],
    [/runtimeFraction/, routed(routeTable(route({ prefix: '/', runtimeFraction: {} })))],
    [
      /expected .*RBACPerRoute/,
      routed(routeTable(route({ prefix: '/' }, overriding(config('http.router.v3.Router'))))),
    ],
    [/"a" appears twice/, routed({ virtualHosts: [virtualHost(['a'], [REST]), virtualHost(['A'], [REST])] })],
    [/requireTls/, routed({ virtualHosts: [virtualHost(['*'], [REST], { requireTls: 'ALL' })] })],
    [
      /"x-user", which jwt_authn changes/,
      routed(routeTable(route({ prefix: '/', headers: [header('x-user', 'a').header] })), jwt),
    ],
    [/over ADS/, inbound([], { rds: { routeConfigName: 'a', configSource: { path: 'routes.yaml' } } })],
  ]) {
    await refuses(reason, LDS, listener);
  }
});
