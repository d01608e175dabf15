// The sources behind real Wards, which call each other all the while.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { appendFileSync, writeFileSync } from 'node:fs';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import grpc from '@grpc/grpc-js';
import { bundleFile, citadel, identityFiles, sds, workloadApi } from 'meshward';
import { leadsTo } from '#dist/spiffe/trust-store';
import { ECHO } from '../support/callers.mjs';
import { authority, identityPaths } from '../support/pki.mjs';
import { eventually } from '../support/wait.mjs';
import { allow, mtlsMode, serveGrpc, serveHttp, startWard } from '../support/ward.mjs';
import { fileOf } from '../support/watching.mjs';
import { httpStatus } from './peers.mjs';
import {
  certificateSecret,
  citadelServer,
  ORDERS,
  rootsOf,
  rootsSecret,
  sdsServer,
  workloadServer,
  x509Reply,
} from './servers.mjs';

const EchoClient = grpc.makeGenericClientConstructor(ECHO, 'Echo');

async function wardWith(t, identity, options) {
  return (await startWard(t, [mtlsMode('STRICT'), allow({})], { identity, ...options })).ward;
}

/** `holds` tells whether the ward has taken a certificate from this CA, with these roots. */
async function observedWard(t, source) {
  let held;
  const watch = (ward) =>
    source.watch({
      update(identity) {
        ward.update(identity);
        held = identity;
      },
      error: (fault) => ward.error(fault),
    });
  const holds = (issuer, roots) =>
    Object.values(rootsOf(held)).join() === roots && leadsTo(held.certificateChain, issuer.bundle().x509Roots);
  return { ward: await wardWith(t, { ...source, watch }), holds };
}

function channelTo(port, ward) {
  return new EchoClient(`127.0.0.1:${port}`, ward.grpcCredentials({ serverId: ORDERS }), {
    'grpc.enable_http_proxy': 0,
  });
}

/** Calls over one lasting gRPC channel, and over new HTTP connections, until `stop` gives the failures. */
async function steadyCalls(t, server, client) {
  const [rpc, web] = [await serveGrpc(server), await serveHttp(server)];
  const channel = channelTo(rpc.port, client);
  const agent = client.httpsAgent({ serverId: ORDERS });
  const ways = [
    () => new Promise((resolve) => channel.unary({}, (error) => resolve(error ?? 200))),
    () => httpStatus(web.port, { agent }),
  ];
  const failures = [];
  let calling = true;
  const loops = ways.map(async (call) => {
    while (calling) {
      const result = await call();
      if (result !== 200) failures.push(String(result));
      await sleep(5);
    }
  });
  const stop = async () => {
    calling = false;
    await Promise.all(loops);
    channel.close();
    return failures;
  };
  t.after(stop);
  const more = async () => {
    const before = [rpc.reached.length, web.reached.length];
    await eventually(
      () => failures.length > 0 || [rpc, web].every(({ reached }, at) => reached.length > before[at] + 2),
    );
  };
  return { more, stop };
}

/** A change to the CA's roots prompts a renewal, once the source has read them for the first time. */
async function promptRenewal(t, ca, tried) {
  while (!tried() && !t.signal.aborted) {
    appendFileSync(ca.options.roots, '\n');
    await eventually(tried, 'a renewal', 2000).catch(() => {});
  }
}

/** Each gives a source, and a function that makes it give a certificate from this CA with these roots. */
const SOURCES = {
  async identityFiles(_t, first) {
    const paths = identityPaths(first.issue(ORDERS));
    const change = (issuer, roots) => {
      const svid = { ...issuer.issue(ORDERS), roots };
      for (const [name, path] of Object.entries(paths)) writeFileSync(path, svid[name]);
    };
    return [identityFiles({ ...paths, settleMs: 10 }), change];
  },
  async citadel(t, first) {
    const ca = await citadelServer(t, { issuer: first });
    const change = async (issuer, roots) => {
      Object.assign(ca, { issuer, roots });
      const asked = ca.requests.length;
      await promptRenewal(t, ca, () => ca.requests.length > asked);
    };
    return [citadel(ca.options), change];
  },
  async sds(t, first) {
    const secretsOf = (issuer, roots) => [certificateSecret(issuer.issue(ORDERS)), rootsSecret(roots)];
    const agent = await sdsServer(t, secretsOf(first, first.roots));
    return [sds({ address: agent.server.address }), (...step) => agent.push(...secretsOf(...step))];
  },
  async workloadApi(t, first) {
    const replyOf = (issuer, roots) => x509Reply([{ ...issuer.issue(ORDERS), roots }]);
    const agent = await workloadServer(t, { x509: (call) => call.write(replyOf(first, first.roots)) });
    return [workloadApi({ address: agent.server.address }), (...step) => agent.calls[0].write(replyOf(...step))];
  },
};

