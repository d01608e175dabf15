import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer, IncomingMessage, ServerResponse } from 'node:http';
import { Http2ServerResponse } from 'node:http2';
import { test } from 'node:test';
import express from 'express';
import fc from 'fast-check';
import { runs } from '../engine/rule-sets.mjs';
import { closed, dial, http1, http2 } from '../support/callers.mjs';
import { serve } from '../support/serve.mjs';
import { eventually } from '../support/wait.mjs';
import { allow, front, serveHttp, startWard } from '../support/ward.mjs';
import { habit, perform } from './habits.mjs';

const HOSTS = {
  'a bare handler': (handler) => handler,
  Express: (handler) => express().use((request, response) => handler(request, response)),
};

async function serveBehindWard(t, handler, options) {
  const { ward, heard } = await startWard(t, [allow({})]);
  const port = await ward.listen(ward.httpServer(handler, options), '127.0.0.1:0');
  return { port, heard, ...http2(t, port, front) };
}

for (const [name, host] of Object.entries(HOSTS)) {
  test(`random handlers answer over HTTP/2 as they do on Node's HTTP/1 server, as ${name}`, async (t) => {
    const warnings = [];
    const warned = (warning) => warnings.push(warning.message);
    process.on('warning', warned);
    t.after(() => process.off('warning', warned));
    let steps;
    const handler = host((request, response) => perform(steps, request, response));
    const reference = await serve(t, createServer(handler));
    const { send, heard } = await serveBehindWard(t, handler);
    const small = habit.filter((each) => each.at(-1).name !== 'large');
    const property = fc.asyncProperty(small, fc.constantFrom('GET', 'GET', 'HEAD'), async (each, method) => {
      steps = each;
      const expected = await http1(reference, { method });
      fc.pre(expected.status !== 'closed');
      const { status, text, headers } = await send('/', { ':method': method });
      assert.deepEqual(
        [status, text, heard.fault],
        [expected.status === 999 ? 500 : expected.status, expected.text, []],
      );
      for (const field of ['set-cookie', 'cache-control', 'x-count', 'x-padded', 'x-null']) {
        assert.deepEqual(headers[field], expected.headers[field], field);
      }
    });
    await fc.assert(property, runs(150));
    assert.deepEqual(warnings, []);
  });

  test(`an HTTP/2 call has the public members of an HTTP/1 one, as ${name}`, async (t) => {
    const publicNames = (prototype) =>
      Object.getOwnPropertyNames(prototype).filter((member) => !/^_|Socket$/.test(member));
    const handler = (request, response) => {
      const missing = [
        ...publicNames(IncomingMessage.prototype).filter((member) => request[member] === undefined),
        ...[ServerResponse.prototype, Object.getPrototypeOf(ServerResponse.prototype)]
          .flatMap(publicNames)
          .filter((member) => response[member] === undefined),
      ];
      response.end(JSON.stringify({ missing, distinct: request.headersDistinct.a }));
    };
    const { send } = await serveBehindWard(t, host(handler));
    assert.deepEqual((await send('/', { a: ['1', '2'] })).json, { missing: [], distinct: ['1', '2'] });
  });
}

test('server-sent events that start after a wait arrive over HTTP/2', async (t) => {
  const { send } = await serveBehindWard(t, (_, response) =>
    setImmediate(() => {
      response.writeHead(200, {
        'Transfer-Encoding': 'chunked',
        'Content-Length': 1,
        'Content-Type': 'text/event-stream',
      });
      response.write('data: 1\n\n', () => response.end('data: 2\n\n'));
    }),
  );
  const { status, headers, text } = await send();
  assert.deepEqual([status, headers['content-type'], text], [200, 'text/event-stream', 'data: 1\n\ndata: 2\n\n']);
});

test('trailers and early hints keep the fields that HTTP/2 allows', async (t) => {
  const { session } = await serveBehindWard(t, (_, response) => {
    response.writeEarlyHints({ link: '</a>; rel=preload', 'keep-alive': 'timeout=5' }, () => {
      response.addTrailers([
        ['Upgrade', 'h2c'],
        ['ETag', ['"a"', '"b"']],
      ]);
      response.end('body');
    });
  });
  const stream = session.request().resume();
  const [[hints], [trailers]] = await Promise.all([once(stream, 'headers'), once(stream, 'trailers')]);
  assert.deepEqual(Object.entries(hints), [
    [':status', 103],
    ['link', '</a>; rel=preload'],
  ]);
  assert.deepEqual(Object.entries(trailers), [['etag', '"a", "b"']]);
});

test('middleware that wraps write and end sees each chunk once, and request headers can be echoed', async (t) => {
  const { send } = await serveBehindWard(t, (request, response) => {
    for (const method of ['write', 'end']) {
      const inner = response[method];
      response[method] = (chunk) => inner.call(response, `<${chunk}>`);
    }
    response.writeHead(200, request.headers).write('a');
    response.end('b');
  });
  const { text, headers } = await send('/', { 'x-echo': 'yes' });
  assert.deepEqual([text, headers['x-echo']], ['<a><b>', 'yes']);
});

test('pseudo-headers stay among the keys, except for Next.js, which copies them into a Headers', async (t) => {
  const { send } = await serveBehindWard(t, (request, response) => {
    if (request.url === '/next') request[Symbol.for('NextInternalRequestMeta')] = {};
    response.end(JSON.stringify({ listed: ':path' in { ...request.headers }, url: request.url }));
  });
  assert.deepEqual((await send('/')).json, { listed: true, url: '/' });
  assert.deepEqual((await send('/next')).json, { listed: false, url: '/next' });
});

test('a request that is destroyed with an error does not end the process', async (t) => {
  const { send } = await serveBehindWard(t, (request, response) => {
    request.destroy(new Error('too large'));
    setImmediate(() => response.writeHead(413).end());
  });
  assert.equal((await send()).status, 413);
});

test("an application's own response class keeps its members, and takes the habits too", async (t) => {
  class Greeting extends Http2ServerResponse {
    greet() {
      this.setHeader('keep-alive', 'timeout=5').end('hello');
    }
  }
  const { send } = await serveBehindWard(t, (_, response) => response.greet(), {
    http2: { Http2ServerResponse: Greeting },
  });
  assert.equal((await send()).text, 'hello');
});

test('with http2: false a server offers and serves HTTP/1.1 alone, beside one that serves both', async (t) => {
  const { ward, heard, identity } = await startWard(t, [allow({})]);
  const [only, both] = [await serveHttp(ward, { http2: false }), await serveHttp(ward)];
  const chosen = async ({ port }, ...ALPNProtocols) => {
    const socket = dial(port, front, { ALPNProtocols });
    await Promise.race([new Promise((resolve) => socket.once('secureConnect', resolve)), closed(socket)]);
    const { alpnProtocol } = socket;
    socket.destroy();
    return alpnProtocol;
  };
  for (const svid of [undefined, front]) {
    assert.equal((await http1(only.port, { svid, tls: { ALPNProtocols: ['h2', 'http/1.1'] } })).status, 200);
    assert.equal((await http2(t, only.port, svid, { ALPNProtocols: [] }).send()).status, 'closed');
  }
  await eventually(() => heard.connectionRefused.length === 2);
  for (const { reason } of heard.connectionRefused) assert.match(reason, /HTTP\/2, which is turned off/);
  identity.set(front);
  assert.equal(await chosen(only, 'h2', 'http/1.1'), 'http/1.1');
  assert.equal(await chosen(both, 'h2', 'http/1.1'), 'h2');
  assert.ok(!(await chosen(only, 'h2')));
  assert.equal(only.reached.length, 2);
});
