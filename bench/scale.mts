// `npm run bench:scale`: how compiling, loading and memory grow with the rules, and that memory stays flat in use.
import { Engine } from 'meshward';
import { compileText, engineFor } from './peers/meshward.mjs';
import { formsOf, policyText } from './policies/forms.mjs';
import { SET_NAMES, workloadOf } from './policies/sets.mjs';
import { duration, report, rounded, type Target, table, targetTable } from './report.mjs';
import { compileFigures, medianMilliseconds } from './scale/compiling.mjs';
import { bytesPerConnection, heldOverConnections, heldOverSwaps } from './scale/memory.mjs';

const RULES = 10_000;
const targets: Target[] = [];
const inMilliseconds = (milliseconds: number): string => duration(1e6 * milliseconds);

const mix = workloadOf('mix', 1000);
const swapped = policyText({ ...mix, allow: [...mix.allow, [{ field: 'path', values: ['/swapped'] }]] }, 'istio');
const mixEngine = engineFor(mix, 'istio');
const held = {
  '10,000 policy swaps': await heldOverSwaps(10_000, swapped, policyText(mix, 'istio')),
  '1,000,000 connections': await heldOverConnections(1_000_000, mixEngine, mix.requests),
};
mixEngine.close();
for (const [name, megabytes] of Object.entries(held)) {
  const measured = (megabytes.at(-1) as number) - (megabytes[0] as number);
  targets.push({ figure: `MB gained over ${name}`, measured: Math.max(measured, 0), atMost: 1 });
}

const loading: string[][] = [];
const leastSpeedup: number[] = [];
for (const set of SET_NAMES) {
  const workload = workloadOf(set, RULES);
  const text = policyText(workload, formsOf(workload)[0] ?? 'envoy');
  const bytecode = compileText(text);
  const compiling = medianMilliseconds(3, () => compileText(text));
  const load = medianMilliseconds(11, () => Engine.load(bytecode).close());
  loading.push([
    set,
    inMilliseconds(compiling),
    inMilliseconds(load),
    rounded(compiling / load),
    rounded(bytecode.length / RULES),
  ]);
  leastSpeedup.push(compiling / load);
}
targets.push({
  figure: 'times faster to load than to compile, least',
  measured: Math.min(...leastSpeedup),
  atLeast: 50,
});

// Every rule of this set has a fact of its own, so its connections are the largest.
const basic = workloadOf('basic', RULES);
const basicEngine = engineFor(basic, 'istio');
const connectionBytes = await bytesPerConnection(basicEngine, basic.requests);
basicEngine.close();
targets.push({ figure: 'bytes for a connection, 10,000 rules', measured: connectionBytes, atMost: 4096 });

const SIZES = [1000, 10_000, 100_000];
const compiling: string[][] = [];
for (const form of ['istio', 'envoy'] as const) {
  const figures = SIZES.map((size) => compileFigures(policyText(workloadOf('mix', size), form)));
  compiling.push([form, ...figures.map((one) => `${inMilliseconds(one.milliseconds)}, ${rounded(one.megabytes)} MB`)]);
  for (const [name, field] of [
    ['time', 'milliseconds'],
    ['memory', 'megabytes'],
  ] as const) {
    const growths = figures.slice(1).map((one, place) => one[field] / (figures[place]?.[field] as number));
    targets.push({
      figure: `compile ${name} for ten times the rules, ${form} form`,
      measured: Math.max(...growths),
      atMost: 12,
    });
  }
}

report('scale', [
  table(['compiling the mix', ...SIZES.map((size) => `${rounded(size)} rules`)], compiling),
  table(['10,000 rules', 'compile', 'load', 'times faster', 'bytes a rule'], loading),
  table(
    ['MB held', 'after a tenth', 'after half', 'at the end'],
    Object.entries(held).map(([name, megabytes]) => [name, ...megabytes.map((one) => one.toFixed(1))]),
  ),
  targetTable(targets),
]);
