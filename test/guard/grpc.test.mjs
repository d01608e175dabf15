import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { promisify } from 'node:util';
import grpc from '@grpc/grpc-js';
import { callerOf } from 'meshward';
import { ECHO, grpcClient, http1, http2 } from '../support/callers.mjs';
import { eventually } from '../support/wait.mjs';
import { allow, from, front, paths, serveGrpc, startWard, stranger, when } from '../support/ward.mjs';

const GRPC = { ':method': 'POST', 'content-type': 'application/grpc' };
const MESSAGE = Buffer.from('\0\0\0\0\x02{}');

test('all four types of call are judged, and a refused one reaches no handler', async (t) => {
  const { ward } = await startWard(t, [allow(from('front'))]);
  const { port, server, reached } = await serveGrpc(ward);
  assert.ok(server instanceof grpc.Server);
  const [good, ...bad] = [front, stranger, undefined].map((svid) => grpcClient(t, port, svid));
  for (const name of Object.keys(ECHO)) {
    for (const { call } of bad) {
      const { code, details, metadata } = await call(name);
      assert.deepEqual([code, details], [7, 'RBAC: access denied']);
      assert.doesNotMatch(JSON.stringify(metadata), /shop/);
    }
    const { code, reply } = await good.call(name);
    assert.equal(code, 0);
    assert.equal(reply.caller.principal, front.spiffeId);
    assert.deepEqual([reply.caller.decision.policy, reply.caller.decision.rule], ['shop/allow', 0]);
  }
  assert.deepEqual(
    reached.map((call) => call.getPath()),
    Object.values(ECHO).map(({ path }) => path),
  );
});

test('only an allowed caller learns that a method does not exist', async (t) => {
  const { ward } = await startWard(t, [allow(from('front'))]);
  const { port } = await serveGrpc(ward);
  assert.equal((await grpcClient(t, port, stranger).call('/test.Echo/Nothing')).code, 7);
  assert.equal((await grpcClient(t, port, front).call('/test.Echo/Nothing')).code, 12);
});

test("the user's interceptors and options apply, after the guard", async (t) => {
  const intercepted = [];
  const interceptor = (_, call) => {
    intercepted.push(callerOf(call).principal);
    const onReceiveMetadata = (metadata, next) => {
      metadata.set('x-added', 'yes');
      next(metadata);
    };
    return new grpc.ServerInterceptingCall(call, { start: (next) => next({ onReceiveMetadata }) });
  };
  const { ward } = await startWard(t, [allow(from('front'))]);
  const options = { interceptors: [interceptor, interceptor], 'grpc.max_receive_message_length': 50 };
  const { port } = await serveGrpc(ward, { ...options, 'grpc.enable_channelz': 0 });
  assert.equal((await grpcClient(t, port, stranger).call()).code, 7);
  const { call, open } = grpcClient(t, port, front);
  assert.equal((await call()).reply.metadata['x-added'], 'yes');
  assert.deepEqual(intercepted, [front.spiffeId, front.spiffeId]);
  const large = open();
  large.stream.end('x'.repeat(100));
  assert.equal((await large.status).code, grpc.status.RESOURCE_EXHAUSTED);
});

test('the method that runs is the one that was judged', async (t) => {
  const { ward } = await startWard(t, [allow(paths('/test.Echo/Unary', '/test.Echo/Chat/*'))]);
  const { port, reached } = await serveGrpc(ward);
  const { call } = grpcClient(t, port);
  assert.equal((await call('/test.Echo/Chat/../Upload')).code, 7);
  assert.equal((await call('/test.Echo/Unary%00')).code, 13);
  assert.equal((await call('/test.Echo/Upload/../Unary')).code, 0);
  assert.deepEqual(
    reached.map((one) => one.getPath()),
    ['/test.Echo/Unary'],
  );
});

test('a rule for GET opens no gRPC method, and HTTP/1 gets nowhere', async (t) => {
  const { ward, heard } = await startWard(t, [allow({ to: [{ operation: { methods: ['GET'] } }] })]);
  const { port, reached } = await serveGrpc(ward);
  const { headers } = await http2(t, port).send(ECHO.unary.path, { ...GRPC, ':method': 'GET' }, MESSAGE);
  assert.equal(headers['grpc-status'], '13');
  assert.equal((await http1(port)).status, 'closed');
  assert.match(heard.connectionRefused[0].reason, /HTTP\/2/);
  assert.deepEqual(reached, []);
});

test("Triple's service, method, version, group and application are tested", async (t) => {
  const wanted = { service: 'test.Echo', method: 'Un*', version: '1.0.0', group: 'blue', application: 'cart' };
  const conditions = Object.entries(wanted).flatMap(([key, value]) => when(`dubbo.${key}`, value).when);
  const { ward } = await startWard(t, [allow({ when: conditions })]);
  const { call } = grpcClient(t, (await serveGrpc(ward)).port);
  const good = { 'tri-service-group': 'blue', 'tri-consumer-appname': 'cart' };
  for (const [method, headers, code] of [
    ['unary', good, 0],
    ['unary', { ...good, 'tri-service-version': '1.0.0' }, 0],
    ['unary', { ...good, 'tri-service-version': '2.0.0' }, 7],
    ['unary', { ...good, 'tri-service-group': 'green' }, 7],
    ['unary', { ...good, 'tri-consumer-appname': 'admin' }, 7],
    ['upload', good, 7],
    ['/test.Other/Unary', good, 7],
  ]) {
    assert.equal((await call(method, headers)).code, code, JSON.stringify([method, headers]));
  }
});

test('no port can be opened around the guard', async (t) => {
  const { ward } = await startWard(t, [allow({})]);
  const { server, reached } = await serveGrpc(ward);
  const insecure = grpc.ServerCredentials.createInsecure();
  const refusal = { code: 'ERR_OPTION_INVALID', message: /ward\.listen/ };
  await assert.rejects(promisify(server.bindAsync).call(server, '127.0.0.1:0', insecure), refusal);
  assert.throws(() => server.createConnectionInjector(insecure), refusal);
  await assert.rejects(ward.listen(new grpc.Server(), '127.0.0.1:0'), { code: 'ERR_OPTION_INVALID' });

  const port = await promisify(grpc.Server.prototype.bindAsync).call(server, '127.0.0.1:0', insecure);
  assert.equal((await http2(t, port).send(ECHO.unary.path, GRPC, MESSAGE)).status, 'closed');
  assert.deepEqual(reached, []);
});

test('one server listens on several ports, and tryShutdown lets open calls finish', async (t) => {
  const { ward } = await startWard(t, [allow(from('front'))]);
  const { server, port } = await serveGrpc(ward);
  const second = await ward.listen(server, '127.0.0.1:0');
  assert.equal((await grpcClient(t, second, stranger).call()).code, 7);
  await assert.rejects(ward.listen(server, `127.0.0.1:${port}`), { code: 'EADDRINUSE' });
  const chat = grpcClient(t, second, front).open();
  chat.stream.write({});
  await once(chat.stream, 'data');

  const stopped = promisify(server.tryShutdown).call(server);
  assert.equal((await grpcClient(t, port, front).call()).code, 14);
  chat.stream.end({});
  assert.equal((await chat.status).code, 0);
  await stopped;
  await eventually(() => ward.status().connections === 0);
  assert.deepEqual(ward.status().listeners, []);
});

test('callerOf refuses what no Ward allowed', () => {
  for (const call of [{}, { stream: {} }, undefined])
    assert.throws(() => callerOf(call), { code: 'ERR_REQUEST_INVALID' });
});
