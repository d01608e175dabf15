import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { closed, dial, exchange, grpcClient, http1, http2 } from '../support/callers.mjs';
import { authority, BAD_LEAVES, MAKERS } from '../support/pki.mjs';
import { resource } from '../support/policies.mjs';
import { eventually } from '../support/wait.mjs';
import {
  allow,
  deny,
  from,
  front,
  idOf,
  manualSource,
  mesh,
  mtlsMode,
  serveGrpc,
  serveHttp,
  snapshotOf,
  startWard,
  stranger,
  WORKLOAD,
  when,
} from '../support/ward.mjs';

const ADMITTED = {
  STRICT: ['a good SVID', 'an SVID under an intermediate', 'a federated SVID'],
  PERMISSIVE: ['plaintext', 'a good SVID', 'an SVID under an intermediate', 'a federated SVID'],
  DISABLE: ['plaintext'],
};

for (const { maker, skip } of MAKERS) {
  test(`each mode against each kind of peer, with certificates by ${maker}`, { skip }, async (t) => {
    const [ours, theirs] = [authority({ maker }), authority({ maker })];
    const peers = {
      plaintext: undefined,
      'a good SVID': ours.issue(idOf('front')),
      'an SVID under an intermediate': ours.intermediate().issue(idOf('front')),
      'a federated SVID': theirs.issue(idOf('front', 'partner.example')),
      'no certificate': {},
      'our ID from their root': theirs.issue(idOf('front')),
      'their ID from our root': ours.issue(idOf('front', 'partner.example')),
      'an ID of an unknown domain': ours.issue(idOf('front', 'other.example')),
      ...Object.fromEntries(Object.entries(BAD_LEAVES).map(([name, make]) => [name, make(ours, idOf('front'))])),
    };
    const trust = manualSource([theirs.bundle('partner.example')]);
    const { ward, policy, heard } = await startWard(t, [allow({})], { svid: ours.issue(idOf('orders')), trust });
    const [http, grpc] = [await serveHttp(ward), await serveGrpc(ward)];

    for (const [mode, admitted] of Object.entries(ADMITTED)) {
      policy.set([mtlsMode(mode)]);
      const reachedBefore = http.reached.length + grpc.reached.length;
      for (const [name, svid] of Object.entries(peers)) {
        const [one, two, three] = await Promise.all([
          http1(http.port, { svid }),
          http2(t, http.port, svid).send(),
          grpcOnce(t, grpc.port, svid),
        ]);
        const expected = admitted.includes(name) ? [200, 200, 0] : ['closed', 'closed', 14];
        assert.deepEqual([one.status, two.status, three.code], expected, `${mode}, ${name}`);
        if (!admitted.includes(name)) continue;
        for (const { caller } of [one.json, two.json, three.reply]) assert.equal(caller.principal, svid?.spiffeId);
      }
      assert.equal(http.reached.length + grpc.reached.length - reachedBefore, 3 * admitted.length);
    }
    assert.deepEqual(heard.fault, []);
  });
}

/** A channel that was refused would keep trying. */
async function grpcOnce(t, port, svid) {
  const { call, client } = grpcClient(t, port, svid);
  return call().finally(() => client.close());
}

test('a port takes its mode from the most specific policy', async (t) => {
  const { ward, policy } = await startWard(t, [allow({})]);
  const servers = [await serveHttp(ward), await serveHttp(ward)];
  const meshWide = mtlsMode('STRICT', { namespace: 'istio-system' });
  const own = (spec) =>
    resource('PeerAuthentication', { selector: { matchLabels: WORKLOAD.labels }, ...spec }, { name: 'own' });
  const openPort = { portLevelMtls: { [servers[1].port]: { mode: 'PERMISSIVE' } } };
  for (const [policies, modes] of [
    [[allow({})], ['PERMISSIVE', 'PERMISSIVE']],
    [[meshWide], ['STRICT', 'STRICT']],
    [
      [meshWide, mtlsMode('DISABLE')],
      ['DISABLE', 'DISABLE'],
    ],
    [
      [meshWide, mtlsMode('UNSET'), own(openPort)],
      ['STRICT', 'PERMISSIVE'],
    ],
    [
      [mtlsMode('STRICT'), own({ mtls: { mode: 'DISABLE' }, ...openPort })],
      ['DISABLE', 'PERMISSIVE'],
    ],
  ]) {
    policy.set(policies);
    assert.deepEqual(
      ward.status().listeners.map(({ mtls }) => mtls),
      modes,
    );
    for (const [place, { port }] of servers.entries()) {
      assert.equal((await http1(port)).status, modes[place] === 'STRICT' ? 'closed' : 200);
      assert.equal((await http1(port, { svid: front })).status, modes[place] === 'DISABLE' ? 'closed' : 200);
    }
  }
});

