// A call is refused when a router could take it for one that the policy refuses. test/interop/frameworks has the routers.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { xds } from 'meshward';
import { connectHttp2 } from '../interop/envoy/wire.mjs';
import { adsServer, LDS } from '../support/ads-server.mjs';
import { grpcClient, http1 } from '../support/callers.mjs';
import { authorizationPolicy } from '../support/policies.mjs';
import { makeIssuer } from '../support/tokens.mjs';
import { allow, deny, jwtRule, paths, serveGrpc, startWard, WORKLOAD, when } from '../support/ward.mjs';
import { filter, listenerOf, manager, plainChain } from '../xds/resources.mjs';

const to = (operation) => ({ to: [{ operation }] });
const echo = (request, response) => response.end(request.url, 'latin1');

/** `send` gives the target that the handler got, or else the status. */
async function serve(t, policies, { pathNormalization, handler = echo, ...options } = {}) {
  const { ward, heard } = await startWard(t, policies, { workload: { ...WORKLOAD, pathNormalization }, ...options });
  const port = await ward.listen(ward.httpServer(handler), '127.0.0.1:0');
  const connection = await connectHttp2({ port });
  t.after(connection.close);
  const send = async (path, { method = 'POST', host = 'orders.shop', version, group } = {}) => {
    const fields = { ':method': method, ':scheme': 'http', ':authority': host, ':path': path };
    const all = Object.entries({ ...fields, 'tri-service-version': version, 'tri-service-group': group });
    const { status, body } = await connection.send(all.filter(([, value]) => value));
    return status === 200 ? body || path : status;
  };
  return { ward, heard, port, send };
}

/** A call is a path, or a path and more. */
async function assertServed({ send }, { refused = [], served = [] }) {
  for (const call of refused) assert.equal(await send(...[call].flat()), 403, JSON.stringify(call));
  for (const call of served) assert.equal(await send(...[call].flat()), [call].flat()[0], JSON.stringify(call));
}

for (const [pathNormalization, named, refused, served] of [
  ['BASE', '/admin', ['//u@x/admin?\xa0', '//x/admin', '///x:80/admin'], ['//admin', '//x/other']],
  ['BASE', '/api/keys', ['/api//keys', '/api///keys'], ['/api//news', '/api%2Fkeys']],
  ['BASE', '/caf%C3%A9', ['/caf%c3%a9', '/caf%C3%a9'], ['/th%c3%a9']],
  ['BASE', '/a!b/*', ['/a%21b/c', '/a%21b/%2e%2e;x'], ['/a%2521b/c']],
  ['BASE', '/a%28b%29', ['/a(b)', '/a%28b)'], ['/a(c)']],
  ['BASE', '/my report', ['/my%20report'], ['/my%20notes']],
  ['BASE', '/users/{*}/delete', ['/users/[/delete', '/users//delete'], ['/users/[/show', '/users//show']],
  ['NONE', '/admin', ['/%61dmin', '/admi%6E?a', '/\\x/admin'], ['/%2561dmin', '/%62dmin']],
  ['NONE', '/café', ['/caf%C3%A9'], ['/caf%C3%A8']],
  ['NONE', '/caf%C3%A9', ['/caf\xe9', '/c%61f\xe9', '/caf\xc3\xa9'], ['/caf\xe8']],
  ['NONE', '/a/b', ['/a\\b'], ['/a%5Cb']],
]) {
  test(`under ${pathNormalization}, a rule against ${named} holds for ${JSON.stringify(refused)}`, async (t) => {
    const issuer = await makeIssuer();
    const custom = authorizationPolicy({ action: 'CUSTOM', provider: { name: 'no' }, rules: [paths(named)] });
    for (const policy of [deny(paths(named)), allow(to({ notPaths: [named] })), custom]) {
      for (const policies of [[policy], [policy, jwtRule(issuer)]]) {
        const options = { pathNormalization, providers: { no: () => false } };
        await assertServed(await serve(t, policies, options), { refused, served });
      }
    }
  });
}

