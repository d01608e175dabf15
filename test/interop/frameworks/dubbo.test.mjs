// Dubbo's Node server joins path, version and group. However a caller splits them, no guarded method runs.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { runs } from '../../engine/rule-sets.mjs';
import { allow, deny, paths, startWard, when } from '../../support/ward.mjs';
import { choices, recording, Tally } from './calls.mjs';
import { requirePeer } from './setup.mjs';

const { Empty, MethodKind } = requirePeer('@bufbuild/protobuf');
const { createPromiseClient } = requirePeer('@apachedubbo/dubbo');
const { createDubboTransport, dubboNodeAdapter } = requirePeer('@apachedubbo/dubbo-node');

const METHODS = ['Get', 'GetSecrets', 'Getter', 'Delete', 'DeleteV2'];
const NAMES = ['shop.Orders', 'shop.OrdersAdmin'];
const CALLS_EACH = 120;

const definitionOf = (typeName) => ({
  typeName,
  methods: Object.fromEntries(METHODS.map((name) => [name, { name, I: Empty, O: Empty, kind: MethodKind.Unary }])),
});

const routesOf = (services) =>
  services.flatMap(({ name, version = '', group = '' }) =>
    METHODS.map((method) => ({ name, method, path: `/${name}/${method}`, version, group })),
  );

function adapterOf(services, routes, ran, requestPathPrefix) {
  const register = (router) => {
    for (const { name, version = '', group = '' } of services) {
      const own = routes.filter((route) => route.name === name && route.version === version && route.group === group);
      const handler =
        (route) =>
        (_, { requestHeader }) => {
          ran({ route, headers: Object.fromEntries(requestHeader) });
          return {};
        };
      const handlers = Object.fromEntries(own.map((route) => [route.method, handler(route)]));
      router.service(definitionOf(name), handlers, { serviceVersion: version, serviceGroup: group });
    }
  };
  return dubboNodeAdapter({ routes: register, requestPathPrefix });
}

const wrap = (adapter) => (request, response) => adapter(request, response);

async function serveDubbo(t, services, policies, { wrapped, declared, prefix } = {}) {
  const routes = routesOf(services);
  const { send, ran } = recording();
  const { ward, heard } = await startWard(t, policies, declared ? { dubboServices: services } : {});
  const adapter = adapterOf(services, routes, ran, prefix);
  const port = await ward.listen(ward.httpServer(wrapped ? wrap(adapter) : adapter), '127.0.0.1:0');
  return { ward, heard, port, routes, send: (calls) => send({ port }, calls) };
}

function callOf({ path, version, group }, more = []) {
  const named = Object.entries({ 'tri-service-version': version, 'tri-service-group': group });
  const headers = [['content-type', 'application/json'], ...named.filter(([, value]) => value), ...more];
  return { method: 'POST', host: 'orders.shop', path, headers, body: '{}' };
}

/** The route's key, cut anew into path, version and group. */
function oddCall({ below, oneIn, pick }, { path, version, group }) {
  const key = path + version + group;
  const cut = () => pick([1 + below(key.length), key.length - below(12), path.length, key.length]);
  const [first, second] = [cut(), cut()].sort((one, other) => one - other);
  const query = oneIn(5) ? '?a=1' : '';
  const extra = [pick(['tri-service-version', 'tri-service-group']), pick(['', version, group])];
  const more = oneIn(6) ? [oneIn(3) ? ['connection', extra[0]] : extra] : [];
  const parts = { path: key.slice(0, first) + query, version: key.slice(first, second), group: key.slice(second) };
  return { ...callOf(parts, more), http1: oneIn(5) };
}

/** Each gives a rule for one part of a route, and says whether a route has that part. */
const PARTS = {
  method: ({ method }) => [when('dubbo.method', method), (route) => route.method === method],
  path: ({ path }) => [paths(path), (route) => route.path === path],
  service: ({ name }) => [when('dubbo.service', name), (route) => route.name === name],
  version: ({ version }) => [
    when('dubbo.version', version || '1.0.0'),
    (route) => (route.version || '1.0.0') === (version || '1.0.0'),
  ],
  group: ({ group }) => [when('dubbo.group', group || 'none'), (route) => route.group === (group || 'none')],
};

