// Our clients against a port that, like a sidecar's PERMISSIVE one, ends TLS only for Istio's ALPN names.
import assert from 'node:assert/strict';
import { after, test } from 'node:test';
import { CALLERS, ca, clientsOf, ORDERS } from '../../client/peers.mjs';
import { httpListener } from './config.mjs';
import { startEnvoy } from './launch.mjs';

const routes = [{ match: { prefix: '/' }, direct_response: { status: 403, body: { inline_string: 'reached HTTP' } } }];
const routeConfig = { virtual_hosts: [{ name: 'all', domains: ['*'], routes }] };
const listener = httpListener('inbound', { svid: ca.issue(ORDERS), routeConfig });
listener.filter_chains[0].filter_chain_match = { application_protocols: ['istio-http/1.1', 'istio-h2'] };
const envoy = await startEnvoy({ listeners: [listener] });
after(envoy.stop);

for (const [kind, call] of Object.entries(CALLERS)) {
  test(`${kind} reaches the HTTP chain`, async (t) => {
    const reply = call(t, clientsOf(t).clients, envoy.ports.inbound, { serverId: ORDERS });
    assert.equal(await reply.catch((error) => error.details ?? error), 'reached HTTP');
  });
}