test('a rule that allows a path as it is spelt goes on allowing it', async (t) => {
  const served = ['/caf%c3%a9', '/%7Euser', '/a%20b', "/it's", '//a/b', '/proxy/http://x', '/files/a%20%5B1%5D%7C'];
  const named = [...served.slice(0, -1), '/files/{*}'];
  for (const policy of [allow(paths(...named)), deny(to({ notPaths: named }))]) {
    await assertServed(await serve(t, [policy], { pathNormalization: 'NONE' }), { served, refused: ['/other'] });
  }
});

test('a wildcard that matches the digits of an escape does not allow the letter', async (t) => {
  const server = await serve(t, [allow(paths('*e'))], { pathNormalization: 'NONE' });
  await assertServed(server, { refused: ['/admi%6e'], served: ['/h%6fme'] });
});

test('a handler gets no byte that a URL parser takes for whitespace', async (t) => {
  const { send } = await serve(t, [allow({})], { pathNormalization: 'NONE' });
  assert.equal(await send('/api//u@x/keys?q=voil\xc3\xa0'), '/api//u@x/keys?q=voil%C3%A0');
  assert.equal(await send('/admin\xa0'), '/admin%A0');
  assert.equal(await send('/a?q=\xc3\xa9'), '/a?q=\xc3\xa9');
});

test('under NONE, dot segments are resolved for a handler that parses the URL, and otherwise warned of once', async (t) => {
  const calls = ['/a/../admin', '/a/%2E%2e/admin', '/./admin', '/a\\..\\admin'];
  const handler = (request, response) => response.end(new URL(request.url, 'http://host').pathname);
  const parsing = await serve(t, [deny(paths('/admin'))], { pathNormalization: 'NONE', handler });
  await assertServed(parsing, { refused: calls });
  const accented = await serve(t, [deny(paths('/%C3%A9'))], { pathNormalization: 'NONE', handler });
  await assertServed(accented, { refused: ['/a/../\xe9', '/a/../\xc3\xa9?\xa0'] });
  const other = await serve(t, [deny(paths('/admin'))], { pathNormalization: 'NONE' });
  await assertServed(other, { served: calls });
  assert.deepEqual([parsing.heard.warning.length, other.heard.warning.length], [0, 1]);
});

test('HEAD is judged as GET too, unless a rule allows it by name', async (t) => {
  const head = (path) => [path, { method: 'HEAD' }];
  const denying = await serve(t, [deny(to({ methods: ['GET'], paths: ['/a!'] }))]);
  await assertServed(denying, { refused: [head('/a!'), head('/a%21')], served: [head('/b')] });
  await assertServed(await serve(t, [allow(to({ methods: ['HEAD'] }))]), { served: [head('/')] });
});

test('a host is judged as frameworks read it, with its port', async (t) => {
  const at = (...hosts) => hosts.map((host) => ['/', { host }]);
  await assertServed(await serve(t, [deny(to({ hosts: ['admin', 'admin:8080', '127.0.0.1'] }))]), {
    refused: at('admin,x', '%61dmin', 'admin:x', 'admin:', 'admin:08080', '0x7f.1'),
    served: at('admin:81', 'Other', '127.0.0.2:80', '[::1]:80'),
  });
  await assertServed(await serve(t, [allow(to({ hosts: ['*.example'] }))]), {
    refused: at('admin:.example', 'admin,.example'),
    served: at('WWW.example'),
  });
});

test('a path is refused when its other reading needs another token', async (t) => {
  const { issuer, jwks } = await makeIssuer();
  const jwt = filter('jwt', 'http.jwt_authn.v3.JwtAuthentication', {
    providers: { one: { issuer, localJwks: { inlineString: jwks } } },
    rules: [{ match: { prefix: '/a!' }, requires: { providerName: 'one' } }],
  });
  const ads = await adsServer(t, { [LDS]: [listenerOf([plainChain([manager([jwt])])])] });
  const { send } = await serve(t, undefined, { policy: xds(ads.options) });
  assert.deepEqual([await send('/a!'), await send('/a%21'), await send('/b%21')], [401, 400, '/b%21']);
});

test('the event of such a refusal has the reading and its rule, without the query', async (t) => {
  const events = [];
  const { send } = await serve(t, [deny(paths('/admin'))], { on: { decision: (event) => events.push(event) } });
  for (const path of ['//x/admin?secret', '//x/other']) await send(path);
  assert.deepEqual(
    events.map(({ request, readAs, decision }) => [request.path, readAs, decision.policy]),
    [
      ['//x/admin', { path: '/admin' }, 'shop/deny'],
      ['//x/other', undefined, undefined],
    ],
  );
});

