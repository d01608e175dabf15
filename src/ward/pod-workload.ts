import { existsSync, readFileSync } from 'node:fs';
import { invalidOption } from '../identity/options.js';
import type { Labels } from '../policy/istio/resources.js';
import { decodeText } from '../policy/text.js';
import type { Workload } from '../sources/policy-source.js';
import { watchFiles } from '../watch/files.js';
import type { Subscriber, Subscription } from '../watch/subscription.js';

export const POD_FILES = {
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

export interface LabelSource {
  readonly description: string;
  watch(subscriber: Subscriber<Labels>): Subscription;
}

/** The kubelet writes the file again when the pod is relabelled. */
export function podLabels(file = POD_FILES.labels): LabelSource {
  return {
    description: `the pod's labels in ${file}`,
    watch: (subscriber) => watchFiles({ paths: [file], read: () => readLabels(file) }, subscriber),
  };
}

function readLabels(file: string): Labels {
  const lines = decodeText(readFileSync(file), file).split(/\r\n?|\n/);
  return Object.fromEntries(
    lines.flatMap((line, place) => {
      if (line.trim() === '') return [];
      const [, name, value = ''] = /^([\w./-]+)="([\w.-]*)"$/.exec(line.trim()) ?? [];
      if (name === undefined) throw invalidOption(`${file}:${place + 1}: expected a label, as name="value"`);
      return [[name, value]];
    }),
  );
}
