// Whole unary calls over mTLS under 1,000 rules: bare grpc-js, meshward, and Envoy in front of bare grpc-js.
// This process makes the calls. Flags: --rounds N, --only NAME,NAME, --profile FOLDER, --save.
import { resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { type Contestant, type Name, SETUPS, type Stage, startContestant } from './calls/contestants.mjs';
import { type Line, load } from './calls/load.mjs';
import { envoyProblem } from './calls/processes.mjs';
import { makeScenario } from './calls/scenario.mjs';
import { scratchFolder } from './calls/scratch.mjs';
import { spread } from './calls/spread.mjs';
import { workloadOf } from './policies/sets.mjs';
import { duration, report, rounded, type Target, table, targetTable } from './report.mjs';
import { median } from './timing.mjs';

const RULES = 1000;
const CALLERS = 8;
const IN_FLIGHT_EACH = 4;
const TURN_MS = 100;
const TURNS = 30;
const LONE_TURNS = 3;
/** The heap grows for about 50,000 calls, and only then do major collections take their steady share. */
const WARM_UP = { calls: 60_000, turns: 60, turnLimitMs: 1000 };

interface Figures {
  readonly callsPerSecond: number;
  readonly p50Ms: number;
  readonly p99Ms: number;
  /** With one call in flight. */
  readonly loneP50Ms: number;
  readonly cpuMicroseconds: number;
  readonly megabytes: number;
}

type Round = ReadonlyMap<Name, Figures>;

const { values: flags } = parseArgs({
  options: {
    rounds: { type: 'string', default: '5' },
    only: { type: 'string', default: Object.keys(SETUPS).join() },
    profile: { type: 'string' },
    save: { type: 'boolean' },
  },
});

function chosenNames(): Name[] {
  const names = flags.only.split(',') as Name[];
  if (!names.every((name) => Object.hasOwn(SETUPS, name))) throw new Error(`--only takes ${Object.keys(SETUPS)}`);
  const withoutEnvoy = names.filter((name) => SETUPS[name].kind !== 'plaintext');
  const problem = withoutEnvoy.length < names.length && envoyProblem();
  if (problem) console.error(`Envoy is left out: ${problem}.`);
  return problem ? withoutEnvoy : names;
}

function busyLines({ lines }: Contestant): Line[] {
  return lines.flatMap((line) => Array<Line>(IN_FLIGHT_EACH).fill(line));
}

/** Short turns, each time in another order, so that a slow moment of the machine touches all alike. */
async function takeTurns<Entry>(entries: Entry[], turns: number, act: (entry: Entry) => Promise<void>): Promise<void> {
  for (let turn = 0; turn < turns; turn++) {
    const first = turn % entries.length;
    for (const entry of [...entries.slice(first), ...entries.slice(0, first)]) await act(entry);
  }
}

/** Every round has new processes, as one process can be lucky with the optimiser for all its life. */
async function runRound(names: readonly Name[], stage: Stage): Promise<Round> {
  const contestants: Contestant[] = [];
  for (const name of names) contestants.push(await startContestant(name, stage));
  const entries = contestants.map((contestant) => {
    const [warm, busy, lone]: [number[], number[], number[]] = [[], [], []];
    return { contestant, warm, busy, lone, ms: 0, cpuMicroseconds: 0, megabytes: 0 };
  });

  // All finish together. V8 shrinks the heap of a server that waits long for the others.
  await takeTurns(entries, WARM_UP.turns, async ({ contestant, warm }) => {
    const [due, end] = [warm.length + WARM_UP.calls / WARM_UP.turns, performance.now() + WARM_UP.turnLimitMs];
    while (warm.length < due && performance.now() < end) await load(busyLines(contestant), TURN_MS / 4, warm);
  });
  for (const { contestant, warm } of entries.filter(({ warm }) => warm.length < WARM_UP.calls)) {
    console.error(`${contestant.name} had only ${warm.length} calls to warm up: this machine is slow or busy.`);
  }
  // CPU time is read around all the turns, so it includes what a process puts off until it is idle.
  for (const entry of entries) entry.cpuMicroseconds = -(await entry.contestant.usage()).cpuMicroseconds;
  await takeTurns(entries, TURNS, async (entry) => {
    const start = performance.now();
    await load(busyLines(entry.contestant), TURN_MS, entry.busy);
    entry.ms += performance.now() - start;
  });
  for (const entry of entries) {
    const { cpuMicroseconds, residentBytes } = await entry.contestant.usage();
    entry.cpuMicroseconds += cpuMicroseconds;
    entry.megabytes = residentBytes / 2 ** 20;
  }
  await takeTurns(entries, LONE_TURNS, ({ contestant, lone }) => load(contestant.lines.slice(0, 1), TURN_MS, lone));
  await Promise.all(contestants.map((contestant) => contestant.stop()));

  return new Map(
    entries.map(({ contestant, busy, lone, ms, cpuMicroseconds, megabytes }) => [
      contestant.name,
      {
        callsPerSecond: (1000 * busy.length) / ms,
        p50Ms: median(busy),
        p99Ms: busy.toSorted((left, right) => left - right)[Math.floor(0.99 * busy.length)] ?? Number.NaN,
        loneP50Ms: median(lone),
        cpuMicroseconds: cpuMicroseconds / busy.length,
        megabytes,
      },
    ]),
  );
}

const names = chosenNames();
if (!/^[1-9]\d*$/.test(flags.rounds)) throw new Error('--rounds takes a positive whole number');
const folder = scratchFolder();
const workload = workloadOf('basic', RULES);
const scenario = await makeScenario(workload, CALLERS);
const rounds: Round[] = [];
while (rounds.length < Number(flags.rounds)) {
  console.error(`round ${rounds.length + 1} of ${flags.rounds}`);
  rounds.push(await runRound(names, { folder, workload, scenario, profiles: flags.profile && resolve(flags.profile) }));
}

const series = (name: Name, field: keyof Figures): number[] =>
  rounds.map((round) => round.get(name)?.[field] ?? Number.NaN);
const rows = names.map((name) => [
  SETUPS[name].title,
  spread(series(name, 'callsPerSecond')),
  ...(['p50Ms', 'p99Ms', 'loneP50Ms'] as const).map((field) => duration(1e6 * median(series(name, field)))),
  spread(series(name, 'cpuMicroseconds')),
  `${rounded(median(series(name, 'megabytes')))} MB`,
]);

type Cpu = (name: Name) => number;
const shareOfEnvoy = (cpu: Cpu, ours: Name, theirs: Name, bare: Name): number =>
  (cpu(ours) - cpu(bare)) / (cpu(theirs) - cpu(bare));
const RATIOS: [figure: string, of: (cpu: Cpu) => number, atMost?: number][] = [
  ['an empty interceptor against bare', (cpu) => cpu('interceptor') / cpu('bare')],
  ['meshward against bare', (cpu) => cpu('meshward') / cpu('bare'), 1.1],
  ['with a cached JWT, against bare sent the same token', (cpu) => cpu('meshward-jwt') / cpu('bare-jwt'), 1.15],
  ['with a cached JWT, against bare sent none', (cpu) => cpu('meshward-jwt') / cpu('bare'), 1.15],
  ['Envoy against bare', (cpu) => cpu('envoy') / cpu('bare')],
  ['what meshward adds against what Envoy adds', (cpu) => shareOfEnvoy(cpu, 'meshward', 'envoy', 'bare'), 0.2],
  ['the same with a cached JWT', (cpu) => shareOfEnvoy(cpu, 'meshward-jwt', 'envoy-jwt', 'bare-jwt'), 0.2],
];
// Each ratio is taken within a round. One that lacks a contestant is left out.
const ratios = RATIOS.map(([figure, of, atMost]) => {
  const values = rounds.map((round) => of((name) => round.get(name)?.cpuMicroseconds ?? Number.NaN));
  return { figure, values, atMost };
}).filter(({ values }) => !values.some(Number.isNaN));
const targets = ratios.flatMap(({ figure, values, atMost }): Target[] =>
  atMost === undefined ? [] : [{ figure: `CPU: ${figure}`, measured: median(values), atMost }],
);

report(
  'calls',
  [
    table(['server', 'calls a second', 'p50', 'p99', 'p50, one at a time', 'CPU µs a call', 'memory'], rows),
    table(
      ['CPU a call', 'median (least to most)'],
      ratios.map(({ figure, values }) => [figure, spread(values)]),
    ),
    targetTable(targets),
  ],
  { rounds: rounds.map((round) => Object.fromEntries(round)) },
);