test('a call with too many readings is refused, and a long honest one is not', async (t) => {
  const { send } = await serve(t, [allow({})], { pathNormalization: 'NONE' });
  assert.equal(await send(`//x/a//b\\${'%61!'.repeat(2000)}`), 400);
  assert.equal(await send('/'.repeat(9000)), 400);
  assert.equal(await send('/shop.Orders/Get', { group: 'a'.repeat(600) }), 400);
  await assertServed({ send }, { served: [`/${'%C3%A9'.repeat(1000)}?${'a'.repeat(9000)}`] });
});

const GET = '/shop.Orders/Get';

test("undeclared, Dubbo's headers complete no name that a rule denies, however it is split", async (t) => {
  const key = '/shop.Orders/Delete1.0.0blue';
  const cuts = Array.from({ length: key.length }, (_, at) => at + 1);
  const refused = cuts.flatMap((first) =>
    cuts
      .filter((second) => second >= first)
      .map((second) => [key.slice(0, first), { version: key.slice(first, second), group: key.slice(second) }]),
  );
  const served = [
    [GET, { version: '1.0.0', group: 'blue' }],
    ['/shop.Orders/DeleteLater', { version: '1.0.0' }],
  ];
  for (const rule of [when('dubbo.method', 'Delete'), paths('/shop.Orders/Delete')]) {
    await assertServed(await serve(t, [deny(rule)]), { refused, served });
  }
});

test('undeclared versions and groups are served, but for the next word of a name, and are warned of once', async (t) => {
  const server = await serve(t, [allow(when('dubbo.method', 'Get'))]);
  const served = [
    { group: '"\x9b'.repeat(99) },
    { version: '1.0.0', group: 'Blue' },
    { version: 'v1' },
    { group: 'blue' },
  ];
  await assertServed(server, {
    served: served.map((more) => [GET, more]),
    refused: [
      [GET, { group: 'Secrets' }],
      [GET, { version: 'S', group: 'ecrets' }],
    ],
  });
  assert.equal(server.heard.warning.length, 1);
  assert.match(server.heard.warning[0].message, /^[ -~]{1,700}dubboServices$/);
});

test('declared services say which method a call runs', async (t) => {
  const name = 'shop.Orders';
  const dubboServices = [{ name }, { name, group: 'Blue' }, { name, version: 'v2', group: 'admin' }];
  const policies = [allow(when('dubbo.method', 'Get*')), deny(when('dubbo.group', 'admin'), paths(`${GET}ter`))];
  const server = await serve(t, policies, { dubboServices });
  await assertServed(server, {
    served: [GET, [GET, { group: 'Blue' }]],
    refused: [`${GET}terBlue`, `${GET}v2admin`, [GET, { group: 'ter' }], [GET, { version: 'v2admin' }]],
  });
  assert.deepEqual(server.heard.warning, []);
  assert.equal((await http1(server.port, { path: GET, headers: { 'Tri-Service-Group': 'ter' } })).status, 403);
  await assert.rejects(serve(t, policies, { dubboServices: [{ name, groups: ['a'] }] }), /no option "groups"/);
});

test('a group that a token supplies is joined too', async (t) => {
  const issuer = await makeIssuer();
  const rule = jwtRule(issuer, { outputClaimToHeaders: [{ header: 'tri-service-group', claim: 'group' }] });
  const { port } = await serve(t, [rule, deny(paths(`${GET}ter`))]);
  for (const [group, status] of Object.entries({ ter: 403, blue: 200 })) {
    const headers = { authorization: `Bearer ${await issuer.sign({ group })}` };
    assert.equal((await http1(port, { path: GET, headers })).status, status);
  }
});

test('a gRPC server routes by the path alone, so any group is served', async (t) => {
  const { ward, heard } = await startWard(t, [allow(when('dubbo.method', 'Unary'))]);
  const { call } = grpcClient(t, (await serveGrpc(ward)).port);
  assert.equal((await call('unary', { 'tri-service-group': 'Secrets' })).code, 0);
  assert.deepEqual(heard.warning, []);
});
