import { Bench } from 'tinybench';
import { REQUEST_COUNT } from './policies/sets.mjs';

/** Decides the request with this number. All that can be prepared for it has been. */
export type Decide = (request: number) => boolean;

const ROUNDS = 15;
const ROUND_MS = 40;
const WARM_UP_MS = 300;
/** A slow contestant gets the first requests only: as many as fit in this time, and at least `MIN_REQUESTS`. */
const BATCH_MS = 250;
const MIN_REQUESTS = 16;

let loops = 0;

/** A loop with source text of its own, so that V8 optimises it for one contestant alone. */
export function loopOver(decide: Decide, count: number): () => number {
  const body = `let allowed = 0; for (let at = 0; at < ${count}; at++) if (decide(at)) allowed++; return allowed;`;
  return new Function('decide', `/* ${loops++} */ return () => { ${body} };`)(decide);
}

/** Throws unless the verdicts are the workload's: allowed and denied by turns. Returns how many were checked. */
function checkVerdicts(name: string, decide: Decide): number {
  const deadline = performance.now() + BATCH_MS;
  let count = 0;
  while (count < REQUEST_COUNT && (count < MIN_REQUESTS || performance.now() < deadline)) {
    if (!decide(count++) || decide(count++))
      throw new Error(`${name} gives a wrong verdict on request ${count - 1} or the one before`);
  }
  return count;
}

export function median(values: readonly number[]): number {
  return values.toSorted((left, right) => left - right)[values.length >> 1] ?? Number.NaN;
}

/**
 * Nanoseconds a decision: the median batch of each contestant's best round. They take turns in each round, because a
 * shared machine can run at half speed for seconds at a time.
 */
export function timeDecisions(contestants: ReadonlyMap<string, Decide>): Map<string, number> {
  const entries = [...contestants].map(([name, decide]) => {
    const count = checkVerdicts(name, decide);
    return { name, count, loop: loopOver(decide, count), rounds: [] as number[] };
  });
  for (let round = 0; round < ROUNDS; round++) {
    for (const { name, count, loop, rounds } of entries) {
      const bench = new Bench({
        time: ROUND_MS,
        iterations: 1,
        warmup: round === 0,
        warmupTime: WARM_UP_MS,
        warmupIterations: 1,
        throws: true,
      });
      const [task] = bench.add(name, loop, { async: false }).runSync();
      if (task?.result.state !== 'completed') throw new Error(`${name} did not finish`);
      rounds.push((1e6 * task.result.latency.p50) / count);
    }
  }
  return new Map(entries.map(({ name, rounds }) => [name, Math.min(...rounds)]));
}