const ANY_NAMES = { versions: ['', '1.0.0', '2.1', 'v3', '1.0.0-rc'], groups: ['', '', 'blue', 'Admin', '7'] };
const SETUPS = {
  'as the listener': { ...ANY_NAMES, actions: [allow, deny] },
  'wrapped, with its services declared': { ...ANY_NAMES, actions: [allow, deny], wrapped: true, declared: true },
  // With neither the routes nor a declaration, this much still holds.
  'wrapped, with dotted versions and DENY rules': {
    versions: ['1.0.0', '2.1'],
    groups: ['', 'blue', 'Admin'],
    actions: [deny],
    wrapped: true,
  },
};

for (const [name, { versions, groups, actions, ...setup }] of Object.entries(SETUPS)) {
  test(`Dubbo's adapter ${name}`, async (t) => {
    const random = choices(name);
    const { pick, some } = random;
    const tally = new Tally();
    for (let round = 0; round < runs(15).numRuns; round++) {
      const drawn = some(2, 4, () => ({ name: pick(NAMES), version: pick(versions), group: pick(groups) }));
      const services = [...new Map(drawn.map((service) => [JSON.stringify(service), service])).values()];
      const [rule, matches] = Object.values(PARTS)[round % 5](pick(routesOf(services)));
      const action = pick(actions);
      const isGuarded = ({ route }) => matches(route) === (action === deny);
      const { ward, routes, send } = await serveDubbo(t, services, [action(rule)], setup);

      const open = routes.filter((route) => !isGuarded({ route }));
      const served = await send(open.map((route) => callOf(route)));
      assert.deepEqual(
        served.map(({ ran }) => ran?.route),
        open,
        JSON.stringify(action(rule)),
      );
      const calls = Array.from({ length: CALLS_EACH }, () => oddCall(random, pick(routes)));
      tally.add(await send(calls), isGuarded, { policy: action(rule).spec });
      await ward.close({ graceMs: 0 });
    }
    tally.conclude(t);
  });
}

const ORDERS = [{ name: 'shop.Orders' }];

for (const wrapped of [false, true]) {
  test(`headers that finish another method's name do not run it${wrapped ? ', behind a wrapper' : ''}`, async (t) => {
    for (const [policy, call] of [
      [deny(when('dubbo.method', 'Delete')), { path: '/shop.Orders/Del', version: 'ete' }],
      [allow(when('dubbo.method', 'Get')), { path: '/shop.Orders/Get', group: 'Secrets' }],
    ]) {
      const { send, heard } = await serveDubbo(t, ORDERS, [policy], { wrapped });
      const [{ status, ran }] = await send([callOf(call)]);
      assert.deepEqual([status, ran, heard.warning.length], [403, undefined, wrapped ? 1 : 0]);
    }
  });
}

test('a prefix of the paths is part of the route', async (t) => {
  for (const setup of [{}, { wrapped: true, declared: true }]) {
    const { send } = await serveDubbo(t, ORDERS, [allow(paths('/rpc/shop.Orders/Get'))], { ...setup, prefix: '/rpc' });
    const results = await send(['', 'ter'].map((group) => callOf({ path: '/rpc/shop.Orders/Get', group })));
    assert.deepEqual(
      results.map(({ status }) => status),
      [200, 403],
    );
  }
});

test("Dubbo's own client calls a version and a group, and nothing is warned of", async (t) => {
  const services = [{ name: 'shop.Orders', version: '1.0.0', group: 'blue' }];
  const { port, heard } = await serveDubbo(t, services, [allow(when('dubbo.method', 'Get'))]);
  const transport = createDubboTransport({ baseUrl: `http://127.0.0.1:${port}`, httpVersion: '1.1' });
  const client = createPromiseClient(definitionOf('shop.Orders'), transport, {
    serviceVersion: '1.0.0',
    serviceGroup: 'blue',
  });
  assert.ok((await client.Get({})) instanceof Empty);
  await assert.rejects(client.GetSecrets({}), /permission_denied/);
  assert.deepEqual([heard.warning, heard.fault], [[], []]);
});
