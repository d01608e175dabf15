// Each source runs in a process of its own, so that what it holds can be counted and its exit seen.
import assert from 'node:assert/strict';
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { status } from '@grpc/grpc-js';
import { authority, identityPaths } from '../support/pki.mjs';
import { eventually } from '../support/wait.mjs';
import {
  certificateSecret,
  citadelServer,
  ORDERS,
  rootsSecret,
  sdsServer,
  workloadServer,
  x509Reply,
} from './servers.mjs';

const FLAP_SECONDS = Number(process.env.FLAP_SECONDS ?? 4);
const own = authority().issue(ORDERS);

async function run(t, source, options) {
  const child = fork(new URL('source-process.mjs', import.meta.url), [source, JSON.stringify(options)], {
    execArgv: ['--expose-gc'],
  });
  t.after(() => child.kill());
  await once(child, 'message');
  return {
    async measure() {
      child.send('measure');
      return (await once(child, 'message'))[0];
    },
    async closesAndExits() {
      child.send('close');
      await eventually(() => child.exitCode !== null, 'the process to exit', 20_000);
      assert.equal(child.exitCode, 0);
    },
  };
}

/** Each gives the source's options, and the list that grows with each try. */
const FLAPPING = {
  async citadel(t) {
    const ca = await citadelServer(t, { seconds: 2 });
    ca.answer = (csr) => (ca.requests.length % 2 ? ca.sign(csr) : Promise.reject({ code: status.UNAVAILABLE }));
    return [ca.options, ca.requests];
  },
  async sds(t) {
    const agent = await sdsServer(t, [certificateSecret(own), rootsSecret(own.roots)]);
    agent.afterFirst = (call) => call.end();
    return [{ address: agent.server.address }, agent.calls];
  },
  async workloadApi(t) {
    const agent = await workloadServer(t, { x509: (call) => call.write(x509Reply([own]), () => call.end()) });
    return [{ address: agent.server.address }, agent.calls];
  },
};

describe(`a server that flaps for ${FLAP_SECONDS} s causes no tight loop and no growth`, { concurrency: true }, () => {
  for (const [source, serve] of Object.entries(FLAPPING)) {
    test(source, async (t) => {
      const [options, tries] = await serve(t);
      const child = await run(t, source, options);
      await eventually(() => tries.length >= 2);
      const [before, triesBefore, startedAt] = [await child.measure(), tries.length, Date.now()];
      await sleep(FLAP_SECONDS * 1000);
      const after = await child.measure();
      const count = tries.length - triesBefore;
      t.diagnostic(`${count} tries; the heap grew by ${after.heap - before.heap} bytes`);
      assert.ok(count >= 1 && count <= (Date.now() - startedAt) / 200, `${count} tries`);
      assert.ok(after.resources <= 12, `${after.resources} timers and sockets`);
      assert.ok(after.heap - before.heap < 3e6, 'the heap grew by more than warming up explains');
      await child.closesAndExits();
    });
  }
});

describe('after close() the process exits by itself', { concurrency: 2 }, () => {
  async function silentServer(t) {
    const sockets = [];
    const server = createServer((socket) => sockets.push(socket.on('error', () => {}))).listen(0, '127.0.0.1');
    await once(server, 'listening');
    t.after(() => {
      server.close();
      for (const socket of sockets) socket.destroy();
    });
    return { address: `127.0.0.1:${server.address().port}`, sockets };
  }

  const { roots } = identityPaths(own);
  for (const [source, optionsFor] of Object.entries({
    citadel: (address) => ({ address, roots, serverName: 'istiod.test', keyType: 'p256' }),
    sds: (address) => ({ address, insecure: true }),
    workloadApi: (address) => ({ address: `tcp://${address}` }),
    bundleEndpoint: (address) => ({ url: `https://${address}/`, trustDomain: 'away.example', roots }),
  })) {
    test(`${source}, while a server accepts and says nothing`, async (t) => {
      const { address, sockets } = await silentServer(t);
      const child = await run(t, source, optionsFor(address));
      await eventually(() => sockets.length > 0);
      await child.closesAndExits();
    });
  }

  test('citadel, while the CA does not answer', async (t) => {
    const ca = await citadelServer(t, { answer: () => new Promise(() => {}) });
    const child = await run(t, 'citadel', ca.options);
    await eventually(() => ca.requests.length > 0);
    await child.closesAndExits();
  });

  test('citadel, while the token source does not answer', async (t) => {
    const ca = await citadelServer(t);
    const child = await run(t, 'citadel', { ...ca.options, tokenFile: undefined, token: 'silent' });
    await eventually(async () => (await child.measure()).tokensAsked > 0);
    await child.closesAndExits();
  });

  test('identityFiles', async (t) => {
    const child = await run(t, 'identityFiles', identityPaths(own));
    await eventually(async () => (await child.measure()).updates > 0);
    await child.closesAndExits();
  });
});
