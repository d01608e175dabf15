// `npm run bench`: ALLOW rules of one principal and one exact or prefix path, beside every library and the floor.
import { bytesPerDecision } from './allocation.mjs';
import { floor } from './peers/floor.mjs';
import { handIndexed } from './peers/hand-indexed.mjs';
import { LIBRARIES, librariesFor } from './peers/libraries.mjs';
import { connectionCheck, engineCheck, engineFor } from './peers/meshward.mjs';
import { workloadOf } from './policies/sets.mjs';
import { duration, report, rounded, table, targetTable } from './report.mjs';
import { type Decide, timeDecisions } from './timing.mjs';

const SIZES = [10, 100, 1000, 10_000];
const OURS = 'meshward connection.check';
const WHOLE = 'meshward engine.check';
const ROWS = [OURS, WHOLE, 'floor', 'hand-indexed JavaScript', ...LIBRARIES];

const contestants = new Map<string, Decide>();
for (const size of SIZES) {
  const workload = workloadOf('basic', size);
  const engine = engineFor(workload, 'istio');
  const entries: [string, Decide][] = [
    [OURS, connectionCheck(engine, workload)],
    [WHOLE, engineCheck(engine, workload)],
    ['floor', floor(workload)],
    ['hand-indexed JavaScript', handIndexed(workload)],
    ...(await librariesFor(workload)),
  ];
  for (const [name, decide] of entries) contestants.set(`${name} at ${size}`, decide);
}
const times = timeDecisions(contestants);
const at = (name: string, size: number): number => times.get(`${name} at ${size}`) as number;

const targets = targetTable([
  { figure: 'times faster than grpc-js-xds, 10 rules', measured: at('grpc-js-xds', 10) / at(OURS, 10), atLeast: 10 },
  {
    figure: 'times faster than grpc-js-xds, 1,000 rules',
    measured: at('grpc-js-xds', 1000) / at(OURS, 1000),
    atLeast: 700,
  },
  { figure: 'against the floor, 1,000 rules', measured: at(OURS, 1000) / at('floor', 1000), atMost: 2.5 },
  { figure: '10,000 rules against 10', measured: at(OURS, 10_000) / at(OURS, 10), atMost: 2 },
  {
    figure: 'heap bytes allocated per decision',
    measured: bytesPerDecision(contestants.get(`${OURS} at 1000`) as Decide),
    atMost: 0,
  },
  {
    figure: '`engine.check`, times faster than grpc-js-xds, 1,000 rules',
    measured: at('grpc-js-xds', 1000) / at(WHOLE, 1000),
    atLeast: 100,
  },
]);
const rows = ROWS.map((name) => [name, ...SIZES.map((size) => duration(at(name, size)))]);
report('basic', [table(['per decision', ...SIZES.map((size) => `${rounded(size)} rules`)], rows), targets], {
  sizes: SIZES,
  nanoseconds: Object.fromEntries(ROWS.map((name) => [name, SIZES.map((size) => at(name, size))])),
});
