import assert from 'node:assert/strict';
import { MeshwardError } from '#dist/errors';

/** What our code gives, or `undefined` when it refuses with one of its own errors. */
export async function ourVerdict(run) {
  try {
    return await run();
  } catch (error) {
    if (!(error instanceof MeshwardError)) throw error;
  }
}

const SIDES = {
  both: { upstream: true, ours: true },
  neither: { upstream: false, ours: false },
  onlyUpstream: { upstream: true, ours: false },
  onlyOurs: { upstream: false, ours: true },
};

/**
 * `table` holds named cases under who accepts them: `both`, `neither`, `onlyUpstream` or `onlyOurs`.
 * `judge` gives the two results of a case, each `undefined` for a refusal. What both accept they must read alike.
 */
export async function compareVerdicts(t, table, judge) {
  for (const [side, cases] of Object.entries(table)) {
    for (const [name, input] of Object.entries(cases)) {
      await t.test(`${side}: ${name}`, async () => {
        const { upstream, ours } = await judge(input);
        assert.deepEqual({ upstream: upstream !== undefined, ours: ours !== undefined }, SIDES[side]);
        if (side === 'both') assert.deepEqual(ours, upstream);
      });
    }
  }
}
