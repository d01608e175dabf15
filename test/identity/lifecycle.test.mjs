// Each source runs in a process of its own, so that what it holds can be counted and its exit seen.
import { once } from 'node:events';
import { createServer } from 'node:net';
import { describe, test } from 'node:test';
import { status } from '@grpc/grpc-js';
import { authority, identityPaths } from '../support/pki.mjs';
import { assertCalmWhileFlapping, FLAP_SECONDS, runSource } from '../support/source-process.mjs';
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

const own = authority().issue(ORDERS);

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
      await assertCalmWhileFlapping(t, source, ...(await serve(t)));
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
      const child = await runSource(t, source, optionsFor(address));
      await eventually(() => sockets.length > 0);
      await child.closesAndExits();
    });
  }

  test('citadel, while the CA does not answer', async (t) => {
    const ca = await citadelServer(t, { answer: () => new Promise(() => {}) });
    const child = await runSource(t, 'citadel', ca.options);
    await eventually(() => ca.requests.length > 0);
    await child.closesAndExits();
  });

  test('citadel, while the token source does not answer', async (t) => {
    const ca = await citadelServer(t);
    const child = await runSource(t, 'citadel', { ...ca.options, tokenFile: undefined, token: 'silent' });
    await eventually(async () => (await child.measure()).tokensAsked > 0);
    await child.closesAndExits();
  });

  test('identityFiles', async (t) => {
    const child = await runSource(t, 'identityFiles', identityPaths(own));
    await eventually(async () => (await child.measure()).updates > 0);
    await child.closesAndExits();
  });
});
