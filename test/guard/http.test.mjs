import assert from 'node:assert/strict';
import { once } from 'node:events';
import { join } from 'node:path';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { callerOf } from 'meshward';
import WebSocket, { WebSocketServer } from 'ws';
import { dial, exchange, http1, http2 } from '../support/callers.mjs';
import { authorizationPolicy } from '../support/policies.mjs';
import { scratchFolder } from '../support/scratch.mjs';
import { allow, deny, from, front, paths, serveHttp, startWard, stranger, WORKLOAD } from '../support/ward.mjs';

const statusesIn = (text) => [...text.matchAll(/HTTP\/1\.1 (\d+)/g)].map(([, status]) => Number(status));
const message = (line, ...headers) => [`${line} HTTP/1.1`, 'host: a', ...headers, '', ''].join('\r\n');
const last = (line, ...headers) => message(line, 'connection: close', ...headers);

test('one port serves HTTP/1.1 and HTTP/2, with and without TLS', async (t) => {
  const { ward } = await startWard(t, [allow(paths('/open'))]);
  const { port, reached } = await serveHttp(ward);
  for (const svid of [undefined, front]) {
    const { send } = http2(t, port, svid);
    const post = (path) => [
      http1(port, { svid, path, method: 'POST', body: 'hello' }),
      send(path, { ':method': 'POST' }, 'hello'),
    ];
    for (const { json } of await Promise.all(post('/open?a=1'))) {
      assert.deepEqual([json.url, json.body, json.caller.principal], ['/open?a=1', 'hello', svid?.spiffeId]);
    }
    for (const { status, text, headers } of await Promise.all(post('/shut'))) {
      assert.deepEqual([status, text, headers['content-type']], [403, 'RBAC: access denied', 'text/plain']);
    }
  }
  assert.equal(reached.length, 4);
});

for (const [pathNormalization, sent, expected] of [
  ['BASE', '/a/../admin', 403],
  ['BASE', '/a/%2e%2e/admin', 403],
  ['BASE', '/a\\..\\admin', 403],
  ['BASE', '/admin#x', 403],
  ['BASE', '/admin?x', 403],
  ['BASE', '/%61dmin', 403],
  ['BASE', '/%%361dmin', '/%2561dmin'],
  ['BASE', '/admin%00', 400],
  ['BASE', '/admin/../b?c=/../d', '/b?c=/../d'],
  ['BASE', '/%252e%252e/b', '/%252e%252e/b'],
  ['BASE', '//admin', '//admin'],
  ['MERGE_SLASHES', '//admin', 403],
  ['DECODE_AND_MERGE_SLASHES', '/a%2f..%2fadmin', 403],
  ['DECODE_AND_MERGE_SLASHES', '/a%2f%2fb', '/a/b'],
  ['NONE', '/a/../admin', '/a/../admin'],
]) {
  test(`under ${pathNormalization}, ${sent} gives ${expected}`, async (t) => {
    const { ward } = await startWard(t, [deny(paths('/admin'))], { workload: { ...WORKLOAD, pathNormalization } });
    const { port } = await serveHttp(ward);
    for (const { status, json } of [await http1(port, { path: sent }), await http2(t, port).send(sent)]) {
      assert.equal(json?.url ?? status, expected);
    }
  });
}

test('a malformed HTTP/1 request is refused, and a whole URL is judged by its own host and path', async (t) => {
  const policies = [deny(paths('/admin'), { to: [{ operation: { hosts: ['inner'] } }] })];
  const { ward } = await startWard(t, policies);
  const { port, reached } = await serveHttp(ward);
  for (const [text, status] of [
    [last('GET http://a/admin'), 403],
    [last('GET http://inner/'), 403],
    [last('GET http://user@inner/'), 400],
    [last('GET ftp://a/admin'), 400],
    [last('OPTIONS *'), 400],
    [last('GET /admin\t'), 400],
    [last('GET /admin\f'), 400],
    [last('GET /admin\x7f'), 400],
    [last('GET /', 'host: inner'), 400],
    [last('GET /', 'connection: host'), 400],
    ['GET / HTTP/1.0\r\n\r\n', 400],
    ['GET / HTTP/1.0\r\nhost: a/admin?\r\n\r\n', 400],
    [last('BREW /'), 400],
  ]) {
    assert.deepEqual(statusesIn(await exchange(dial(port), text)), [status], JSON.stringify(text));
  }
  assert.deepEqual(reached, []);
  assert.match(await exchange(dial(port), last('GET http://outer?q')), /"url":"\/\?q".*"host":"outer"/);
});

