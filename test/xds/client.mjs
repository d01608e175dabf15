import assert from 'node:assert/strict';
import { Engine, xds } from 'meshward';
import { selectChain } from '#dist/sources/select-chain';
import { adsServer, LDS } from '../support/ads-server.mjs';
import { watching } from '../support/watching.mjs';
import { allow, BATCH, FRONT, inbound } from './resources.mjs';

/** Watches a policy source as a guard would, and keeps its warnings too. */
export function follow(t, source, context) {
  const warnings = [];
  const workload = { namespace: 'shop', labels: { app: 'orders' } };
  const warn = ({ message }) => warnings.push(message);
  return { ...watching(t, source, { workload, certificate: () => undefined, warn, ...context }), warnings };
}

/** A server and its client, once the first config is in force. That one lets only FRONT in. */
export async function joined(t, options, resources) {
  const ads = await adsServer(t, { [LDS]: [inbound([allow(FRONT)])], ...resources });
  const client = follow(t, xds({ ...ads.options, ...options }));
  await client.next();
  return {
    ads,
    client,
    /** Pushes resources that must be ACKed, and gives the snapshot then in force. */
    async accepts(type, ...list) {
      assert.equal((await ads.push(type, ...list)).errorDetail?.message, undefined);
      return client.updates.at(-1);
    },
    /** Pushes resources that must be NACKed, and change nothing. */
    async refuses(reason, type, ...list) {
      const before = client.updates.length;
      assert.match((await ads.push(type, ...list)).errorDetail?.message ?? 'ACK', reason);
      assert.equal(client.updates.length, before);
    },
  };
}

/** The Decision on a call, which is FRONT's to port 8080 unless told. `null` is a plaintext caller. */
export function decide(snapshot, { from = FRONT, providers, ...given } = {}) {
  const peer = { principal: from ?? undefined, ip: '10.0.0.7', port: 40112 };
  const request = { peer, local: { ip: '10.0.1.2', port: 8080 }, method: 'POST', host: 'orders', path: '/', ...given };
  const chain = selectChain(snapshot, { ...request, transport: from ? 'tls' : 'raw' });
  if (!chain) return { allowed: false, reason: 'closed' };
  const engine = Engine.load(snapshot.programs[chain.program].bytecode, { providers });
  try {
    return engine.check(request);
  } finally {
    engine.close();
  }
}

/** Which of the two callers get in. */
export function admitted(snapshot, request) {
  return [FRONT, BATCH].filter((from) => decide(snapshot, { from, ...request }).allowed);
}
