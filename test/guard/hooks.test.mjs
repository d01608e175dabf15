import assert from 'node:assert/strict';
import { addAbortListener, once } from 'node:events';
import { request } from 'node:http';
import { test } from 'node:test';
import { setImmediate } from 'node:timers/promises';
import { grpcClient, http1, http2 } from '../support/callers.mjs';
import { authorizationPolicy } from '../support/policies.mjs';
import { makeIssuer } from '../support/tokens.mjs';
import { eventually } from '../support/wait.mjs';
import {
  allow,
  deny,
  front,
  jwtRule,
  paths,
  serveGrpc,
  serveHttp,
  snapshotOf,
  startWard,
  WITH_TOKEN,
  WORKLOAD,
  when,
} from '../support/ward.mjs';

const CUSTOM = authorizationPolicy({ action: 'CUSTOM', provider: { name: 'opa' }, rules: [paths('/asked*')] });
const fail = () => {
  throw new Error('broken');
};

for (const [name, opa, status, faults] of [
  ['says true', () => true, 200, 0],
  ['says true later', async () => true, 200, 0],
  ['says false', () => false, 403, 0],
  ['says something truthy', async () => 'yes', 403, 0],
  ['throws', fail, 403, 1],
  ['rejects', async () => fail(), 403, 1],
  ['says true too late', (_, { signal }) => once(signal, 'abort').then(() => true), 403, 1],
  ['is not registered', undefined, 403, 0],
]) {
  test(`a provider that ${name} gives ${status}`, async (t) => {
    const options = { providers: opa ? { opa } : {}, providerTimeoutMs: 50 };
    const { ward, heard } = await startWard(t, [CUSTOM, deny(paths('/asked/denied'))], options);
    const { port } = await serveHttp(ward);
    assert.equal((await http1(port, { path: '/asked' })).status, status);
    assert.equal(heard.fault.length, faults);
    assert.equal((await http1(port, { path: '/asked/denied' })).status, 403);
    assert.equal((await http1(port, { path: '/other' })).status, 200);
  });
}

for (const [name, listen] of [
  ['throws', (signal) => signal.addEventListener('abort', fail)],
  ['rejects', (signal) => signal.addEventListener('abort', async () => fail(), { once: true })],
  ['is an object', (signal) => signal.addEventListener('abort', { handleEvent: fail })],
  ['is set as onabort', (signal) => Object.assign(signal, { onabort: fail })],
  ["is added by Node's helper", (signal) => addAbortListener(signal, fail)],
]) {
  test(`a failing abort listener that ${name} is a fault, and the others run`, async (t) => {
    const called = [];
    const hook = (_, { signal }) => {
      const [kept, removed] = ['kept', 'removed'].map((which) => () => called.push(which));
      listen(signal);
      for (const listener of [kept, kept, removed]) signal.addEventListener('abort', listener);
      signal.removeEventListener('abort', removed);
      return new Promise(() => {});
    };
    for (const options of [{ providers: { opa: hook } }, { credentials: { credentialsOf: hook } }]) {
      const { ward, heard } = await startWard(t, [CUSTOM], { ...options, providerTimeoutMs: 20 });
      assert.equal((await http1((await serveHttp(ward)).port, { path: '/asked' })).status, 403);
      assert.equal(heard.fault.filter(({ message }) => /^an abort listener of .* broken/.test(message)).length, 1);
    }
    assert.deepEqual(called, ['kept', 'kept']);
  });
}

test('a body that is too long ends no process when its hook has not awaited it', async (t) => {
  const opa = async (_, { readBody }) => {
    const body = readBody(1);
    await readBody(1).catch(() => setImmediate());
    return (await body).length > 0;
  };
  const { ward } = await startWard(t, [CUSTOM], { providers: { opa } });
  const request = { path: '/asked', method: 'POST', body: 'long' };
  assert.equal((await http1((await serveHttp(ward)).port, request)).status, 403);
});

test('a meter that throws changes no verdict', async (t) => {
  const gauge = { addCallback() {}, removeCallback() {} };
  const meter = { createCounter: () => ({ add: fail }), createObservableGauge: () => gauge };
  const warn = t.mock.method(process, 'emitWarning', () => {});
  const { ward } = await startWard(t, [deny(paths('/admin'))], { meterProvider: { getMeter: () => meter } });
  const { port } = await serveHttp(ward);
  assert.deepEqual([(await http1(port)).status, (await http1(port, { path: '/admin' })).status], [200, 403]);
  assert.match(warn.mock.calls[0].arguments[0], /the meter failed: broken/);
});

