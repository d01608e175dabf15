import { checkOptions, invalidOption, PATH, TEXT } from '../../identity/options.js';
import { checkOptions as checkWorkload } from '../../policy/options.js';
import { startTask } from '../../watch/subscription-task.js';
import type { PolicySource, Workload } from '../policy-source.js';
import type { Cluster } from './api.js';
import { TIMING, type Timing } from './collection.js';
import type { PlacedWorkload } from './compile-job.js';
import { findCluster } from './find-cluster.js';
import { Follower } from './follower.js';

/** Which cluster to read. By default: the files in `KUBECONFIG`, else the pod's own cluster, else `~/.kube/config`. */
export interface KubernetesOptions {
  /** The path of a kubeconfig file. */
  readonly kubeconfig?: string | undefined;
  /** A context in the kubeconfig. Default: the one that is current at the start. */
  readonly context?: string | undefined;
}

/** Istio's three security resources, from the Kubernetes API. It needs their definitions, but no istiod. */
export function kubernetes(options: KubernetesOptions = {}): PolicySource {
  checkOptions('kubernetes()', options, { kubeconfig: PATH, context: TEXT });
  return clusterSource(findCluster(options, process.env));
}

export function clusterSource(cluster: Cluster, timing: Timing = TIMING): PolicySource {
  return {
    description: `policies from ${cluster.description}`,
    watch(context, subscriber) {
      const workload = placed(context.workload);
      let follower: Follower | undefined;
      const { close } = startTask(subscriber, (task) => {
        follower = new Follower(cluster, timing, workload, task, context.warn);
        return follower.run();
      });
      return { close, workloadChanged: () => follower?.setWorkload(placed(context.workload)) };
    },
  };
}

function placed(workload: Workload): PlacedWorkload {
  const { namespace, labels } = workload;
  // With a guess, policies that select this workload would be left out in silence.
  if (namespace === undefined || labels === undefined) {
    throw invalidOption('kubernetes() needs workload.namespace and workload.labels; labels: {} says there are none');
  }
  checkWorkload(workload);
  return { ...workload, namespace };
}
