// The API server that the tests of one file share, with Istio's definitions. No kubelet runs, so a pod is only an object.
import { after } from 'node:test';
import { startCluster } from '../interop/kubernetes/cluster.mjs';
import { istioDefinitions, setUp } from '../interop/kubernetes/setup.mjs';

const MERGE = 'application/merge-patch+json';

let shared;
after(async () => (await shared)?.stop());

/** Beside what `startCluster` gives (`kubeconfig`, `kubectl`, `request`), it can make objects and pods. */
export function sharedCluster() {
  shared ??= start();
  return shared;
}

function pathOf({ apiVersion, kind, metadata: { namespace, name } }) {
  const plural = `${kind.toLowerCase().replace(/y$/, 'ie')}s`;
  const scope = namespace ? `/namespaces/${namespace}` : '';
  return `/${apiVersion === 'v1' ? 'api' : 'apis'}/${apiVersion}${scope}/${plural}/${name}`;
}

const core = (kind, namespace, name, fields) => ({ apiVersion: 'v1', kind, metadata: { namespace, name }, ...fields });

async function start() {
  setUp();
  const cluster = await startCluster();
  const { kubectl, request } = cluster;
  const put = (object) =>
    request('PATCH', `${pathOf(object)}?fieldManager=test&force=true`, object, 'application/apply-patch+yaml');
  await kubectl(['create', '-f', istioDefinitions()]);
  await kubectl(['wait', '--for=condition=Established', 'crd', '--all', '--timeout=120s']);
  await put(core('Namespace', undefined, 'istio-system'));

  const remove = (object) =>
    request('DELETE', `${pathOf(object)}?gracePeriodSeconds=0`).catch((error) => {
      if (error.status !== 404) throw error;
    });

  /** Makes or replaces objects, and their namespaces. They are deleted when the test ends. Gives them as stored. */
  async function apply(t, ...objects) {
    const stored = [];
    for (const object of objects) {
      const { namespace } = object.metadata;
      if (namespace) await put(core('Namespace', undefined, namespace));
      stored.push(await put(object));
      t.after(() => remove(object));
    }
    return stored;
  }

  return {
    ...cluster,
    apply,
    remove,
    /**
     * A running, ready pod for a `workload()` of example-mesh.mjs, named `podName` or else as the workload is.
     * If it has `ports`, a Service selects it by its `app` label.
     */
    async addPod(t, { namespace, name, podName = name, serviceAccount, ip, labels, ports }) {
      const spec = { serviceAccountName: serviceAccount, containers: [{ name: 'app', image: 'app' }] };
      const pod = core('Pod', namespace, podName, { spec });
      await apply(t, core('ServiceAccount', namespace, serviceAccount), pod);
      await request('PATCH', pathOf(pod), { metadata: { labels } }, MERGE);
      const status = { phase: 'Running', podIP: ip, podIPs: [{ ip }], conditions: [{ type: 'Ready', status: 'True' }] };
      await request('PATCH', `${pathOf(pod)}/status`, { status }, MERGE);
      if (!ports) return;
      const declared = Object.entries(ports).map(([port, protocol]) => ({
        name: `${protocol.toLowerCase()}-${port}`,
        port: Number(port),
      }));
      await apply(t, core('Service', namespace, name, { spec: { selector: { app: labels.app }, ports: declared } }));
    },
    /** Sets these labels of a pod. `null` removes one. */
    relabel: ({ namespace, name, podName = name }, labels) =>
      request('PATCH', pathOf(core('Pod', namespace, podName)), { metadata: { labels } }, MERGE),
    /** A token of the pod's service account. As a projected one is, it is bound to the pod, unless `bound` is false. */
    async token({ namespace, name, podName = name, serviceAccount }, { audience = 'istio-ca', bound = true } = {}) {
      const spec = { audiences: [audience], boundObjectRef: bound ? { kind: 'Pod', name: podName } : undefined };
      const path = `${pathOf(core('ServiceAccount', namespace, serviceAccount))}/token`;
      return (await request('POST', path, { spec })).status.token;
    },
  };
}
