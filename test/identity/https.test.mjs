// The two sources that speak HTTPS: bundle endpoints, and OAuth 2 token endpoints.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:https';
import { text } from 'node:stream/consumers';
import { describe, test } from 'node:test';
import { bundleEndpoint, citadel, clientCredentials } from 'meshward';
import { formatSpiffeBundle } from '#dist/spiffe/bundle-format';
import { authority } from '../support/pki.mjs';
import { eventually } from '../support/wait.mjs';
import { fileOf, watching } from '../support/watching.mjs';
import { citadelServer, ORDERS, rootsOf } from './servers.mjs';

const web = authority().issue(undefined, { hosts: ['127.0.0.1'] });

/** Answers with `site.status`, `site.headers` and `site.body`. */
async function siteOf(t, body, { cert, key, roots } = web) {
  const site = { body, status: 200, requests: [], roots: fileOf(roots) };
  site.server = createServer({ cert, key }, async (request, response) => {
    site.requests.push({ ...request.headers, form: await text(request), at: Date.now() });
    response.writeHead(site.status, site.headers).end(site.body);
  }).listen(0, '127.0.0.1');
  await once(site.server, 'listening');
  t.after(() => site.server.close());
  site.url = `https://127.0.0.1:${site.server.address().port}/`;
  return site;
}

describe('bundleEndpoint', { concurrency: true }, () => {
  const ENDPOINT = 'spiffe://away.example/bundles';
  const spiffe = { profile: 'https_spiffe', endpointId: ENDPOINT };
  const [away, next] = [authority(), authority()];
  const documentOf = (cas, more) =>
    formatSpiffeBundle({ bundle: { x509Roots: cas.flatMap((ca) => ca.bundle().x509Roots), jwtKeys: [] }, ...more });
  const polling = (t, { url, roots }, options) =>
    watching(t, bundleEndpoint({ trustDomain: 'away.example', url, roots, refreshMs: 30, ...options }));
  const nextRoots = async (seen) => rootsOf({ bundles: await seen.next() });

  test('follows changes; the same bundle again is no update', async (t) => {
    const site = await siteOf(t, documentOf([away]));
    const seen = polling(t, site);
    assert.deepEqual(await nextRoots(seen), { 'away.example': away.roots });
    await eventually(() => site.requests.length >= 3);
    site.body = documentOf([next]);
    assert.deepEqual(await nextRoots(seen), { 'away.example': next.roots });
  });

  test('polls as the hint says, but not more than once a second', async (t) => {
    const site = await siteOf(t, documentOf([away], { refreshHintSeconds: -5 }));
    polling(t, site, { refreshMs: undefined });
    await eventually(() => site.requests.length >= 2);
    assert.ok(site.requests[1].at - site.requests[0].at >= 990);
  });

  test('a failed first fetch is retried long before the usual time', async (t) => {
    const site = Object.assign(await siteOf(t, documentOf([away])), { status: 503 });
    const seen = polling(t, site, { refreshMs: undefined });
    await seen.nextError();
    site.status = 200;
    assert.deepEqual(await nextRoots(seen), { 'away.example': away.roots });
  });

  test('a bad reply is reported and changes nothing', async (t) => {
    const site = await siteOf(t, documentOf([away], { sequence: 5 }));
    const seen = polling(t, site);
    await seen.next();
    for (const [reply, reason] of [
      [{ status: 500 }, /status 500/],
      [{ body: '<html>' }, /not valid JSON/],
      [{ body: '{}' }, /list of "keys"/],
      [{ body: 'x'.repeat(20e6) }, /over 4194304 bytes/],
      [{ body: documentOf([next], { sequence: 4 }) }, /sequence 4, below 5/],
      [{ status: 302, headers: { location: site.url.replace('https', 'http') } }, /from https to http/],
    ]) {
      Object.assign(site, { status: 200, body: '' }, reply);
      await seen.nextError(({ message }) => reason.test(message));
    }
    assert.equal(seen.updates.length, 1);
  });

  test('a bundle without a sequence does not let an older one back in', async (t) => {
    const site = await siteOf(t, documentOf([away], { sequence: 5 }));
    const seen = polling(t, site);
    await seen.next();
    site.body = documentOf([next]);
    await seen.next();
    site.body = documentOf([away], { sequence: 4 });
    await eventually(() => seen.errors.length > 0 || seen.updates.length > 2);
    assert.match(String(seen.errors[0]), /sequence 4, below 5/);
  });

  test('https_spiffe: each bundle vouches for the server from then on', async (t) => {
    const site = await siteOf(t, documentOf([away, next]), away.intermediate().issue(ENDPOINT));
    const seen = polling(t, site, spiffe);
    await seen.next();
    site.server.setSecureContext(next.issue(ENDPOINT));
    site.body = documentOf([next]);
    assert.deepEqual(await nextRoots(seen), { 'away.example': next.roots });
    site.server.setSecureContext(away.issue(ENDPOINT));
    assert.match((await seen.nextError()).message, /certificate/);
  });

  for (const [name, svid, options, reason] of [
    ['another CA', { ...web, roots: away.roots }, {}, /certificate/],
    ['another host', away.issue(undefined, { hosts: ['other.test'] }), {}, /altnames/],
    ['another SPIFFE ID', away.issue(`${ENDPOINT}2`), spiffe, /not among the identities/],
    ['no SPIFFE ID', web, spiffe, /no URI SAN/],
    ['our ID from another CA', { ...next.issue(ENDPOINT), roots: away.roots }, spiffe, /certificate/],
  ]) {
    test(`a server with ${name} is not asked`, async (t) => {
      const site = await siteOf(t, documentOf([away]), svid);
      const seen = polling(t, site, options);
      assert.match((await seen.nextError()).message, reason);
      assert.deepEqual([site.requests, seen.updates], [[], []]);
    });
  }
});

