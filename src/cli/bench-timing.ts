const ROUNDS = 15;
/** Rounds whose time is thrown away, while V8 optimises the code. */
const WARM_UP_ROUNDS = 5;
/** Reading the clock costs about as much as a decision, so it is read only this often. */
const BATCH_MS = 0.1;

/** Decides every request once, and gives the number allowed. */
type Pass = () => number;

interface Plan {
  /** In one pass. */
  readonly decisions: number;
  /** What every pass must give. */
  readonly allowed: number;
  readonly seconds: number;
}

/** The mean time of a decision in the median round, in the fastest and in the slowest. */
export interface Timing {
  readonly medianNs: number;
  readonly fastestNs: number;
  readonly slowestNs: number;
  readonly perSecond: number;
}

/** The passes take turns in each round, so that a slow moment touches them all. */
export function timePasses<Name extends string>(
  passes: Readonly<Record<Name, Pass>>,
  plan: Plan,
  onProgress: (share: number) => void,
): Record<Name, Timing> {
  const entries = Object.entries<Pass>(passes).map(([name, pass]) => ({ name, pass, rounds: [] as number[] }));
  const allRounds = WARM_UP_ROUNDS + ROUNDS;
  const roundMs = (1000 * plan.seconds) / allRounds / entries.length;
  for (let round = 0; round < allRounds; round++) {
    for (const { pass, rounds } of entries) rounds.push(timeRound(pass, plan, roundMs));
    onProgress((round + 1) / allRounds);
  }
  const timings = entries.map(({ name, rounds }) => [name, summarize(rounds.slice(WARM_UP_ROUNDS))]);
  return Object.fromEntries(timings);
}

/** Nanoseconds a decision. A round is whole passes, so that every request weighs the same. */
function timeRound(pass: Pass, { decisions, allowed }: Plan, roundMs: number): number {
  const start = performance.now();
  let elapsed = 0;
  let passes = 0;
  let batch = 1;
  while (elapsed < roundMs) {
    for (let left = batch; left > 0; left--) {
      if (pass() !== allowed) throw new Error('the verdicts changed between passes');
    }
    passes += batch;
    const before = elapsed;
    elapsed = performance.now() - start;
    if (elapsed - before < BATCH_MS) batch *= 2;
  }
  return (1e6 * elapsed) / (passes * decisions);
}

function summarize(rounds: readonly number[]): Timing {
  const median = rounds.toSorted((left, right) => left - right)[rounds.length >> 1] as number;
  const tenths = (ns: number): number => Number(ns.toFixed(1));
  return {
    medianNs: tenths(median),
    fastestNs: tenths(Math.min(...rounds)),
    slowestNs: tenths(Math.max(...rounds)),
    perSecond: Math.round(1e9 / median),
  };
}
