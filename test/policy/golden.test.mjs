import assert from 'node:assert/strict';
import { readdirSync } from 'node:fs';
import { test } from 'node:test';
import { PAIRS, path, read, skip, WORKLOAD } from '../support/golden.mjs';
import { decider, lower } from '../support/policies.mjs';
import { requestsFor } from '../support/requests.mjs';

for (const { input, outputs, mesh, hasNoProvider } of PAIRS) {
  test(`${input} decides as ${outputs.join(' and ')}`, { skip }, () => {
    const sides = [
      [read(`${input}-in`), { ...WORKLOAD, ...mesh }],
      [outputs.map(read).join('\n---\n'), {}],
    ];
    const requests = requestsFor(sides.map((side) => lower(...side).ruleSet));
    for (const answer of [true, false]) {
      const providers = hasNoProvider ? {} : { default: () => answer };
      const [istio, envoy] = sides.map((side) => decider(...side, providers));
      for (const request of requests) {
        const expected = hasNoProvider ? asMissingProvider(envoy(request)) : envoy(request);
        assert.deepEqual({ ...istio(request) }, { ...expected }, JSON.stringify(request));
      }
    }
  });
}

function asMissingProvider(decision) {
  return decision.allowed ? decision : { ...decision, reason: 'provider-missing' };
}

test('every fixture is in a pair', { skip }, () => {
  const paired = new Set(PAIRS.flatMap(({ input, outputs }) => [`${input}-in`, ...outputs]));
  const fixtures = readdirSync(path).filter((name) => name.endsWith('.yaml'));
  assert.deepEqual(fixtures.sort(), [...paired].map((name) => `${name}.yaml`).sort());
});

test('the requests tell a pair apart once a mesh setting is wrong', { skip }, () => {
  const sides = [
    [read('simple-policy-td-aliases-in'), { ...WORKLOAD, trustDomain: 'td1' }],
    [read('simple-policy-td-aliases-out'), {}],
  ];
  const [istio, envoy] = sides.map((side) => decider(...side));
  const requests = requestsFor(sides.map((side) => lower(...side).ruleSet));
  assert.ok(requests.some((request) => istio(request).allowed !== envoy(request).allowed));
});
