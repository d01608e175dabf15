import assert from 'node:assert/strict';
import { createServer } from 'node:http';
import { createServer as createHttpsServer } from 'node:https';
import { test } from 'node:test';
import { promisify } from 'node:util';
import { fetchBytes, fetchJson, openResponse } from '#dist/network/http';
import { refuseLinkLocal, withoutLinkLocal } from '#dist/network/http-link-local';
import { authority } from '../support/pki.mjs';
import { serve } from '../support/serve.mjs';

const ROUTES = {
  '/json': (response) => response.end('\uFEFF{"a":1}'),
  '/secret': (response) => response.end('{"token":secret}'),
  '/moved': (response) => response.writeHead(302, { location: '/json' }).end(),
  '/loop': (response) => response.writeHead(302, { location: '/loop' }).end(),
  '/file': (response) => response.writeHead(302, { location: 'file:///keys' }).end(),
  '/plain': (response) => response.writeHead(302, { location: `http://127.0.0.1:${response.socket.localPort}/` }).end(),
  '/unending': (response) => response.write('{'),
  '/cut': (response) => response.writeHead(200, { 'content-length': 9 }).write('{}', () => response.destroy()),
};
const answer = ({ url }, response) => ROUTES[url.split('?')[0]](response);
const ca = authority();
const serveTls = async (t, host) =>
  `https://127.0.0.1:${await serve(t, createHttpsServer(ca.issue(undefined, { hosts: [host] }), answer))}`;

test('follows a redirect, and reads JSON after a byte-order mark', async (t) => {
  const url = await serveTls(t, '127.0.0.1');
  assert.deepEqual(await fetchJson(`${url}/moved`, { redirects: 1, tls: { ca: ca.roots } }), { a: 1 });
});

for (const [path, options, message] of [
  ['/moved', {}, /HTTP status 302/],
  ['/loop', { redirects: 5 }, /HTTP status 302/],
  ['/file', { redirects: 5 }, /is not an http or https URL/],
  ['/unending', { timeoutMs: 100 }, /no whole reply within 100 ms/],
  ['/cut', {}, /aborted/],
  ['/json', { maxBytes: 5 }, /over 5 bytes/],
  ['/json', { signal: AbortSignal.abort() }, /cancelled/],
  ['/secret?key=hidden', {}, /^http:[^?]*: the reply is not JSON$/],
]) {
  test(`${path} with ${JSON.stringify(options)} fails`, async (t) => {
    const port = await serve(t, createServer(answer));
    await assert.rejects(fetchJson(`http://127.0.0.1:${port}${path}`, { timeoutMs: 30_000, ...options }), { message });
  });
}

test('a refusal says how long its Retry-After asks to wait', async (t) => {
  const refuse = ({ headers }, response) => response.writeHead(429, { 'retry-after': headers.wait }).end();
  const url = `http://127.0.0.1:${await serve(t, createServer(refuse))}/`;
  t.mock.timers.enable({ apis: ['Date'], now: Date.UTC(2030, 0, 1) });
  for (const [wait, retryAfterMs] of [
    ['7', 7_000],
    ['Tue, 01 Jan 2030 00:01:00 GMT', 60_000],
    ['Mon, 01 Jan 2001 00:00:00 GMT', 0],
    ['9'.repeat(30), 2 ** 31 - 1],
    ...['', '-1', '1.5', 'soon GMT'].map((malformed) => [malformed, undefined]),
  ]) {
    for (const get of [fetchJson, openResponse])
      await assert.rejects(get(url, { headers: { wait } }), { retryAfterMs });
  }
});

test('https never leads to http', async (t) => {
  const url = await serveTls(t, '127.0.0.1');
  await assert.rejects(fetchBytes(`${url}/plain`, { redirects: 1, tls: { ca: ca.roots } }), /from https to http/);
});

test('the server is verified, whatever NODE_TLS_REJECT_UNAUTHORIZED says', async (t) => {
  t.mock.method(process, 'emitWarning', () => {});
  process.env.NODE_TLS_REJECT_UNAUTHORIZED = '0';
  t.after(() => delete process.env.NODE_TLS_REJECT_UNAUTHORIZED);
  await assert.rejects(fetchBytes(`${await serveTls(t, '127.0.0.1')}/json`), /unable to verify/);
  await assert.rejects(fetchBytes(`${await serveTls(t, 'other.example')}/json`, { tls: { ca: ca.roots } }), /altnames/);
});

// These compare text and use a made-up resolver. They open no socket.
test('link-local addresses are told from others', () => {
  for (const host of ['169.254.0.9', '[fe80::9]', 'fe80::9%eth0', '[::ffff:a9fe:9]']) {
    assert.throws(() => refuseLinkLocal(host), /link-local/, host);
  }
  for (const host of ['169.253.0.9', '127.0.0.1', '[::1]', 'id.example'])
    assert.doesNotThrow(() => refuseLinkLocal(host));
});

test('a name is refused if any of its addresses is link-local', async () => {
  const resolving = (found) =>
    promisify(withoutLinkLocal((_host, _options, done) => done(null, found)))('id.example', {});
  assert.equal(await resolving('127.0.0.1'), '127.0.0.1');
  await assert.rejects(resolving('169.254.0.9'), /link-local/);
  await assert.rejects(resolving([{ address: '127.0.0.1' }, { address: 'fe80::9' }]), /link-local/);
});
