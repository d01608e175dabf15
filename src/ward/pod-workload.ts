import { existsSync, readFileSync } from 'node:fs';
import { invalidOption } from '../identity/options.js';
import type { Workload } from '../sources/policy-source.js';

const POD_FILES = {
  /** Where Istio's templates mount the pod's labels, through the downward API. */
  labels: '/etc/istio/pod/labels',
  namespace: '/var/run/secrets/kubernetes.io/serviceaccount/namespace',
};

/**
 * Names the pod as the workload, unless the application named one. A namespace is never taken without its labels:
 * policies with a selector would then pass the workload by.
 */
export function withPodWorkload(given: Workload, env: NodeJS.ProcessEnv, files = POD_FILES): Workload {
  if (given.namespace !== undefined || given.labels !== undefined || !existsSync(files.labels)) return given;
  const namespace = env.POD_NAMESPACE || (existsSync(files.namespace) && readFileSync(files.namespace, 'utf8').trim());
  return namespace ? { ...given, namespace, labels: readLabels(files.labels) } : given;
}

function readLabels(file: string): Record<string, string> {
  const lines = readFileSync(file, 'utf8').split('\n');
  return Object.fromEntries(
    lines.flatMap((line, place) => {
      if (line.trim() === '') return [];
      const [, name, value = ''] = /^([\w./-]+)="([\w.-]*)"$/.exec(line.trim()) ?? [];
      if (name === undefined) throw invalidOption(`${file}:${place + 1}: expected a label, as name="value" in UTF-8`);
      return [[name, value]];
    }),
  );
}