test('a provider that nobody registered is warned of when a policy first names it', async (t) => {
  const naming = (name) => authorizationPolicy({ action: 'CUSTOM', provider: { name }, rules: [{}] });
  const { policy, heard } = await startWard(t, [naming('gate')], { providers: { opa: () => true } });
  for (const name of ['gate', 'opa', 'door']) policy.set([naming(name)]);
  const warned = heard.warning.map(
    ({ message }) => /provider "(\w+)", which is not registered.* has opa$/.exec(message)[1],
  );
  assert.deepEqual(warned, ['gate', 'door']);
});

test('a provider is asked once, about the normalised request, and cannot change it', async (t) => {
  const asked = [];
  const opa = async ({ peer, path, headers }) => {
    asked.push([peer.principal, path, headers['x-role']]);
    headers['x-role'] = 'admin';
    return true;
  };
  const policies = [CUSTOM, allow(when('request.headers[x-role]', 'admin'))];
  const { ward } = await startWard(t, policies, { providers: { opa } });
  const request = { svid: front, path: '/x/../asked?q', headers: { 'x-role': 'user' } };
  assert.equal((await http1((await serveHttp(ward)).port, request)).status, 403);
  assert.deepEqual(asked, [[front.spiffeId, '/asked?q', 'user']]);
});

test('a credential factory adds attributes and a token from the body, which the handler still gets', async (t) => {
  const issuer = await makeIssuer();
  const credentials = {
    async credentialsOf(_, { readBody }) {
      const form = new URLSearchParams(String(await readBody(200_000)));
      return { attributes: { shop: form.getAll('shop') }, token: form.get('token') ?? undefined };
    },
  };
  const policies = [jwtRule(issuer), allow({ ...WITH_TOKEN, ...when('request.attributes[shop]', 'north') })];
  const { ward, heard } = await startWard(t, policies, { credentials });
  const { port } = await serveHttp(ward);
  const { send } = http2(t, port, front);
  const good = `shop=north&token=${await issuer.sign()}`;
  for (const [body, status] of [
    [good, 200],
    [`pad=${'x'.repeat(150_000)}&${good}`, 200],
    [good.replace('north', 'south'), 403],
    ['shop=north', 403],
    ['shop=north&token=junk', 401],
    ['', 403],
  ]) {
    for (const answer of [await http1(port, { method: 'POST', body }), await send('/', { ':method': 'POST' }, body)]) {
      assert.equal(answer.status, status);
      if (status === 200)
        assert.deepEqual([answer.json.body, answer.json.caller.attributes], [body, { shop: ['north'] }]);
    }
  }
  assert.deepEqual(heard.fault, []);
  assert.equal((await send('/', { ':method': 'POST' }, `${good}&${'x'.repeat(400_000)}`)).status, 403);
  assert.equal(heard.fault[0].cause.code, 'ERR_LIMIT_EXCEEDED');
});

test('a hook can read the body of a gRPC call, and of a request that has none or waits to send it', async (t) => {
  const credentials = {
    credentialsOf: async (_, { readBody }) => ({ attributes: { body: String(await readBody(99)) } }),
  };
  const { ward, heard } = await startWard(t, [allow({})], { credentials });
  const { reply } = await grpcClient(t, (await serveGrpc(ward)).port).call();
  assert.equal(reply.caller.attributes.body, '\0\0\0\0\x02{}');
  const { port } = await serveHttp(ward);
  const { send, session } = http2(t, port);
  for (const { json } of [await http1(port), await send()]) assert.equal(json.caller.attributes.body, '');

  const waiting = { expect: '100-continue' };
  const one = request({ host: '127.0.0.1', port, method: 'POST', headers: waiting, agent: false });
  const two = session.request({ ':path': '/', ':method': 'POST', ...waiting });
  for (const upload of [one, two]) upload.on('continue', () => upload.end('late'));
  for (const answer of [(await once(one, 'response'))[0], two]) {
    const { body, caller } = JSON.parse(Buffer.concat(await answer.toArray()));
    assert.deepEqual([body, caller.attributes.body], ['late', 'late']);
  }
  assert.deepEqual(heard.fault, []);
});

for (const [name, credentialsOf] of [
  ['throws', fail],
  ['never answers', () => new Promise(() => {})],
  ['gives a token that is no string', () => ({ token: 1 })],
  ['gives an attribute that is no string', () => ({ attributes: { banned: true } })],
  ['gives its attributes as a Map', () => ({ attributes: new Map([['banned', 'true']]) })],
  ['forgets to await its attributes', () => ({ attributes: Promise.resolve({ banned: 'true' }) })],
  ['gives attributes that are inherited', () => ({ attributes: Object.create({ banned: 'true' }) })],
  ['returns its error', () => new Error('no such user')],
  ['misspells its answer', () => ({ attribute: { banned: 'true' } })],
]) {
  test(`a credential factory that ${name} refuses the call`, async (t) => {
    const options = { credentials: { credentialsOf }, providerTimeoutMs: 50 };
    const { ward, heard } = await startWard(t, [deny(when('request.attributes[banned]', 'true'))], options);
    assert.equal((await http1((await serveHttp(ward)).port)).status, 403);
    assert.match(heard.fault[0].message, /credential factory/);
  });
}

