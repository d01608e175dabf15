// Envoy and a guarded server write x-forwarded-client-cert alike, in each mode and with each detail.
import assert from 'node:assert/strict';
import { createServer } from 'node:http2';
import { test } from 'node:test';
import { serve } from '../../support/serve.mjs';
import { allow, front, idOf, mesh, snapshotOf, startWard } from '../../support/ward.mjs';
import { cluster, connectionManager, serverTls, TLS_INSPECTOR } from './config.mjs';
import { loopback, startEnvoy } from './launch.mjs';
import { sendHttp1, sendHttp2 } from './wire.mjs';

const XFCC = 'x-forwarded-client-cert';
const DETAILS = ['subject', 'cert', 'chain', 'dns', 'uri'];
const CONFIGS = [
  ...['SANITIZE', 'FORWARD_ONLY', 'ALWAYS_FORWARD_ONLY', 'APPEND_FORWARD'].map((mode) => ({ mode, details: DETAILS })),
  ...[[], DETAILS, ...DETAILS.map((detail) => [detail])].map((details) => ({ mode: 'SANITIZE_SET', details })),
];
const SENT = [[], ['URI=a'], ['URI=a', 'By=b;URI=c'], [''], ['', 'URI=a'], ['URI=a', '', 'URI=b']];

const svid = mesh.issue(idOf('orders'));
const named = mesh.intermediate().issue(idOf('named'), {
  subject: { organization: 'Acme, Inc. (Zürich)', commonName: 'spiffe://a/b' },
  hosts: ['a.example', '*.b.example'],
});
const CALLERS = {
  plaintext: undefined,
  front,
  named,
  'named, with its root': { ...named, cert: named.cert + named.roots },
};

function handler({ rawHeaders }, response) {
  const body = JSON.stringify(rawHeaders.filter((_, at) => at % 2 === 1 && rawHeaders[at - 1] === XFCC));
  response.writeHead(200, { 'content-length': body.length }).end(body);
}

function listener({ mode, details }, place) {
  const manager = connectionManager({ to: 'handler' });
  manager.typed_config.forward_client_cert_details = mode;
  manager.typed_config.set_current_client_cert_details = Object.fromEntries(details.map((detail) => [detail, true]));
  const mtls = { filter_chain_match: { transport_protocol: 'tls' }, transport_socket: serverTls(svid) };
  const filter_chains = [mtls, {}].map((chain) => ({ ...chain, filters: [manager] }));
  return { name: `${place}`, address: loopback(), listener_filters: [TLS_INSPECTOR], filter_chains };
}

test('a handler gets the x-forwarded-client-cert that it would get behind Envoy', async (t) => {
  const clusters = [cluster('handler', await serve(t, createServer(handler)))];
  const envoy = await startEnvoy({ listeners: CONFIGS.map(listener), clusters });
  t.after(envoy.stop);
  const snapshot = snapshotOf([allow({})]);
  const { ward, policy } = await startWard(t, snapshot, { svid });
  const ourPort = await ward.listen(ward.httpServer(handler), '127.0.0.1:0');

  for (const [place, forwardClientCert] of CONFIGS.entries()) {
    policy.set({ ...snapshot, chains: snapshot.chains.map((chain) => ({ ...chain, forwardClientCert })) });
    for (const [name, caller] of Object.entries(CALLERS)) {
      for (const [send, protocol] of [
        [sendHttp1, 'http/1.1'],
        [sendHttp2, 'h2'],
      ]) {
        const secure = caller && {
          cert: caller.cert,
          key: caller.key,
          rejectUnauthorized: false,
          ALPNProtocols: [protocol],
        };
        for (const values of SENT) {
          const head = { ':method': 'GET', ':scheme': 'http', ':authority': 'orders', ':path': '/' };
          const headers = [...Object.entries(head), ...values.map((value) => [XFCC, value])];
          const [theirs, ours] = await Promise.all(
            [envoy.ports[place], ourPort].map((port) => send({ port, secure }, headers)),
          );
          const context = { ...forwardClientCert, name, protocol, values };
          assert.deepEqual([ours.status, theirs.status], [200, 200]);
          assert.deepEqual({ ...context, seen: ours.body }, { ...context, seen: theirs.body });
        }
      }
    }
  }
});
