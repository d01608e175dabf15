// Istio's own translation fixtures: the policies that go into istiod, and the Envoy filters that come out.
import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { decider, lower } from '../support/policies.mjs';
import { requestsFor } from '../support/requests.mjs';
import { sharedFolder } from '../support/shared.mjs';

const { path, skip } = sharedFolder('istio-golden');
const WORKLOAD = { namespace: 'foo', labels: { app: 'httpbin', version: 'v1' }, rootNamespace: '' };

const one = (name, mesh) => ({ input: name, outputs: [`${name}-out`], mesh });
const two = (name, input = name) => ({ input, outputs: [`${name}-out1`, `${name}-out2`] });
const domains = (trustDomain, ...trustDomainAliases) => ({ trustDomain, trustDomainAliases });

const PAIRS = [
  one('allow-empty-rule'),
  one('allow-full-rule'),
  one('allow-nil-rule'),
  one('allow-path'),
  one('audit-full-rule'),
  one('deny-empty-rule'),
  one('dry-run-allow'),
  one('dry-run-mix'),
  one('multiple-policies'),
  one('single-policy'),
  one('trust-domains'),
  two('deny-and-allow'),
  two('dry-run-allow-and-deny'),
  one('simple-policy-td-aliases', domains('td1', 'cluster.local')),
  one('simple-policy-multiple-td-aliases', domains('td1', 'cluster.local', 'some-td')),
  one('simple-policy-principal-with-wildcard', domains('td1', 'foobar')),
  one('td-aliases-source-principal', domains('new-td', 'old-td', 'some-trustdomain')),
  two('custom-grpc-provider', 'custom-simple-http'),
  two('custom-grpc-provider-no-namespace', 'custom-simple-http'),
  two('custom-http-provider', 'custom-simple-http'),
  two('custom-bad-multiple-providers'),
  // istiod turns the rules of a provider that it lacks into DENY rules; we refuse the same calls for another reason.
  { input: 'custom-simple-http', outputs: ['custom-bad-out'], hasNoProvider: true },
];

const read = (name) => readFileSync(join(path, `${name}.yaml`), 'utf8');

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
