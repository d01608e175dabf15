// A guarded HTTP server in the place of a pod, and calls to it.
import { identityFiles, Ward } from 'meshward';
import { xdsSource } from '#dist/sources/xds/source';
import { http1 } from '../support/callers.mjs';
import { resource } from '../support/example-mesh.mjs';
import { identityPaths } from '../support/pki.mjs';

/** The variables that the example's Deployment sets. */
export function variablesOf({ namespace, name, podName = name, ip }) {
  return { POD_NAME: podName, POD_NAMESPACE: namespace, INSTANCE_IP: ip };
}

/** `xds()` as it is in a pod with these variables. */
export async function xdsIn(istiod, pod, env, { bound, ...options } = {}) {
  return xdsSource({ ...(await istiod.connection(pod, { bound })), ...options }, env);
}

export function denyPath(name, path, spec, namespace = 'shop') {
  const rules = [{ to: [{ operation: { paths: [path] } }] }];
  return resource('AuthorizationPolicy', namespace, name, { action: 'DENY', rules, ...spec });
}

/** `call` is that of `web/front`. `snapshots` has all that the source gave, and `heard` its faults and warnings. */
export async function serveAs(t, { ca }, pod, source, { trustDomain = 'cluster.local', ...options } = {}) {
  const svidOf = (namespace, account) => ca.issue(`spiffe://${trustDomain}/ns/${namespace}/sa/${account}`);
  const front = svidOf('web', 'front');
  const snapshots = [];
  const heard = { fault: [], warning: [] };
  const watch = (context, subscriber) =>
    source.watch(context, {
      ...subscriber,
      update(snapshot, how) {
        subscriber.update(snapshot, how);
        snapshots.push(snapshot);
      },
    });
  const ward = await Ward.start({
    policy: { description: source.description, watch },
    identity: identityFiles(identityPaths(svidOf(pod.namespace, pod.serviceAccount))),
    on: Object.fromEntries(Object.entries(heard).map(([name, list]) => [name, ({ message }) => list.push(message)])),
    ...options,
  });
  t.after(() => ward.close({ graceMs: 0 }));
  const server = ward.httpServer(({ url, headers }, response) => response.end(JSON.stringify({ url, ...headers })));
  const port = await ward.listen(server, '127.0.0.1:0');
  const call = (path, more) => http1(port, { svid: front, path, ...more });
  return {
    ward,
    heard,
    snapshots,
    call,
    statusOf: async (...request) => (await call(...request)).status,
    /** Whether every snapshot so far had chains for the port of a Service. */
    knowsPort: (number) => snapshots.every(({ chains }) => chains.some(({ match }) => match.localPort === number)),
  };
}
