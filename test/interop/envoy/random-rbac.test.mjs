// For a longer run: node test/interop/envoy/random-rbac.test.mjs --verdicts 2000000 --seed 7
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { parseArgs } from 'node:util';
import { assertAgreement, Disagreement } from './compare.mjs';
import { randomCase, singleTests, TRUST_DOMAINS } from './random-rbac.mjs';
import { envoySides, ourSide } from './sides.mjs';

const SHAPE = { callers: 4, callsEach: 25 };
const CONFIGS_PER_ENVOY = 50;

const flags = { verdicts: { type: 'string', default: '25000' }, seed: { type: 'string', default: '1' } };
const { verdicts, seed } = parseArgs({ options: flags }).values;
assert.match(verdicts, /^[1-9]\d*$/, '--verdicts takes a whole number');
const configCount = Math.ceil(verdicts / (SHAPE.callers * SHAPE.callsEach));

const tally = { verdicts: 0, overMtls: 0, allowed: 0, configsWithBothVerdicts: 0 };

async function compareVisits(t, envoy, { filters, pathNormalization }, visits, context) {
  const ours = await ourSide(t, filters, { options: { pathNormalization }, trustDomains: TRUST_DOMAINS });
  const visit = ({ caller, calls }) => assertAgreement([envoy, ours], caller, calls, context);
  return (await Promise.all(visits.map(visit))).flat();
}

/** Throws the disagreement again, on the first single test that shows one. */
async function narrowDown(t, config, name, error) {
  if (!(error instanceof Disagreement)) throw error;
  const singles = singleTests(config);
  const envoys = await envoySides(t, singles);
  for (const [at, single] of singles.entries()) {
    await compareVisits(t, envoys[at], single, [error.visit], `${name}, by ${JSON.stringify(single.leaf)}`);
  }
  throw error;
}

async function compareConfigs(t, first, count) {
  const cases = Array.from({ length: count }, (_, at) => randomCase({ seed, place: first + at, ...SHAPE }));
  const envoys = await envoySides(t, cases);
  for (const [at, config] of cases.entries()) {
    const { visits } = config;
    const name = `seed ${seed}, config ${first + at}, ${config.pathNormalization}`;
    const context = `${name}: ${JSON.stringify(config.filters)}`;
    const outcomes = await compareVisits(t, envoys[at], config, visits, context).catch((error) =>
      narrowDown(t, config, name, error),
    );
    const allowed = outcomes.filter(({ seen }) => seen).length;
    const denied = outcomes.filter(({ message }) => message === 'RBAC: access denied').length;
    assert.equal(allowed + denied, outcomes.length, `a call got no verdict from RBAC; ${context}`);
    tally.verdicts += outcomes.length;
    tally.overMtls += visits.filter(({ caller }) => caller.svid).length * SHAPE.callsEach;
    tally.allowed += allowed;
    if (allowed > 0 && denied > 0) tally.configsWithBothVerdicts++;
  }
}

for (let first = 0; first < configCount; first += CONFIGS_PER_ENVOY) {
  const count = Math.min(CONFIGS_PER_ENVOY, configCount - first);
  test(`random RBAC configs ${first} to ${first + count - 1} of seed ${seed}`, (t) => compareConfigs(t, first, count));
}

test('the calls were as many as asked for, and got both verdicts', (t) => {
  t.diagnostic(JSON.stringify({ configs: configCount, ...tally }));
  assert.ok(tally.verdicts >= verdicts);
  assert.ok(tally.allowed > tally.verdicts / 5 && tally.allowed < (tally.verdicts * 4) / 5);
  assert.ok(tally.configsWithBothVerdicts > configCount / 2);
});
