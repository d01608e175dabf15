// What istiod tells a client of a port whose mTLS is disabled.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { callerOf, identityFiles, Ward } from 'meshward';
import { CALLERS } from '../client/peers.mjs';
import { resource, workload } from '../support/example-mesh.mjs';
import { identityPaths } from '../support/pki.mjs';
import { freePort } from '../support/serve.mjs';
import { eventually } from '../support/wait.mjs';
import { startIstiod } from './istiod.mjs';
import { variablesOf, xdsIn } from './pod-ward.mjs';

test('a client sends plaintext to a port whose portLevelMtls is DISABLE, and mTLS to the others', async (t) => {
  const [open, strict] = [await freePort(), await freePort()];
  const orders = workload('shop', 'orders', '127.0.0.11', { [open]: 'HTTP', [strict]: 'HTTP' });
  const front = workload('shop', 'front', '127.0.0.12');
  const policyFor = (port) =>
    resource('PeerAuthentication', 'shop', 'orders', {
      selector: { matchLabels: { app: 'orders' } },
      mtls: { mode: 'STRICT' },
      portLevelMtls: { [port]: { mode: 'DISABLE' } },
    });
  const istiod = await startIstiod(t, { policies: [policyFor(open)], workloads: [orders, front] });
  const wardOf = async (pod) => {
    const ward = await Ward.start({
      workload: { namespace: pod.namespace, labels: pod.labels },
      policy: await xdsIn(istiod, pod, variablesOf(pod)),
      identity: identityFiles(identityPaths(istiod.ca.issue(`spiffe://cluster.local/ns/shop/sa/${pod.name}`))),
      on: { warning() {} },
    });
    t.after(() => ward.close({ graceMs: 0 }));
    return ward;
  };
  const [server, client] = [await wardOf(orders), await wardOf(front)];
  for (const port of [open, strict]) {
    const handler = (request, response) => response.end(callerOf(request).principal ? 'mTLS' : 'plaintext');
    await server.listen(server.httpServer(handler), `127.0.0.1:${port}`);
  }
  const call = (port) => CALLERS.httpAgent(t, client, port, { service: `orders.shop:${port}` }).catch(String);

  assert.deepEqual([await call(open), await call(strict)], ['plaintext', 'mTLS']);
  istiod.setPolicies([policyFor(strict)]);
  await eventually(async () => (await call(open)) === 'mTLS' && (await call(strict)) === 'plaintext');
});