describe('clientCredentials', () => {
  const granted = '{"access_token": "first", "token_type": "Bearer"}';
  const sourceOf = ({ url, roots }, options) =>
    clientCredentials({ tokenUrl: url, roots, clientId: 'a:b', clientSecret: 's3cret =é', ...options });

  test('the secret goes form-encoded in the header, or in the form', async (t) => {
    const site = await siteOf(t, granted);
    assert.equal(await sourceOf(site, { scopes: ['a', 'b'], audience: 'ca' }).token(), 'first');
    await sourceOf(site, { secretIn: 'body' }).token();
    assert.deepEqual(
      site.requests.map(({ authorization, form }) => [authorization, form]),
      [
        [`Basic ${btoa('a%3Ab:s3cret+%3D%C3%A9')}`, 'grant_type=client_credentials&scope=a+b&audience=ca'],
        [undefined, 'grant_type=client_credentials&client_id=a%3Ab&client_secret=s3cret+%3D%C3%A9'],
      ],
    );
  });

  test('its token earns a certificate', async (t) => {
    const [site, ca] = [await siteOf(t, granted), await citadelServer(t)];
    const source = citadel({ ...ca.options, tokenFile: undefined, token: sourceOf(site) });
    assert.equal((await watching(t, source).next()).spiffeId, ORDERS);
  });

  test('a refusal gives its code and quotes nothing else; a redirect is not followed', async (t) => {
    const site = await siteOf(t);
    const replies = [
      [{ status: 401, body: '{"error": "invalid_client", "sent": "s3cret"}' }, /status 401: invalid_client$/],
      [{ body: 's3cret' }, /is not JSON$/],
      [{ body: 'null' }, /without a bearer token$/],
      [{ body: '{"access_token": "s3cret", "token_type": "DPoP"}' }, /without a bearer token$/],
      [{ status: 307, headers: { location: site.url } }, /status 307$/],
    ];
    for (const [reply, message] of replies) {
      Object.assign(site, { status: 200 }, reply);
      await assert.rejects(sourceOf(site).token(), { code: 'ERR_SOURCE_UNAVAILABLE', message });
    }
    await assert.rejects(sourceOf(site, { roots: fileOf(authority().roots) }).token(), /certificate/);
    assert.equal(site.requests.length, replies.length);
  });
});