test('a hook shapes the refusal', async (t) => {
  const shapeRefusal = ({ httpStatus }, { reason }) => ({
    httpStatus: httpStatus + 1,
    grpcStatus: 5,
    message: `${reason}: 100% «no»\r\n`,
    headers: { 'X-Help': 'ask' },
  });
  const { ward } = await startWard(t, [deny({})], { shapeRefusal });
  const { port } = await serveHttp(ward);
  const expected = 'deny-rule-matched: 100% «no»\r\n';
  for (const { status, text, headers } of [await http1(port), await http2(t, port).send()]) {
    assert.deepEqual([status, text, headers['x-help']], [404, expected, 'ask']);
  }
  const { code, details, metadata } = await grpcClient(t, (await serveGrpc(ward)).port).call();
  assert.deepEqual([code, details, metadata.get('x-help')], [5, expected, ['ask']]);
});

for (const [name, shapeRefusal] of [
  ['throws', fail],
  ['is async', async () => fail()],
  ['says 200', () => ({ httpStatus: 200 })],
  ['says OK', () => ({ grpcStatus: 0 })],
  ['sets grpc-status', () => ({ headers: { 'Grpc-Status': '0' } })],
  ['misspells a field', () => ({ status: 302 })],
  ['gives a bare status', () => 302],
  ['gives a Response', () => new Response(null, { status: 302 })],
  ['gives its headers as a Map', () => ({ headers: new Map([['location', '/']]) })],
  ['splits a header', () => ({ headers: { a: 'b\r\nc: d' } })],
]) {
  test(`a refusal stays as it was when its hook ${name}`, async (t) => {
    const { ward, heard } = await startWard(t, [deny({})], { shapeRefusal });
    const { status, text } = await http1((await serveHttp(ward)).port);
    assert.deepEqual([status, text, heard.fault.length], [403, 'RBAC: access denied', 1]);
  });
}

test('an unknown field of a shaped refusal is named, and the others apply', async (t) => {
  const { ward, heard } = await startWard(t, [deny({})], { shapeRefusal: () => ({ status: 302, message: 'no' }) });
  const { status, text } = await http1((await serveHttp(ward)).port);
  assert.deepEqual([status, text], [403, 'no']);
  assert.match(heard.fault[0].message, /no field "status"; it takes httpStatus/);
});

test('a call keeps its attributes when the factory reuses their object', async (t) => {
  const attributes = { user: [] };
  const credentialsOf = ({ path }) => {
    attributes.user[0] = path.slice(1);
    return { attributes };
  };
  const waiting = [];
  const providers = { slow: () => new Promise((answer) => waiting.push(answer)) };
  const custom = authorizationPolicy({ action: 'CUSTOM', provider: { name: 'slow' }, rules: [paths('/guest')] });
  const policies = [custom, allow(when('request.attributes[user]', 'admin'))];
  const { ward } = await startWard(t, policies, { credentials: { credentialsOf }, providers });
  const { port } = await serveHttp(ward);
  const guest = http1(port, { path: '/guest' });
  await eventually(() => waiting.length > 0);
  assert.equal((await http1(port, { path: '/admin' })).status, 200);
  waiting[0](true);
  assert.equal((await guest).status, 403);
});

test('hooks are asked again when a new policy reads the path otherwise', async (t) => {
  const custom = authorizationPolicy({ action: 'CUSTOM', provider: { name: 'opa' }, rules: [{}] });
  const merging = snapshotOf([custom], { ...WORKLOAD, pathNormalization: 'MERGE_SLASHES' });
  const asked = [];
  const credentialsOf = ({ path }) => void asked.push(`factory ${path}`);
  const opa = async ({ path }) => {
    if (asked.push(`opa ${path}`) === 2) await Promise.resolve().then(() => policy.set(merging));
    return path !== '/admin';
  };
  const { ward, policy } = await startWard(t, [custom], { credentials: { credentialsOf }, providers: { opa } });
  assert.equal((await http1((await serveHttp(ward)).port, { path: '//admin' })).status, 403);
  assert.deepEqual(asked, ['factory //admin', 'opa //admin', 'factory /admin', 'opa /admin']);
});