test('a change to STRICT ends open plaintext connections, idle or busy, and spares the others', async (t) => {
  const { ward, policy } = await startWard(t, [mtlsMode('PERMISSIVE')]);
  const [http, grpc] = [await serveHttp(ward), await serveGrpc(ward)];
  const [plain, secure] = [http2(t, http.port), http2(t, http.port, front)];
  await Promise.all([plain.send(), secure.send()]);
  const kept = dial(http.port);
  kept.write('GET / HTTP/1.1\r\nhost: a\r\n\r\n');
  await once(kept, 'data');
  const chat = grpcClient(t, grpc.port).open();
  chat.stream.write({});
  await once(chat.stream, 'data');

  policy.set([mtlsMode('STRICT')]);
  await Promise.all([closed(plain.session), closed(kept)]);
  assert.notEqual((await chat.status).code, 0);
  assert.equal((await secure.send()).status, 200);
});

test('no plaintext call gets through once STRICT is in force, even one that was already on its way', async (t) => {
  const { ward, policy, heard } = await startWard(t, [mtlsMode('PERMISSIVE')]);
  const reached = [];
  const server = ward.httpServer(({ url }) => {
    reached.push(url);
    policy.set([mtlsMode('STRICT')]);
  });
  const port = await ward.listen(server, '127.0.0.1:0');
  assert.equal(await exchange(dial(port), 'GET /one HTTP/1.1\r\nhost: a\r\n\r\n'.repeat(5)), '');
  policy.set([mtlsMode('PERMISSIVE')]);
  const { send } = http2(t, port);
  await Promise.all(Array.from({ length: 5 }, () => send('/two')));
  assert.deepEqual([reached, heard.fault], [['/one', '/two'], []]);
});

test('the ALPN lists of sidecars are answered, and never with istio-peer-exchange', async (t) => {
  const { ward } = await startWard(t, [mtlsMode('STRICT')]);
  const { port } = await serveHttp(ward);
  for (const [ALPNProtocols, chosen] of [
    [['istio-h2', 'istio', 'h2'], 'h2'],
    [['istio-http/1.1', 'istio', 'http/1.1'], 'http/1.1'],
    [['istio-peer-exchange', 'istio'], 'istio'],
    [undefined, false],
  ]) {
    const socket = dial(port, front, { ALPNProtocols });
    await once(socket, 'secureConnect');
    assert.equal(socket.alpnProtocol, chosen);
    assert.match(await exchange(socket, 'GET / HTTP/1.0\r\nhost: a\r\n\r\n'), /^HTTP\/1.1 200/);
    assert.equal((await http2(t, port, front, { ALPNProtocols }).send()).status, 200);
  }
});

test('an identity does not pass to the next connection from the same port', async (t) => {
  const { ward } = await startWard(t, [allow(from('front'))]);
  const { port } = await serveHttp(ward);
  let localPort;
  for (const [svid, status] of [
    [front, 200],
    [undefined, 403],
    [front, 200],
    [stranger, 403],
  ]) {
    const under = dial(port, undefined, { localAddress: '127.0.0.1', localPort });
    await once(under, 'connect');
    localPort = under.localPort;
    const socket = svid ? dial(port, svid, { socket: under }) : under;
    socket.write('GET / HTTP/1.1\r\nhost: a\r\n\r\n');
    assert.match(String(await once(socket, 'data')), new RegExp(`^HTTP/1.1 ${status}`));
    // A reset leaves no TIME_WAIT, so the port is free at once.
    under.resetAndDestroy();
    await eventually(() => ward.status().connections === 0);
  }
});

for (const maxVersion of ['TLSv1.2', 'TLSv1.3']) {
  test(`removing a root ends its connections, and no ${maxVersion} session is resumed`, async (t) => {
    const partner = authority();
    const svid = partner.issue(idOf('front', 'partner.example'));
    const trust = manualSource([partner.bundle('partner.example')]);
    const { ward } = await startWard(t, [mtlsMode('STRICT')], { trust });
    const { port } = await serveHttp(ward);
    const first = http2(t, port, svid, { maxVersion });
    const [[session], { status }] = await Promise.all([once(first.socket, 'session'), first.send()]);
    assert.equal(status, 200);
    const second = http2(t, port, svid, { maxVersion, session });
    assert.equal((await second.send()).status, 200);
    assert.equal(second.socket.isSessionReused(), false);
    assert.equal((await http1(port, { svid: {}, tls: { maxVersion, session } })).status, 'closed');

    trust.set([]);
    await Promise.all([closed(first.session), closed(second.session)]);
    assert.equal((await http1(port, { svid, tls: { maxVersion, session } })).status, 'closed');
    assert.equal((await http1(port, { svid: front })).status, 200);
  });
}

