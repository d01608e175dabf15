import { xds } from 'meshward';
import { ADS_METHOD, DiscoveryStream } from '#dist/xds/discovery-stream';
import { LISTENER_TEMPLATE, nodeOf } from '../support/example-mesh.mjs';
import { fileOf, watching } from '../support/watching.mjs';

/** `xds()` for this workload. A sidecar's node is the source's own, but for the address that would be the pod's. */
export async function xdsOf(istiod, workload, { shape = 'sidecar' } = {}) {
  const connection = await istiod.connection(workload);
  if (shape === 'sidecar') {
    return xds({ ...connection, node: { metadata: { INSTANCE_IPS: workload.ip } } });
  }
  const bootstrap = {
    xds_servers: [{ server_uri: istiod.plaintextAddress, channel_creds: [{ type: 'insecure' }] }],
    node: nodeOf(workload, shape),
    server_listener_resource_name_template: LISTENER_TEMPLATE,
  };
  return xds({ bootstrap: fileOf(JSON.stringify(bootstrap)) });
}

/** The snapshots and errors that istiod's config gives this workload. */
export async function watchIstiod(t, istiod, workload, options) {
  const { namespace, labels } = workload;
  const context = { workload: { namespace, labels }, certificate() {}, warn() {} };
  return watching(t, await xdsOf(istiod, workload, options), context);
}

/** The resources of istiod's first response, as bytes. */
export async function resourcesFor(istiod, workload, { shape = 'sidecar', type, names = 'all' }) {
  const channel = await istiod.connection(workload);
  let stream;
  return new Promise((resolve, onError) => {
    stream = new DiscoveryStream({ channel, method: ADS_METHOD, node: () => nodeOf(workload, shape), onError });
    stream.subscribe(type, names, resolve);
  }).finally(() => stream.close());
}