test('over HTTP/2 the handler sees the host that was judged', async (t) => {
  const { ward } = await startWard(t, [allow({ to: [{ operation: { hosts: ['outer'] } }] })]);
  const { send } = http2(t, (await serveHttp(ward)).port);
  assert.equal((await send('/', { ':authority': 'inner', host: 'outer' })).status, 403);
  const { json } = await send('/', { ':authority': 'outer', host: 'inner' });
  assert.equal(json.headers.host, 'outer');
  assert.ok(!json.rawHeaders.includes('inner'));
});

test('pipelined requests are each judged, and answered in order while one waits', async (t) => {
  const custom = authorizationPolicy({ action: 'CUSTOM', provider: { name: 'slow' }, rules: [paths('/slow*')] });
  const providers = { slow: ({ path }) => sleep(20, path === '/slow') };
  const { ward } = await startWard(t, [custom, deny(paths('/admin'))], { providers });
  const { port, reached } = await serveHttp(ward);
  const text = ['/slow', '/admin', '/a', '/slower', '/admin'].map((path) => message(`GET ${path}`)).join('');
  assert.deepEqual(statusesIn(await exchange(dial(port), text + last('GET /b'))), [200, 403, 200, 403, 403, 200]);
  assert.deepEqual(reached.sort(), ['/a', '/b', '/slow']);
});

test('the body of a refused request is never read as a request', async (t) => {
  const { ward } = await startWard(t, [deny(paths('/admin'))]);
  const { port, reached } = await serveHttp(ward);
  const inner = last('GET /inner');
  const text = await exchange(dial(port), message('POST /admin', `content-length: ${inner.length}`) + inner);
  assert.deepEqual([statusesIn(text), reached], [[403], []]);
});

test('only an allowed request is told to continue', async (t) => {
  const { ward } = await startWard(t, [allow(paths('/open'))]);
  const { port, server, reached } = await serveHttp(ward);
  const expecting = async (path, expect) =>
    statusesIn(await exchange(dial(port), `${last(`POST ${path}`, `expect: ${expect}`, 'content-length: 1')}x`));
  assert.deepEqual(await expecting('/shut', '100-continue'), [403]);
  assert.deepEqual(await expecting('/open', '100-continue'), [100, 200]);
  assert.deepEqual(await expecting('/shut', 'magic'), [403]);
  assert.deepEqual(await expecting('/open', 'magic'), [417]);

  const { send, session } = http2(t, port);
  const invited = [];
  for (const path of ['/shut', '/open']) {
    const stream = session.request({ ':path': path, ':method': 'POST', expect: '100-continue' });
    await once(
      stream
        .on('continue', () => invited.push(path))
        .end('x')
        .resume(),
      'close',
    );
  }
  assert.deepEqual(invited, ['/open']);

  const asked = [];
  for (const event of ['checkContinue', 'checkExpectation']) {
    server.on(event, (request, response) => {
      asked.push(request.url);
      server.emit('request', request, response);
    });
  }
  for (const expect of ['100-continue', 'magic']) {
    assert.deepEqual([await expecting('/shut', expect), await expecting('/open', expect)], [[403], [200]]);
    assert.equal((await send('/shut', { expect })).status, 403);
    assert.equal((await send('/open', { expect })).status, 200);
  }
  assert.deepEqual([...asked, ...reached], Array(10).fill('/open'));
});

test('a WebSocket opens only for an allowed caller', async (t) => {
  const { ward } = await startWard(t, [allow(from('front'))]);
  const { port, server } = await serveHttp(ward);
  const opened = [];
  new WebSocketServer({ server }).on('connection', (socket, request) => {
    opened.push(callerOf(request).principal);
    socket.on('message', (data) => socket.send(`echo ${data}`));
  });
  const open = (svid) => new WebSocket(`ws://127.0.0.1:${port}/`, { createConnection: () => dial(port, svid) });
  for (const svid of [undefined, stranger]) await assert.rejects(once(open(svid), 'open'), /403/);
  const socket = open(front);
  await once(socket, 'open');
  socket.send('hi');
  assert.equal(String((await once(socket, 'message'))[0]), 'echo hi');
  socket.close();
  assert.deepEqual(opened, [front.spiffeId]);
});

