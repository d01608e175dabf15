import assert from 'node:assert/strict';
import https from 'node:https';
import { createServer } from 'node:net';
import { describe, test } from 'node:test';
import * as grpc from '@grpc/grpc-js';
import { authority, BAD_LEAVES, certificatesIn, MAKERS } from '../support/pki.mjs';
import { serve } from '../support/serve.mjs';
import { eventually } from '../support/wait.mjs';
import {
  CALLERS,
  ca,
  clientsOf,
  FRONT,
  get,
  grpcCall,
  grpcClient,
  holding,
  ORDERS,
  startPlaintextServer,
  startServer,
} from './peers.mjs';

const TO_ORDERS = { serverId: ORDERS };
const SERVICE = { service: 'orders:80' };
const SNI = 'outbound_.80_._.orders.shop.svc.cluster.local';
const upstream = (mtls, text = ORDERS) => [
  {
    host: 'orders.shop.svc.cluster.local',
    port: 80,
    subset: '',
    mtls,
    sni: SNI,
    acceptedPeers: [{ kind: 'exact', text }],
  },
];
const badLeaves = Object.entries(BAD_LEAVES).map(([name, make]) => [name, make(ca, ORDERS)]);

for (const [kind, call] of Object.entries(CALLERS)) {
  describe(kind, () => {
    test("presents our SVID, and offers a sidecar's ALPN list", async (t) => {
      const { port, calls, offers } = await startServer(t);
      assert.equal(await call(t, clientsOf(t).clients, port, TO_ORDERS), 'ok');
      assert.equal(calls[0].peer, `URI:${FRONT}`);
      const protocol = kind.endsWith('Agent') ? 'http/1.1' : 'h2';
      assert.deepEqual(offers, [[`istio-${protocol}`, 'istio', protocol]]);
    });

    test('sends nothing to a server with another ID', async (t) => {
      const { port, calls } = await startServer(t, ca.issue(`${ORDERS}2`));
      await assert.rejects(call(t, clientsOf(t).clients, port, TO_ORDERS), /orders2 is not among the identities/);
      assert.deepEqual(calls, []);
    });

    test('sends nothing to a server whose certificate is no good SVID', async (t) => {
      const { clients } = clientsOf(t);
      for (const [name, svid] of badLeaves) {
        const { port, calls, offers } = await startServer(t, svid);
        await assert.rejects(call(t, clients, port, { serverId: 'spiffe://cluster.local/*' }), name);
        assert.deepEqual([offers.length > 0, calls], [true, []], name);
      }
    });

    test("takes a federated ID only from that domain's root", async (t) => {
      const [partner, serverId] = [authority(), 'spiffe://partner.example/api'];
      const bundles = [ca.bundle('cluster.local'), partner.bundle('partner.example')];
      const { clients } = clientsOf(t, holding(ca.issue(FRONT), bundles));
      const callServer = async (svid) =>
        call(t, clients, (await startServer(t, svid)).port, { serverId: [serverId, ORDERS] });
      assert.equal(await callServer(partner.issue(serverId)), 'ok');
      await assert.rejects(callServer(ca.issue(serverId)), /not vouched for by partner.example/);
      await assert.rejects(callServer(partner.issue(ORDERS)), /not vouched for by cluster.local/);
    });

    test("takes the server's ID and the SNI from the mesh, and ends a connection that it stops allowing", async (t) => {
      const { port, calls, open } = await startServer(t);
      const { clients, state } = clientsOf(t, { upstreams: upstream('auto') });
      await call(t, clients, port, SERVICE);
      assert.equal(calls[0].sni, SNI);
      state.upstreams = upstream('auto', FRONT);
      clients.recheck();
      await eventually(() => open.size === 0);
      await assert.rejects(call(t, clients, port, SERVICE), /not among the identities/);
    });

    test('never falls back to plaintext', async (t) => {
      const { port, calls } = await startPlaintextServer(t, kind);
      await assert.rejects(call(t, clientsOf(t, { upstreams: upstream('auto') }).clients, port, SERVICE));
      await assert.rejects(
        call(t, clientsOf(t, { upstreams: upstream('never') }).clients, port, { ...SERVICE, ...TO_ORDERS }),
      );
      assert.deepEqual(calls, []);
    });

    test('uses plaintext where the mesh says so, unless the URL says https', async (t) => {
      const { port } = await startPlaintextServer(t, kind);
      const reply = call(t, clientsOf(t, { upstreams: upstream('never') }).clients, port, SERVICE);
      if (kind === 'httpsAgent') await assert.rejects(reply, /never fetched in plaintext/);
      else assert.equal(await reply, 'ok');
    });

    for (const [name, state, options, message] of [
      ['nobody says who the server is', {}, {}, /does not say who serves 127.0.0.1:\d+; pass serverId/],
      ['we have no certificate', { identity: undefined }, TO_ORDERS, /no certificate to present/],
      ['ours has expired', holding(BAD_LEAVES.expired(ca, FRONT)), TO_ORDERS, /has expired/],
    ]) {
      test(`fails, and leaves no socket, when ${name}`, async (t) => {
        const { port, offers, open } = await startServer(t);
        await assert.rejects(call(t, clientsOf(t, state).clients, port, options), message);
        await eventually(() => open.size === 0);
        assert.deepEqual(offers, []);
      });
    }

    test('gives up on a server that never answers the handshake', async (t) => {
      const port = await serve(t, createServer());
      await assert.rejects(call(t, clientsOf(t, {}, 50).clients, port, TO_ORDERS), /no TLS handshake .* within 50 ms/);
    });

    test('close ends its connections and allows no more', async (t) => {
      const { port, open } = await startServer(t);
      const { clients } = clientsOf(t);
      await call(t, clients, port, TO_ORDERS);
      clients.close();
      await eventually(() => open.size === 0);
      await assert.rejects(call(t, clients, port, TO_ORDERS), /is closed/);
    });
  });
}

