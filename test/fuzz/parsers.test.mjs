// Whatever a parser is given, it gives a result or a clear MeshwardError: no hang, no crash, no error of V8's own.
import assert from 'node:assert/strict';
import { after, test } from 'node:test';
import { runs } from '../engine/rule-sets.mjs';
import { Supervisor } from './supervisor.mjs';
import { TARGETS } from './targets.mjs';

const supervisor = new Supervisor(new URL('run-cases.mjs', import.meta.url));
after(() => supervisor.close());

for (const [target, { cases, acceptsSome = true, refusesSome = true }] of Object.entries(TARGETS)) {
  test(`fuzzing ${target}`, async (t) => {
    const { seed, numRuns } = runs(cases);
    const { accepted, refused, slowestMs, failures } = await supervisor.run([target, seed, 0, numRuns]);
    t.diagnostic(
      `${accepted} accepted, ${refused} refused, ${failures.length} failed; the slowest took ${slowestMs} ms`,
    );
    const report = ({ index, problem }) =>
      `seed ${seed}, case ${index}: ${problem}\n  node test/fuzz/run-cases.mjs "${target}" ${seed} ${index} 1`;
    assert.ok(failures.length === 0, failures.slice(0, 10).map(report).join('\n'));
    assert.deepEqual([accepted > 0, refused > 0], [acceptsSome, refusesSome], 'the inputs are all of one kind');
  });
}

test('a case that hangs, or ends its process, is named', async () => {
  const program = new URL('misbehave.mjs', import.meta.url);
  const [hang] = (await new Supervisor(program, 300).run(['hang'])).failures;
  assert.deepEqual(hang, { index: 7, problem: 'it hangs' });
  const [crash] = (await new Supervisor(program).run(['crash'])).failures;
  assert.deepEqual(crash, { index: 7, problem: 'it ended the process: ' });
});
