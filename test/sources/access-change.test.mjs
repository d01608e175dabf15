import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { compareConfigs } from '#dist/control-plane/config/compare-configs';
import { readConfig } from '#dist/control-plane/config/config';
import { interpret } from '#dist/rules/interpreter';
import { compareAccess, outlineOf } from '#dist/sources/access-change';
import { runs } from '../engine/rule-sets.mjs';
import { entry, platform } from '../support/control-plane.mjs';
import { authorizationPolicy, lower, resource } from '../support/policies.mjs';
import { policiesOf, randomRules } from '../support/random-policies.mjs';
import { requestsFor } from '../support/requests.mjs';
import { allow, deny, jwtRule, mtlsMode, paths, WORKLOAD } from '../support/ward.mjs';

const changeOf = (...versions) => compareAccess(...versions.map((documents) => outlineOf(lower(documents, WORKLOAD))));

test('names what an edit does to access', () => {
  const a = allow(paths('/a'));
  const custom = (...rules) => authorizationPolicy({ action: 'CUSTOM', provider: { name: 'opa' }, rules });
  const dryRun = { ...a, metadata: { ...a.metadata, annotations: { 'istio.io/dry-run': 'true' } } };
  const withPort = (mode) =>
    resource('PeerAuthentication', {
      selector: { matchLabels: WORKLOAD.labels },
      mtls: { mode: 'STRICT' },
      portLevelMtls: { 81: { mode } },
    });
  const notPaths = (...list) => ({ to: [{ operation: { notPaths: list } }] });
  for (const [before, after, forwards, backwards] of [
    [[allow(paths('/a'), paths('/b'))], [allow(paths('/b', '/a'))], 'none', 'none'],
    [[a], [a, authorizationPolicy({ action: 'AUDIT', rules: [{}] })], 'none', 'none'],
    [[a], [a, deny(paths('/a'))], 'restricts', 'widens'],
    [[deny(paths('/a'))], [deny(paths('/a'), paths('/b')), a], 'restricts', 'widens'],
    [[dryRun], [a], 'restricts', 'widens'],
    [[allow(paths('/a*'))], [a], 'revokes', 'widens'],
    [[allow(notPaths('/a'))], [allow(notPaths('/a', '/b'))], 'revokes', 'widens'],
    [[a], [a, mtlsMode('STRICT')], 'restricts', 'widens'],
    [[withPort('PERMISSIVE')], [withPort('STRICT')], 'restricts', 'widens'],
    [[mtlsMode('DISABLE')], [mtlsMode('STRICT')], 'widens', 'widens'],
    [[a], [a, jwtRule({ issuer: platform.issuer, jwks: platform.jwks })], 'widens', 'widens'],
    [[custom(paths('/a'))], [custom(paths('/a', '/b'))], 'widens', 'widens'],
  ]) {
    assert.deepEqual([changeOf(before, after), changeOf(after, before)], [forwards, backwards], JSON.stringify(after));
  }
});

test('an edit of a long list, or of one rule among many, is still seen to tighten', () => {
  const list = Array.from({ length: 5000 }, (_, at) => `/p${at}`);
  assert.equal(changeOf([deny(paths(...list))], [deny(paths('/new', ...list))]), 'restricts');
  const rules = list.map((path) => paths(path));
  assert.equal(changeOf([allow(...rules)], [allow(...rules.slice(1))]), 'revokes');
});

/** Removes one item of a list or one key of a map, at any depth. */
function withoutPart(rules, place) {
  const copy = structuredClone(rules);
  const removals = copy.map((_, at) => () => copy.splice(at, 1));
  const visit = (value) => {
    const keys = Object.keys(value);
    for (const key of keys) {
      if (keys.length > 1 && !('key' in value)) {
        removals.push(() => (Array.isArray(value) ? value.splice(key, 1) : delete value[key]));
      }
      if (typeof value[key] === 'object') visit(value[key]);
    }
  };
  for (const [, rule] of copy) visit(rule);
  removals[place % removals.length]();
  return copy;
}

test('an edit that is said not to widen access lets no new request in', () => {
  const { seed, numRuns } = runs(60);
  const places = fc.sample(fc.noBias(fc.nat()), { seed, numRuns });
  const said = new Set();
  for (const [at, rules] of randomRules({ seed, count: numRuns, size: 3 }).entries()) {
    const pair = [rules, withoutPart(rules, places[at])].map((each) => lower(policiesOf(each), WORKLOAD));
    const requests = requestsFor(
      pair.map(({ ruleSet }) => ruleSet),
      { seed },
    );
    for (const [before, after] of [pair, pair.toReversed()]) {
      const change = compareAccess(outlineOf(before), outlineOf(after));
      said.add(change);
      if (change === 'widens') continue;
      const isNew = (request) =>
        interpret(after.ruleSet, request).allowed && !interpret(before.ruleSet, request).allowed;
      assert.equal(requests.find(isNew), undefined, JSON.stringify(rules));
    }
  }
  for (const change of ['restricts', 'revokes', 'widens']) assert.ok(said.has(change), change);
});

test("of the control plane's config edits, only the removal of an entry that overlaps no other is safe", () => {
  const issuers = [{ issuer: platform.issuer, audiences: ['a'], jwks: platform.jwks }];
  const read = (config) => readConfig('c', [{ file: 'c', bytes: Buffer.from(JSON.stringify({ issuers, ...config })) }]);
  const [orders, billing] = [entry('shop', 'orders'), entry('shop', 'billing')];
  const overlapping = { ...billing, selectors: { iss: platform.issuer, team: 'a' } };
  for (const [before, after, change] of [
    [{ entries: [orders, billing] }, { entries: [billing, orders] }, 'none'],
    [{ entries: [orders, billing] }, { entries: [orders] }, 'revokes'],
    [{ entries: [orders] }, { entries: [orders, billing] }, 'widens'],
    [{ entries: [orders, overlapping] }, { entries: [orders] }, 'widens'],
    [{ entries: [orders], rootNamespace: 'root' }, { entries: [orders] }, 'widens'],
  ]) {
    assert.equal(compareConfigs(read(before), read(after)), change);
  }
});
