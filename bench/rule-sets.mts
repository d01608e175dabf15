// `npm run bench:sets [-- SET...]`: the rule shapes that real policies have, in both forms, beside every peer.
import { bytesPerDecision } from './allocation.mjs';
import { handIndexed } from './peers/hand-indexed.mjs';
import { LIBRARIES, librariesFor } from './peers/libraries.mjs';
import { connectionCheck, engineFor } from './peers/meshward.mjs';
import { formsOf } from './policies/forms.mjs';
import { SET_NAMES, workloadOf } from './policies/sets.mjs';
import { duration, report, rounded, type Target, table, targetTable } from './report.mjs';
import { type Decide, timeDecisions } from './timing.mjs';

const SIZES = [10, 100, 1000, 10_000];
const COMPARED_AT = 1000;
const asked = SET_NAMES.filter((name) => process.argv.includes(name));

const ours: string[][] = [];
const peers: string[][] = [];
const targets: Target[] = [];
for (const set of asked.length > 0 ? asked : SET_NAMES) {
  const contestants = new Map<string, Decide>();
  const forms = formsOf(workloadOf(set, COMPARED_AT));
  const engines = [];
  for (const size of SIZES) {
    const workload = workloadOf(set, size);
    for (const form of forms) {
      const engine = engineFor(workload, form);
      engines.push(engine);
      contestants.set(`${form} ${size}`, connectionCheck(engine, workload));
    }
    if (size !== COMPARED_AT) continue;
    contestants.set('hand', handIndexed(workload));
    for (const [name, decide] of await librariesFor(workload)) contestants.set(name, decide);
  }
  const times = timeDecisions(contestants);
  const time = (name: string): number => times.get(name) ?? Infinity;
  const slowerForm = Math.max(...forms.map((form) => time(`${form} ${COMPARED_AT}`)));
  for (const form of forms) {
    const allocated = bytesPerDecision(contestants.get(`${form} ${COMPARED_AT}`) as Decide);
    ours.push([set, form, ...SIZES.map((size) => duration(time(`${form} ${size}`))), rounded(allocated)]);
  }
  for (const engine of engines) engine.close();

  peers.push([set, duration(slowerForm), ...['hand', ...LIBRARIES].map((name) => duration(times.get(name)))]);
  const growth = Math.max(...forms.map((form) => time(`${form} 10000`) / time(`${form} 10`)));
  targets.push(
    {
      figure: `${set}: times faster than the fastest library`,
      measured: Math.min(...LIBRARIES.map(time)) / slowerForm,
      atLeast: 100,
    },
    { figure: `${set}: 10,000 rules against 10`, measured: growth, atMost: 3 },
  );
  if (forms.length > 1) {
    const measured = time(`envoy ${COMPARED_AT}`) / time(`istio ${COMPARED_AT}`);
    targets.push({ figure: `${set}: Envoy form against Istio form`, measured, atMost: 1.2 });
  }
  if (set.startsWith('mix'))
    targets.push({ figure: `${set}: against hand-indexed JavaScript`, measured: slowerForm / time('hand'), atMost: 1 });
}

report('rule-sets', [
  table(['`connection.check`', 'form', ...SIZES.map((size) => `${rounded(size)} rules`), 'heap bytes'], ours),
  table(['at 1,000 rules', 'meshward (slower form)', 'hand-indexed JavaScript', ...LIBRARIES], peers),
  targetTable(targets),
]);
