import { join } from 'node:path';
import { POD_FILES } from '#dist/ward/pod-workload';
import { scratchFolder } from './scratch.mjs';

/** Gives this process a pod's mounts until the test ends, and returns the path of its labels file. */
export function inPod(t, namespace, labels) {
  const real = { ...POD_FILES };
  const folder = scratchFolder({ namespace, labels });
  Object.assign(POD_FILES, { namespace: join(folder, 'namespace'), labels: join(folder, 'labels') });
  t.after(() => Object.assign(POD_FILES, real));
  return POD_FILES.labels;
}
