import { GCProfiler, getHeapStatistics } from 'node:v8';
import { REQUEST_COUNT } from './policies/sets.mjs';
import { type Decide, loopOver } from './timing.mjs';

const PASSES = 1000;

/** Heap bytes allocated for each decision once the code is hot: the heap's growth, plus all that collections freed. */
export function bytesPerDecision(decide: Decide): number {
  const loop = loopOver(decide, REQUEST_COUNT);
  for (let pass = 0; pass < PASSES; pass++) loop();
  const profiler = new GCProfiler();
  profiler.start();
  const before = getHeapStatistics().used_heap_size;
  for (let pass = 0; pass < PASSES; pass++) loop();
  const grown = getHeapStatistics().used_heap_size - before;
  const freed = profiler
    .stop()
    .statistics.reduce(
      (sum, { beforeGC, afterGC }) => sum + beforeGC.heapStatistics.usedHeapSize - afterGC.heapStatistics.usedHeapSize,
      0,
    );
  // Taking the measurement allocates a few kilobytes itself, and an object is at least 16 bytes.
  return Math.round((10 * (grown + freed)) / (PASSES * REQUEST_COUNT)) / 10;
}
