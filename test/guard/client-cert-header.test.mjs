import assert from 'node:assert/strict';
import { test } from 'node:test';
import { grpcClient, http1, http2 } from '../support/callers.mjs';
import { certificatesIn } from '../support/pki.mjs';
import {
  allow,
  front,
  idOf,
  mesh,
  serveGrpc,
  serveHttp,
  snapshotOf,
  startWard,
  stranger,
  when,
} from '../support/ward.mjs';

const XFCC = 'x-forwarded-client-cert';
const CLAIMED = `URI=${idOf('admin')}`;
const SENT = { [XFCC]: CLAIMED };

function under(mode, details = ['uri'], policies = [allow({})]) {
  const snapshot = snapshotOf(policies);
  return { ...snapshot, chains: snapshot.chains.map((chain) => ({ ...chain, forwardClientCert: { mode, details } })) };
}

function elementOf({ cert, spiffeId }, fields = [`URI=${spiffeId}`]) {
  const hash = certificatesIn(cert)[0].fingerprint256.replaceAll(':', '').toLowerCase();
  return [`By=${idOf('orders')}`, `Hash=${hash}`, ...fields].join(';');
}

const rawValues = ({ rawHeaders }) => rawHeaders.filter((_, at) => at % 2 && rawHeaders[at - 1].toLowerCase() === XFCC);

/** For each mode: what the handler gets on plaintext, from a trusted proxy on mTLS, and from another mTLS peer. */
const MODES = {
  SANITIZE: [undefined, undefined, undefined],
  FORWARD_ONLY: [undefined, CLAIMED, undefined],
  ALWAYS_FORWARD_ONLY: [CLAIMED, CLAIMED, undefined],
  APPEND_FORWARD: [undefined, `${CLAIMED},${elementOf(front)}`, elementOf(front)],
  SANITIZE_SET: [undefined, elementOf(front), elementOf(front)],
};

for (const [mode, [plaintext, trusted, untrusted]] of Object.entries(MODES)) {
  test(`under ${mode}, rules and handlers see one header, which trustedProxies can only narrow`, async (t) => {
    for (const [trustedProxies, expectations] of [
      [undefined, [plaintext, trusted]],
      [['127.0.0.1'], [plaintext, trusted]],
      [[stranger.spiffeId], [undefined, untrusted]],
    ]) {
      const { ward, policy } = await startWard(t, under(mode), { trustedProxies });
      const [http, grpc] = [await serveHttp(ward), await serveGrpc(ward)];
      for (const [at, svid] of [undefined, front].entries()) {
        const expected = expectations[at];
        const [{ send }, { call }] = [http2(t, http.port, svid), grpcClient(t, grpc.port, svid)];
        const sendBoth = async () => [await http1(http.port, { svid, headers: SENT }), await send('/', SENT)];
        policy.set(under(mode));
        for (const { json } of await sendBoth()) {
          assert.deepEqual([json.headers[XFCC], rawValues(json)], [expected, expected ? [expected] : []]);
        }
        assert.equal((await call('unary', SENT)).reply.metadata[XFCC], expected);

        policy.set(under(mode, ['uri'], [allow(when(`request.headers[${XFCC}]`, `${CLAIMED}*`))]));
        const verdicts = [...(await sendBoth()).map(({ status }) => status), (await call('unary', SENT)).code];
        assert.deepEqual(verdicts, expected?.startsWith(CLAIMED) ? [200, 200, 0] : [403, 403, 7]);
      }
    }
  });
}

test('an open connection follows a change of mode or of details', async (t) => {
  const svid = mesh.intermediate().issue(idOf('front'), { hosts: ['a.example', '*.b.example'] });
  const { ward, policy } = await startWard(t, [allow({})]);
  const { send } = http2(t, (await serveHttp(ward)).port, svid);
  const seen = async () => (await send('/', SENT)).json.headers[XFCC];
  assert.equal(await seen(), `${CLAIMED},${elementOf(svid, ['Subject=""', `URI=${svid.spiffeId}`])}`);
  for (const [mode, details, expected] of [
    ['SANITIZE_SET', [], elementOf(svid, [])],
    ['SANITIZE_SET', ['dns', 'uri'], elementOf(svid, [`URI=${svid.spiffeId}`, 'DNS=a.example', 'DNS=*.b.example'])],
    ['SANITIZE', ['uri'], undefined],
    ['FORWARD_ONLY', ['uri'], CLAIMED],
  ]) {
    policy.set(under(mode, details));
    assert.equal(await seen(), expected);
  }
});

test('Cert is the leaf, and Chain is what the peer sent, with or without the root', async (t) => {
  const svid = mesh.intermediate().issue(idOf('front'));
  const encoded = (certificates) => encodeURIComponent(certificates.join(''));
  const { ward, policy } = await startWard(t, [allow({})]);
  const { port } = await serveHttp(ward);
  for (const cert of [front.cert, svid.cert, svid.cert + svid.roots]) {
    const sent = certificatesIn(cert);
    const { send } = http2(t, port, { cert, key: cert === front.cert ? front.key : svid.key });
    const fields = [`Cert="${encoded(sent.slice(0, 1))}"`, `Chain="${encoded(sent)}"`];
    for (const mode of ['SANITIZE', 'SANITIZE_SET', 'APPEND_FORWARD']) {
      policy.set(under(mode, ['chain', 'cert']));
      assert.equal((await send()).json.headers[XFCC], mode === 'SANITIZE' ? undefined : elementOf({ cert }, fields));
    }
  }
});

test('no name in a certificate reads as another field', async (t) => {
  const { ward } = await startWard(t, under('SANITIZE_SET', ['subject', 'uri', 'dns']));
  const { port } = await serveHttp(ward);
  for (const text of [`a";${CLAIMED}`, `a,${CLAIMED}`, CLAIMED]) {
    const svid = mesh.issue(idOf('front'), { subject: { commonName: text }, hosts: [text] });
    const header = (await http1(port, { svid })).json.headers[XFCC];
    assert.deepEqual(header.match(/URI=spiffe:[^;]*/g), [`URI=${svid.spiffeId}`]);
    assert.equal(header.split(';').length, 5);
  }
});
