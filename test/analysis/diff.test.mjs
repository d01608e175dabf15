import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { diff } from '#dist/analysis/diff/diff';
import { interpret } from '#dist/rules/interpreter';
import { authorizationPolicy, lower, rbacFilter, resource } from '../support/policies.mjs';
import { policiesOf, randomRules } from '../support/random-policies.mjs';
import { requestsFor } from '../support/requests.mjs';
import { sharedFolder } from '../support/shared.mjs';

const policy = (action, rules, spec) => authorizationPolicy({ action, rules, ...spec }, { name: action.toLowerCase() });
const allow = (...rules) => policy('ALLOW', rules);
const deny = (...rules) => policy('DENY', rules);
const custom = (...rules) => policy('CUSTOM', rules, { provider: { name: 'opa' } });
const from = (source) => ({ from: [{ source }] });
const to = (operation) => ({ to: [{ operation }] });
const paths = (...values) => to({ paths: values });
const tokens = (settings) => resource('RequestAuthentication', { jwtRules: [{ issuer: 'i', ...settings }] });
const envoy = (permission) =>
  rbacFilter({ rules: { policies: { p: { permissions: [permission], principals: [{ any: true }] } } } });
const envoyRegex = (regex) => envoy({ url_path: { path: { safe_regex: { regex } } } });

function compare(before, after, settings) {
  return diff(lower(before), lower(after), { limit: 20, timeLimitSeconds: 600, ...settings });
}

const EQUIVALENT = {
  'one rule split in two': [allow(paths('/a', '/b')), allow(paths('/b'), paths('/a'))],
  'a rule that another covers': [allow(paths('/a/*')), allow(paths('/a/*'), paths('/a/{*}/c'))],
  'a range and its halves': [
    allow(from({ ipBlocks: ['10.0.0.0/8'] })),
    allow(from({ ipBlocks: ['10.0.0.0/9', '10.128.0.0/9'] })),
  ],
  'an ALLOW and its opposite DENY': [allow(to({ methods: ['GET'] })), deny(to({ notMethods: ['GET'] }))],
  'a DENY of what nothing allows': [allow(paths('/a')), [allow(paths('/a')), deny(paths('/b*'))]],
  'the case of a host': [allow(to({ hosts: ['a.example'] })), allow(to({ hosts: ['A.Example'] }))],
  'an AUDIT rule': [allow(paths('/a')), [allow(paths('/a')), policy('AUDIT', [{}])]],
  "Istio's form and Envoy's": [allow(paths('/a*')), envoyRegex('(?s)/a.*')],
};

for (const [name, [before, after]] of Object.entries(EQUIVALENT)) {
  test(`equivalent: ${name}`, () => assert.equal(compare(before, after).equivalent, true));
}

const pathOf = ({ request }) => request.path;

/** Old, new, what to read of each example, and that of the newly allowed and the newly denied. */
const CHANGES = {
  'each added and removed value': [
    allow(paths('/a', '/b')),
    allow(paths('/b', '/c', '/d')),
    pathOf,
    ['/c', '/d'],
    ['/a'],
  ],
  'a DENY that goes': [[allow({}), deny(paths('/a'))], allow({}), pathOf, ['/a'], []],
  'the first ALLOW': [policy('AUDIT', [{}]), allow(paths('/')), pathOf, [], ['/x']],
  'one address': [
    allow(from({ ipBlocks: ['10.0.0.0/31'] })),
    allow(from({ ipBlocks: ['10.0.0.0'] })),
    ({ request }) => request.peer.ip,
    [],
    ['10.0.0.1'],
  ],
  'one length of a regex': [envoyRegex('/a{1,11}'), envoyRegex('/a{1,12}'), pathOf, [`/${'a'.repeat(12)}`], []],
  'plaintext alone': [
    allow(from({ principals: ['*'] })),
    allow({}),
    ({ request }) => request.peer.principal,
    [undefined],
    [],
  ],
  'a call that a provider no longer sees': [
    custom(paths('/a', '/b')),
    custom(paths('/a')),
    ({ request, refusingProvider }) => [request.path, refusingProvider],
    [['/b', 'opa']],
    [],
  ],
};

for (const [name, [before, after, read, allowed, denied]] of Object.entries(CHANGES)) {
  test(`finds ${name}`, () => {
    const { newlyAllowed, newlyDenied, exhaustive, equivalent } = compare(before, after);
    assert.deepEqual(
      [newlyAllowed.map(read), newlyDenied.map(read), exhaustive, equivalent],
      [allowed, denied, true, false],
    );
  });
}