for (const { maker, skip } of MAKERS) {
  test(`calls grpc-js's own server, whose RSA chain is made by ${maker}`, { skip }, async (t) => {
    const root = authority({ maker });
    const { cert, key } = root.intermediate().issue(ORDERS, { keyType: 'rsa' });
    const server = new grpc.Server();
    t.after(() => server.forceShutdown());
    const answer = (call, done) => done(null, call.getAuthContext().sslPeerCertificate.subjectaltname);
    server.register('/shop.Orders/Get', answer, Buffer.from, String, 'unary');
    const pair = { cert_chain: Buffer.from(cert), private_key: Buffer.from(key) };
    const credentials = grpc.ServerCredentials.createSsl(Buffer.from(root.roots), [pair], true);
    const port = await new Promise((resolve) =>
      server.bindAsync('127.0.0.1:0', credentials, (_, bound) => resolve(bound)),
    );
    const { clients } = clientsOf(t, holding(root.intermediate().issue(FRONT), [root.bundle()]));
    assert.equal(await CALLERS.grpcCredentials(t, clients, port, TO_ORDERS), `URI:${FRONT}`);
  });
}

test('one agent presents each of 50 certificates in turn', async (t) => {
  const { port, calls } = await startServer(t);
  const { clients, state } = clientsOf(t);
  const agent = clients.httpsAgent(TO_ORDERS);
  for (let rotation = 0; rotation < 50; rotation++) {
    const svid = ca.issue(FRONT);
    Object.assign(state, holding(svid));
    await get(https, { port, agent, headers: { connection: 'close' } });
    assert.equal(calls.at(-1).serialNumber, certificatesIn(svid.cert)[0].serialNumber);
  }
});

test("an open channel outlives our certificate's rotation, but not the server's root", async (t) => {
  const { port, offers, open } = await startServer(t);
  const { clients, state } = clientsOf(t);
  const client = grpcClient(t, port, clients.grpcCredentials(TO_ORDERS));
  await grpcCall(client);
  Object.assign(state, holding(ca.issue(FRONT)));
  clients.recheck();
  await grpcCall(client);
  assert.equal(offers.length, 1);
  Object.assign(state, holding(ca.issue(FRONT), [authority().bundle('cluster.local')]));
  clients.recheck();
  await eventually(() => open.size === 0);
  await assert.rejects(grpcCall(client), { code: grpc.status.UNAVAILABLE });
});

test('channels that expect different servers share no connection', async (t) => {
  const { port } = await startServer(t);
  const { clients } = clientsOf(t);
  await CALLERS.grpcCredentials(t, clients, port, TO_ORDERS);
  await assert.rejects(CALLERS.grpcCredentials(t, clients, port, { serverId: FRONT }), /not among the identities/);
});

test('call credentials go over mTLS, and never over plaintext', async (t) => {
  const token = grpc.credentials.createFromMetadataGenerator((_, done) =>
    done(null, grpc.Metadata.fromHttp2Headers({ authorization: 'Bearer t' })),
  );
  const callWith = (mtls, { port }) =>
    grpcCall(
      grpcClient(
        t,
        port,
        clientsOf(t, { upstreams: upstream(mtls) })
          .clients.grpcCredentials(SERVICE)
          .compose(token),
      ),
    );
  const server = await startServer(t);
  await callWith('always', server);
  assert.equal(server.calls[0].authorization, 'Bearer t');
  await assert.rejects(callWith('never', await startPlaintextServer(t, 'grpc')), /never sent in plaintext/);
});

test("a channel's authority names its service", async (t) => {
  const { port, calls } = await startServer(t);
  const credentials = clientsOf(t, { upstreams: upstream('always') }).clients.grpcCredentials();
  await grpcCall(grpcClient(t, port, credentials, { 'grpc.default_authority': 'orders.shop:80' }));
  assert.equal(calls[0].sni, SNI);
});

test("a request's own TLS options cannot weaken the check", async (t) => {
  const { port } = await startServer(t, ca.issue(FRONT));
  const lax = { rejectUnauthorized: false, checkServerIdentity() {} };
  const agent = clientsOf(t).clients.httpsAgent(TO_ORDERS);
  await assert.rejects(get(https, { port, agent, ...lax }), { code: 'ERR_PEER_UNEXPECTED' });
});
