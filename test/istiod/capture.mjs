// Keeps what a running istiod sends, in a folder of test/fixtures/istiod/ named for its version.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { gzipSync } from 'node:zlib';
import { CLUSTER, LISTENER } from '#dist/sources/xds/messages';
import { messageType, typeUrlOf } from '#dist/xds/protos';
import {
  capturedPolicies,
  DESTINATION_RULE,
  FIXTURES,
  LISTENER_TEMPLATE,
  MESH_CONFIG,
  PROVIDER,
  WORKLOADS,
} from '../support/example-mesh.mjs';
import { ISTIOD_VERSION, startIstiod } from './istiod.mjs';
import { resourcesFor } from './xds-client.mjs';

test(`capture from istiod ${ISTIOD_VERSION}`, async (t) => {
  const istiod = await startIstiod(t, {
    policies: [...capturedPolicies(), DESTINATION_RULE],
    workloads: [PROVIDER, ...Object.values(WORKLOADS)],
    mesh: MESH_CONFIG,
  });

  const folder = join(FIXTURES, /^[\d.]+/.exec(ISTIOD_VERSION)[0]);
  mkdirSync(folder, { recursive: true });

  async function capture(name, workload, shape, type, names) {
    const values = await resourcesFor(istiod, workload, { shape, type, names });
    const typeUrl = typeUrlOf(type);
    const response = { typeUrl, resources: values.map((value) => ({ type_url: typeUrl, value })) };
    const bytes = messageType('envoy.service.discovery.v3.DiscoveryResponse').encode(response).finish();
    writeFileSync(join(folder, `${name}.${shape}.pb.gz`), gzipSync(bytes, { level: 9 }));
  }

  const clusters = [];
  for (const workload of Object.values(WORKLOADS)) {
    const { name, namespace, ip } = workload;
    await capture(name, workload, 'sidecar', LISTENER, 'all');
    if (!workload.ports) continue;
    const ports = Object.keys(workload.ports);
    const listeners = ports.map((port) => LISTENER_TEMPLATE.replace('%s', `${ip}:${port}`));
    await capture(name, workload, 'proxyless', LISTENER, listeners);
    clusters.push(...ports.map((port) => `outbound|${port}||${name}.${namespace}.svc.cluster.local`));
  }
  await capture('clusters', WORKLOADS.orders, 'sidecar', CLUSTER, 'all');
  await capture('clusters', WORKLOADS.orders, 'proxyless', CLUSTER, clusters);
});
