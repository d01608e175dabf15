import assert from 'node:assert/strict';
import { test } from 'node:test';
import { create, createFileRegistry } from '@bufbuild/protobuf';
import { FileDescriptorProtoSchema, file_google_protobuf_wrappers } from '@bufbuild/protobuf/wkt';
import { Code, createClient, createContextKey, createContextValues } from '@connectrpc/connect';
import {
  connectNodeAdapter,
  createConnectTransport,
  createGrpcTransport,
  createGrpcWebTransport,
} from '@connectrpc/connect-node';
import express from 'express';
import fastify from 'fastify';
import { callerOf } from 'meshward';
import { http1, http2 } from '../support/callers.mjs';
import { allow, deny, from, front, paths, startWard, stranger } from '../support/ward.mjs';

const POLICIES = [allow(from('front')), deny(paths('/admin'))];

/** The app echoes a JSON body with the caller at `/echo`, and must never serve `/admin`. */
async function checkApp(t, port) {
  const headers = { 'content-type': 'application/json' };
  const post = (svid, path) =>
    Promise.all([
      http1(port, { svid, path, method: 'POST', headers, body: '{"a":1}' }),
      http2(t, port, svid).send(path, { ':method': 'POST', ...headers }, '{"a":1}'),
    ]);
  for (const { json } of await post(front, '/x/../echo')) {
    assert.deepEqual(json, { body: { a: 1 }, principal: front.spiffeId, hostname: '127.0.0.1' });
  }
  for (const { status } of await post(stranger, '/echo')) assert.equal(status, 403);
  for (const path of ['/admin', '/%61dmin', '/x/../admin', '/admin#', '/ADMIN', '/admin/', '//admin', '/admin;a']) {
    for (const { status } of await post(front, path)) assert.ok([403, 404].includes(status), `${path}: ${status}`);
  }
}

const echo = (request) => ({ body: request.body, principal: callerOf(request).principal, hostname: request.hostname });
const strictExpress = () => express().enable('case sensitive routing').enable('strict routing');

test('Express', async (t) => {
  const { ward, heard } = await startWard(t, POLICIES);
  const app = strictExpress().use(express.json());
  for (const path of ['/echo', '/admin']) app.post(path, (request, response) => response.json(echo(request)));
  await checkApp(t, await ward.listen(ward.httpServer(app), '127.0.0.1:0'));
  assert.deepEqual([heard.warning, heard.fault], [[], []]);
});

test('an Express router that folds paths is warned of once: at the start, or if it is wrapped, at its first call', async (t) => {
  const { ward, heard } = await startWard(t, POLICIES);
  const listen = (handler) => ward.listen(ward.httpServer(handler), '127.0.0.1:0');
  await listen(express());
  await listen(strictExpress().use(express.Router()));
  assert.equal(heard.warning.length, 2);
  const app = express();
  const port = await listen((request, response) => app(request, response));
  for (const _ of [1, 2]) assert.equal((await http2(t, port, front).send()).status, 404);
  assert.equal(heard.warning.length, 3);
  for (const { message } of heard.warning) assert.match(message, /case sensitive routing/);
});

const strictRouter = () => express.Router({ caseSensitive: true, strict: true });
const done = (_, response) => response.end();

for (const [name, mounted, folded, warning] of [
  ["a router's own root", ['/admin', strictRouter().get('/', done)], '/admin/', /even a strict one/],
  ['an app', [express().get('/admin', done)], '/ADMIN', /cannot be inspected/],
  ['an app inside a router', [strictRouter().use(express().get('/admin', done))], '/ADMIN', /case sensitive routing/],
  ['a strict app inside a router', [strictRouter().use(strictExpress().get('/admin', done).get('/', done))]],
]) {
  test(`mounting ${name} in a strict Express app ${warning ? 'is warned of at the start' : 'is safe'}`, async (t) => {
    const { ward, heard } = await startWard(t, POLICIES);
    const port = await ward.listen(ward.httpServer(strictExpress().use(...mounted)), '127.0.0.1:0');
    assert.match(heard.warning.map(({ message }) => message).join(), warning ?? /^$/);
    assert.equal((await http1(port, { svid: front, path: folded ?? '/admin/' })).status, folded ? 200 : 404);
  });
}

test('Fastify', async (t) => {
  const { ward, heard } = await startWard(t, POLICIES);
  const app = fastify({ serverFactory: (handler) => ward.httpServer(handler) });
  for (const path of ['/echo', '/admin']) app.post(path, async (request) => echo(request));
  await app.listen({ host: '127.0.0.1', port: 0 });
  await checkApp(t, app.server.address().port);
  assert.equal(ward.status().listeners.length, 1);
  await app.close();
  assert.deepEqual(heard.fault, []);
});

test('options that make Fastify fold paths are warned of', async (t) => {
  const { ward, heard } = await startWard(t, POLICIES);
  const serverFactory = (handler) => ward.httpServer(handler);
  fastify({ serverFactory });
  assert.deepEqual(heard.warning, []);
  fastify({ serverFactory, routerOptions: { caseSensitive: false, ignoreTrailingSlash: true } });
  assert.match(heard.warning[0].message, /caseSensitive: false, ignoreTrailingSlash: true/);
});

test('Connect, in each of its protocols', async (t) => {
  const text = '.google.protobuf.StringValue';
  const file = create(FileDescriptorProtoSchema, {
    name: 'who.proto',
    syntax: 'proto3',
    dependency: [file_google_protobuf_wrappers.proto.name],
    service: [{ name: 'Who', method: ['Ask', 'Purge'].map((name) => ({ name, inputType: text, outputType: text })) }],
  });
  const Who = createFileRegistry(file, () => file_google_protobuf_wrappers).getService('Who');
  const CALLER = createContextKey(undefined);
  const answer = (_, { values }) => ({ value: values.get(CALLER).principal });
  const handler = connectNodeAdapter({
    routes: (router) => router.service(Who, { ask: answer, purge: answer }),
    contextValues: (request) => createContextValues().set(CALLER, callerOf(request)),
  });
  const { ward } = await startWard(t, [allow({ ...from('front'), ...paths('/Who/Ask') })]);
  const baseUrl = `https://127.0.0.1:${await ward.listen(ward.httpServer(handler), '127.0.0.1:0')}`;
  const nodeOptions = { cert: front.cert, key: front.key, rejectUnauthorized: false };
  for (const [transport, httpVersion] of [
    [createConnectTransport, '1.1'],
    [createConnectTransport, '2'],
    [createGrpcTransport, '2'],
    [createGrpcWebTransport, '1.1'],
  ]) {
    const client = createClient(Who, transport({ baseUrl, httpVersion, nodeOptions }));
    assert.equal((await client.ask({})).value, front.spiffeId);
    await assert.rejects(client.purge({}), { code: Code.PermissionDenied });
  }
});

test('a method in lower case, which Express would route, does not get past a DENY rule', async (t) => {
  const { ward } = await startWard(t, [deny({ to: [{ operation: { methods: ['DELETE'] } }] })]);
  const app = strictExpress().delete('/', (_, response) => response.end());
  const { send } = http2(t, await ward.listen(ward.httpServer(app), '127.0.0.1:0'));
  const statuses = { DELETE: 403, delete: 400, DELETe: 400, connect: 400, 'M-SEARCH': 404 };
  for (const [method, status] of Object.entries(statuses)) {
    assert.equal((await send('/', { ':method': method })).status, status, method);
  }
});
