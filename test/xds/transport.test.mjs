import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { describe, test } from 'node:test';
import { status } from '@grpc/grpc-js';
import { xds } from 'meshward';
import { adsServer, LDS, tlsCredentials } from '../support/ads-server.mjs';
import { unixAddress } from '../support/grpc-server.mjs';
import { authority } from '../support/pki.mjs';
import { eventually } from '../support/wait.mjs';
import { fileOf } from '../support/watching.mjs';
import { admitted, follow } from './client.mjs';
import { allow, FRONT, inbound } from './resources.mjs';

const ca = authority();
const serverName = 'xds.test';
const RESOURCES = { [LDS]: [inbound([allow(FRONT)])] };
const tokensAt = (ads) => ads.calls.map(({ metadata }) => metadata.get('authorization')[0]);

async function secureServer(t, clientRoots) {
  const credentials = tlsCredentials(ca.issue(undefined, { hosts: [serverName] }), clientRoots);
  const ads = await adsServer(t, RESOURCES, { credentials });
  return Object.assign(ads, { options: { address: ads.server.address, serverName, roots: fileOf(ca.roots) } });
}

describe('reaching the server', { concurrency: 2 }, () => {
  test('over TLS, with a token that is read again for each stream', async (t) => {
    const ads = await secureServer(t);
    const tokenFile = fileOf('first\n');
    const client = follow(t, xds({ ...ads.options, tokenFile }));
    assert.deepEqual(admitted(await client.next()), [FRONT]);
    writeFileSync(tokenFile, Buffer.from('\ufeffsecond\r\n', 'utf16le'));
    ads.calls[0].end();
    await eventually(() => ads.calls.length > 1);
    assert.deepEqual(tokensAt(ads), ['Bearer first', 'Bearer second']);
  });

  test('with a token source that fails, is turned away, and then passes', async (t) => {
    const ads = await secureServer(t);
    const tokens = [undefined, 'stale', 'fresh'];
    const token = { token: async () => tokens.shift() ?? Promise.reject(new Error('no token yet')) };
    ads.onStream = (call) =>
      tokensAt(ads).at(-1) === 'Bearer fresh' ||
      call.emit('error', { code: status.UNAUTHENTICATED, details: 'who?\n' });
    const client = follow(t, xds({ ...ads.options, token }));
    await client.next();
    assert.deepEqual(
      client.errors.map(({ message }) => message.replace(ads.options.address, 'ADDRESS')),
      ['ADDRESS: no token yet', 'ADDRESS: 16 UNAUTHENTICATED: who?\\u000a'],
    );
  });

  test('with a client certificate, once the workload has one', async (t) => {
    const ads = await secureServer(t, ca.roots);
    let held;
    const client = follow(t, xds(ads.options), { certificate: () => held });
    await client.nextError();
    const { cert, key } = ca.issue(FRONT);
    held = { certificateChain: cert, privateKey: key };
    await client.next();
    assert.equal(ads.calls[0].getAuthContext().sslPeerCertificate.subjectaltname, `URI:${FRONT}`);
  });

  test('over a Unix socket that appears later', async (t) => {
    const address = unixAddress();
    const client = follow(t, xds({ address }));
    await client.nextError();
    await adsServer(t, RESOURCES, { address });
    assert.deepEqual(admitted(await client.next()), [FRONT]);
  });

  for (const [what, [options, reason]] of Object.entries({
    'another CA signed its certificate': [{ roots: fileOf(authority().roots) }, /certificate/],
    'it has another name': [{ serverName: 'other.test' }, /other\.test/],
    'the roots are not PEM': [{ roots: fileOf('nonsense') }, /holds no PEM certificate/],
    'the token file is gone': [{ tokenFile: `${fileOf('')}.gone` }, /cannot read the token/],
    'the token has two lines': [{ tokenFile: fileOf('secret\nsecret') }, /not one word of ASCII text$/],
  })) {
    test(`no token is sent and no config taken when ${what}`, async (t) => {
      const ads = await secureServer(t);
      const client = follow(t, xds({ ...ads.options, tokenFile: fileOf('secret'), ...options }));
      const { message } = await client.nextError();
      assert.match(message, reason);
      assert.doesNotMatch(message, /secret/);
      assert.deepEqual([ads.calls, client.updates], [[], []]);
    });
  }

  test('never in plaintext unless told', async (t) => {
    const ads = await adsServer(t, RESOURCES);
    const client = follow(t, xds({ address: ads.server.address, serverName, roots: fileOf(ca.roots) }));
    await client.nextError();
    assert.deepEqual([ads.calls, client.updates], [[], []]);
  });
});