test('under STRICT, an example has a peer where it can', () => {
  const strict = resource('PeerAuthentication', { mtls: { mode: 'STRICT' } });
  const [{ request }] = compare([strict, allow(paths('/a'))], [strict, allow(paths('/a', '/b'))]).newlyAllowed;
  assert.match(request.peer.principal, /^spiffe:/);
});

const golden = sharedFolder('istio-golden');
for (const name of ['allow-full-rule', 'allow-path', 'single-policy', 'trust-domains']) {
  test(`equivalent: Istio's golden policy ${name} and the filter that istiod makes of it`, {
    skip: golden.skip,
  }, () => {
    const [policies, filter] = ['in', 'out'].map((side) => readFileSync(`${golden.path}${name}-${side}.yaml`, 'utf8'));
    assert.equal(compare(policies, filter).equivalent, true);
  });
}

test('a change of authentication is never called equivalent', () => {
  const mtls = (mode) => resource('PeerAuthentication', { mtls: { mode } });
  const rows = [
    [mtls('STRICT'), mtls('PERMISSIVE'), ['mTLS goes from STRICT to PERMISSIVE']],
    [tokens({ audiences: ['a'] }), tokens(), ['tokens of "i" have other settings: audiences']],
    [tokens(), tokens({ issuer: 'j' }), ['tokens of "i" are no longer accepted', 'tokens of "j" are now accepted']],
  ];
  for (const [before, after, changes] of rows) {
    const { equivalent, authentication } = compare([before, allow({})], [after, allow({})]);
    assert.deepEqual([equivalent, authentication], [false, changes]);
  }
});

test('a search that stops early says why, and claims nothing', () => {
  const roles = allow({ when: [{ key: 'request.auth.claims[roles]', values: ['a'] }] });
  const rows = [
    [allow(paths('/')), allow(paths('/'), paths('/a'), paths('/b')), { limit: 1 }, 'example-limit'],
    [allow(paths('/a', '/b')), allow(paths('/a'), paths('/b')), { timeLimitSeconds: 0 }, 'time-limit'],
    [envoyRegex('/.*a.{30}'), envoyRegex('/.*a.{29}.'), {}, 'too-complex'],
    [[tokens(), roles], [tokens({ spaceDelimitedClaims: ['roles'] }), roles], {}, 'too-complex'],
  ];
  for (const [before, after, settings, gap] of rows) {
    const { equivalent, exhaustive, gaps } = compare(before, after, settings);
    assert.deepEqual([equivalent, exhaustive, gaps], [false, false, [gap]]);
  }
});

test('one changed rule is found among 1,000', () => {
  const rules = Array.from({ length: 1000 }, (_, at) => ({
    ...from({ namespaces: [`n${at % 7}`] }),
    ...paths(`/p${at}`),
  }));
  const { newlyAllowed, newlyDenied, exhaustive } = compare(allow(...rules), allow(...rules.with(500, paths('/p500'))));
  assert.deepEqual([newlyAllowed.map(pathOf), newlyDenied, exhaustive], [['/p500'], [], true]);
});

test('for random edits, no sampled request changes in a direction that the search calls empty', () => {
  let empty = 0;
  for (const [first, second, ...kept] of randomRules({ seed: 7, count: 25, size: 5 })) {
    const [before, after] = [first, second].map((rule) => lower(policiesOf([...kept, rule])));
    const report = diff(before, after, { limit: 3, timeLimitSeconds: 600 });
    const allows = ({ ruleSet }, request) => interpret(ruleSet, request).allowed;
    const requests = requestsFor([before.ruleSet, after.ruleSet]);
    assert.deepEqual(
      report.gaps.filter((gap) => gap !== 'example-limit'),
      [],
    );
    for (const [changes, strict, lax] of [
      [report.newlyAllowed, before, after],
      [report.newlyDenied, after, before],
    ]) {
      const isChanged = (request) => !allows(strict, request) && allows(lax, request);
      assert.ok(changes.every(({ request }) => isChanged(request)));
      if (changes.length > 0) continue;
      empty++;
      assert.equal(requests.find(isChanged), undefined);
    }
  }
  assert.ok(empty > 5 && empty < 45, `${empty} of 50`);
});