describe('behind a Ward', { concurrency: true }, () => {
  for (const [name, serve] of Object.entries(SOURCES)) {
    test(`${name}: the root is rotated with no failed call, and the old one then counts for nothing`, async (t) => {
      const [old, next] = [authority(), authority()];
      const sides = await Promise.all(
        [0, 1].map(async () => {
          const [source, change] = await serve(t, old);
          return { ...(await observedWard(t, source)), change };
        }),
      );
      const [server, client] = sides.map(({ ward }) => ward);
      const calls = await steadyCalls(t, server, client);
      await calls.more();
      for (const step of [
        [old, old.cert + next.cert],
        [next, old.cert + next.cert],
        [next, next.cert],
      ]) {
        await Promise.all(sides.map(({ change }) => change(...step)));
        await eventually(() => sides.every(({ holds }) => holds(...step)));
        await calls.more();
      }
      assert.deepEqual(await calls.stop(), []);

      const { port } = await serveHttp(server);
      const statusBy = (ca) => httpStatus(port, { ...ca.issue(ORDERS), ca: next.cert, checkServerIdentity() {} });
      assert.equal(await statusBy(next), 200);
      assert.ok((await statusBy(old)) instanceof Error);
    });
  }

  test("once a caller's root is removed, it starts no call and its open stream ends", async (t) => {
    const [home, other] = [authority(), authority()];
    const paths = identityPaths({ ...home.issue(ORDERS), roots: home.roots + other.roots });
    const server = await wardWith(t, identityFiles({ ...paths, settleMs: 10 }));
    const { port, reached } = await serveGrpc(server);
    const client = await wardWith(t, identityFiles(identityPaths({ ...other.issue(ORDERS), roots: home.roots })));
    const channel = channelTo(port, client);
    t.after(() => channel.close());
    const stream = channel.chat();
    const ended = once(stream, 'error');
    stream.write({});
    await once(stream, 'data');
    const late = new Promise((resolve) => server.once('identity', () => channel.unary({}, resolve)));
    writeFileSync(paths.roots, home.roots);
    assert.equal((await late)?.code, grpc.status.UNAVAILABLE);
    await ended;
    assert.equal(reached.length, 1);
  });

  test('start gives up on a CA that refuses, and says what it waited for and why', async (t) => {
    const ca = await citadelServer(t, { token: 'another' });
    await assert.rejects(wardWith(t, citadel(ca.options), { startTimeoutMs: 5000 }), {
      code: 'ERR_START_TIMEOUT',
      message: /a certificate from 127\.0\.0\.1:\d+ .*UNAUTHENTICATED/,
    });
  });

  test("a federated domain's callers come in by its own root, until its bundle is emptied", async (t) => {
    const [home, away] = [authority(), authority()];
    const path = fileOf(away.roots);
    const trust = bundleFile({ path, trustDomain: 'away.example', settleMs: 10 });
    const ward = await wardWith(t, identityFiles(identityPaths(home.issue(ORDERS))), { trust });
    const { port } = await serveHttp(ward);
    const gets = async (svid) =>
      (await httpStatus(port, { ...svid, ca: home.roots, checkServerIdentity() {} })) === 200;
    const front = away.issue('spiffe://away.example/front');
    const callers = [front, away.issue(ORDERS), home.issue(front.spiffeId)];
    assert.deepEqual(await Promise.all(callers.map(gets)), [true, false, false]);
    writeFileSync(path, '{"keys": []}');
    await eventually(() => ward.status().trust[0].revision > 1);
    assert.equal(await gets(front), false);
  });
});

// Apart from the others, as it moves the clock.
test('through an outage of the CA the certificate serves, then nothing does, until the CA is back', async (t) => {
  const ca = await citadelServer(t, { seconds: 300 });
  const ward = await wardWith(t, citadel(ca.options));
  const { port } = await serveHttp(ward);
  const caller = ca.issuer.issue(ORDERS);
  const call = () => httpStatus(port, { ...caller, rejectUnauthorized: false });
  ca.server.stop();
  await promptRenewal(t, ca, () => ward.status().identity.error);
  assert.deepEqual([ward.status().ready, await call()], [true, 200]);
  const { now } = Date;
  t.mock.method(Date, 'now', () => now() + 301_000);
  assert.equal(ward.status().ready, false);
  assert.ok((await call()) instanceof Error);
  await assert.rejects(fetch(`http://127.0.0.1:${port}/`));
  await ca.server.start();
  await eventually(() => ward.status().ready, 'a new certificate');
  assert.equal(await call(), 200);
});