test('with nobody to take an upgrade, it and what follows it are judged as requests', async (t) => {
  const { ward } = await startWard(t, [deny(paths('/admin'))]);
  const { port, reached } = await serveHttp(ward);
  const upgrade = ['connection: upgrade, close', 'upgrade: h2c'];
  assert.deepEqual(statusesIn(await exchange(dial(port), message('GET /admin', ...upgrade))), [403]);
  const text = await exchange(dial(port), message('GET /a', ...upgrade) + last('GET /admin'));
  assert.deepEqual([statusesIn(text)[0], reached], [200, ['/a']]);
});

test('CONNECT is refused in every form, even by a policy that allows all', async (t) => {
  const { ward } = await startWard(t, [allow({})]);
  const { port, server, reached } = await serveHttp(ward, { http2: { settings: { enableConnectProtocol: true } } });
  assert.equal(await exchange(dial(port), message('CONNECT a:1')), '');
  server.on('connect', ({ url }) => reached.push(url));
  for (const target of ['a:1', '/']) {
    assert.deepEqual(statusesIn(await exchange(dial(port), message(`CONNECT ${target}`))), [400]);
  }
  const { session } = http2(t, port);
  await once(session, 'remoteSettings');
  for (const more of [{}, { ':protocol': 'websocket', ':path': '/', ':scheme': 'http' }]) {
    const [headers] = await once(session.request({ ':method': 'CONNECT', ':authority': 'a:1', ...more }), 'response');
    assert.equal(headers[':status'], 400);
  }
  assert.deepEqual(reached, []);
});

test("listeners added later, and the server's own listen, are behind the guard too", async (t) => {
  const { ward } = await startWard(t, [allow(paths('/open'))]);
  const reached = [];
  const server = ward.httpServer();
  server.on('request', (_, response) => response.end()).prependListener('request', ({ url }) => reached.push(url));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address();
  for (const [path, status] of Object.entries({ '/shut': 403, '/open': 200 })) {
    assert.equal((await http1(port, { path, headers: { expect: '100-continue' } })).status, status);
    assert.equal((await http2(t, port, front).send(path)).status, status);
  }
  assert.deepEqual(reached, ['/open', '/open']);
});

test('a Unix socket is guarded as a port is', { skip: process.platform === 'win32' }, async (t) => {
  const { ward } = await startWard(t, [allow(from('front'))]);
  const path = join(scratchFolder(), 's');
  await once(ward.httpServer((_, response) => response.end()).listen(path), 'listening');
  assert.equal((await http1(80, { tls: { path } })).status, 403);
  assert.equal((await http1(80, { tls: { path }, svid: front })).status, 200);
});

test('a handler that throws or rejects loses its own call and no more', async (t) => {
  const { ward, heard } = await startWard(t, [allow({})]);
  const server = ward.httpServer(({ url }, response) => {
    if (url === '/throw') throw new Error('thrown');
    return url === '/reject' ? Promise.reject(new Error('rejected')) : response.end();
  });
  const port = await ward.listen(server, '127.0.0.1:0');
  const { send } = http2(t, port);
  for (const [path, status] of Object.entries({ '/throw': 'closed', '/reject': 'closed', '/': 200 })) {
    assert.deepEqual([(await http1(port, { path })).status, (await send(path)).status], [status, status]);
  }
  assert.deepEqual(
    heard.fault.map(({ cause }) => cause.message),
    ['thrown', 'thrown', 'rejected', 'rejected'],
  );
});

test("a request that one Ward allowed is no pass to another's server", async (t) => {
  const inner = await serveHttp((await startWard(t, [deny({})])).ward);
  const { ward } = await startWard(t, [allow({})]);
  const outer = ward.httpServer((request, response) => inner.server.emit('request', request, response));
  assert.equal((await http1(await ward.listen(outer, '127.0.0.1:0'))).status, 'closed');
  assert.deepEqual(inner.reached, []);
});
