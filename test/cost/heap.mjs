import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';

setFlagsFromString('--expose-gc');
const collect = runInNewContext('gc');

/** The bytes of heap that are still reachable. */
export function heapUsed() {
  collect();
  collect();
  return process.memoryUsage().heapUsed;
}