test('rules see the SNI, the addresses and the port of the connection', async (t) => {
  const { ward, policy } = await startWard(t, [allow(when('connection.sni', 'orders.shop'))]);
  const { port } = await serveHttp(ward);
  assert.equal((await http1(port, { svid: front, tls: { servername: 'orders.shop' } })).status, 200);
  assert.equal((await http1(port, { svid: front, tls: { servername: 'other.shop' } })).status, 403);
  for (const [key, hit, miss] of [
    ['source.ip', '127.0.0.1', '127.0.0.2'],
    ['destination.ip', '127.0.0.0/8', '10.0.0.0/8'],
    ['destination.port', String(port), String(port - 1)],
  ]) {
    policy.set([allow(when(key, hit))]);
    assert.equal((await http1(port)).status, 200, key);
    policy.set([allow(when(key, miss))]);
    assert.equal((await http1(port)).status, 403, key);
  }
});

test('a server name in upper case does not get past a DENY rule', async (t) => {
  const { ward } = await startWard(t, [deny(when('connection.sni', 'orders.shop'))]);
  const { port } = await serveHttp(ward);
  for (const [servername, status] of Object.entries({ 'Orders.SHOP': 403, 'Other.Shop': 200 })) {
    assert.equal((await http1(port, { svid: front, tls: { servername } })).status, status);
  }
});

test("naming the mesh's trust domain admits its aliases and federated domains, and no other", async (t) => {
  const partner = authority();
  const workload = { ...WORKLOAD, trustDomain: 'cluster.local', trustDomainAliases: ['old.example'] };
  const trust = manualSource([partner.bundle('partner.example')]);
  const { ward, policy } = await startWard(t, [mtlsMode('STRICT')], { workload, trust });
  const { port } = await serveHttp(ward);
  for (const [ca, domain, status] of [
    [mesh, 'old.example', 200],
    [partner, 'partner.example', 200],
    [mesh, 'other.example', 'closed'],
    [partner, 'old.example', 'closed'],
  ]) {
    assert.equal((await http1(port, { svid: ca.issue(idOf('front', domain)) })).status, status, domain);
  }

  // A control plane's list is complete.
  const { chains, ...rest } = snapshotOf([mtlsMode('STRICT')], workload);
  policy.set({ ...rest, chains: chains.map((chain) => ({ ...chain, acceptsFederated: undefined })) });
  assert.equal((await http1(port, { svid: partner.issue(idOf('front', 'partner.example')) })).status, 'closed');
});

test("a chain's least TLS version and accepted peers are enforced", async (t) => {
  const { chains, ...rest } = snapshotOf([mtlsMode('STRICT')]);
  const demands = { minTlsVersion: 'TLSv1.3', acceptedPeers: [{ kind: 'suffix', text: '/front' }] };
  const { ward } = await startWard(t, { ...rest, chains: chains.map((chain) => ({ ...chain, ...demands })) });
  const { port } = await serveHttp(ward);
  assert.equal((await http1(port, { svid: front })).status, 200);
  assert.equal((await http1(port, { svid: front, tls: { maxVersion: 'TLSv1.2' } })).status, 'closed');
  assert.equal((await http1(port, { svid: stranger })).status, 'closed');
});

test('with its certificate expired or withdrawn, a STRICT Ward is not ready and serves nobody', async (t) => {
  const { ward, identity } = await startWard(t, [mtlsMode('STRICT')]);
  const { port } = await serveHttp(ward);
  for (const [svid, problem] of [
    [BAD_LEAVES.expired(mesh, idOf('orders')), /expired/],
    [undefined, /withdrawn/],
  ]) {
    identity.set(svid);
    assert.equal(ward.status().ready, false);
    assert.match(ward.status().problems[0], problem);
    assert.equal((await http1(port, { svid: front })).status, 'closed');
    assert.equal((await http1(port)).status, 'closed');
  }
  identity.set(mesh.issue(idOf('orders')));
  assert.equal(ward.status().ready, true);
  assert.equal((await http1(port, { svid: front })).status, 200);
});
