import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { Interner } from '#dist/analysis/conditions';
import { passes } from '#dist/analysis/evaluate';
import { formOf } from '#dist/analysis/search/forms';
import { findRequest } from '#dist/analysis/search/search';
import { findText } from '#dist/analysis/search/text';
import { allOf, anyOf, header, literal, not, PATH, regex, stringTest } from '#dist/policy/conditions';
import { viewRequest } from '#dist/rules/attributes';
import { holds } from '#dist/rules/interpreter';
import { normalizePath } from '#dist/rules/path';
import { PATH_STEPS } from '#dist/rules/tree';
import { meshRequests } from '../support/mesh-requests.mjs';
import { lower } from '../support/policies.mjs';
import { policiesOf, randomRules } from '../support/random-policies.mjs';
import { requestsFor } from '../support/requests.mjs';

const never = () => false;
const conditionsOf = ({ stages }) => stages.flatMap(({ rules }) => rules.map(({ condition }) => condition));
const path = (kind, text) => stringTest(PATH, kind === 'regex' ? regex(text) : literal(kind, text));
const named = (name, kind, text) => stringTest(header(name), literal(kind, text));
const claim = (keys, listDepth, text) => stringTest({ kind: 'claim', path: keys, listDepth }, literal('exact', text));

const QUESTIONS = [
  [
    'a prefix and a suffix',
    [path('prefix', '/ab'), path('suffix', 'bc'), not(path('contains', 'bb'))],
    { path: '/abc' },
  ],
  ['two regexes that differ far in', [path('regex', '/a{1,9}'), not(path('regex', '/a{1,8}'))], { path: '/aaaaaaaaa' }],
  ['two spellings of a regex', [path('regex', '/(a|b)*'), not(path('regex', '/(a*b*)*'))], 'none'],
  ['a word boundary', [path('regex', String.raw`/a\b.`), path('regex', String.raw`/a\w`)], 'none'],
  ['a path that normalisation rewrites', [path('contains', '/%2E./')], 'none'],
  ['a query', [path('exact', '/a'), named(':path', 'suffix', 'k=v')], { path: '/a?k=v' }],
  ['a repeated header', [named('x', 'exact', 'a'), named('x', 'exact', 'b')], { headers: { x: ['a', 'b'] } }],
  ['a header that is joined', [named('accept', 'exact', 'a'), named('accept', 'exact', 'b')], 'none'],
  ['a claim that is a string and a list', [claim(['a'], 0, 'x'), claim(['a'], 1, 'x')], 'none'],
  ['a claim inside a string', [claim(['a'], 0, 'x'), claim(['a', 'b'], 0, 'y')], 'unknown'],
  ['an automaton too large', [path('regex', '/.*a.{30}'), not(path('regex', '/.*a.{29}.'))], 'unknown'],
];

for (const [name, conditions, expected] of QUESTIONS) {
  test(name, () => {
    const universe = { pathNormalization: PATH_STEPS.BASE, spaceDelimitedClaims: [], isOrdinary: false };
    const found = findRequest(conditions, universe, never);
    if (typeof expected === 'string') assert.equal(found, expected);
    else assert.deepEqual(found.value.request, { ...found.value.request, ...expected });
  });
}

test('what is found holds, and no sampled request meets what is proved impossible', () => {
  const mesh = meshRequests({ seed: 1, count: 200, namespace: 'shop' });
  const outcomes = { found: 0, none: 0, unknown: 0 };
  for (const rules of randomRules({ seed: 2, count: 40, size: 4 })) {
    const { ruleSet } = lower(policiesOf(rules));
    const interner = new Interner();
    const conditions = conditionsOf(ruleSet);
    const views = [...mesh, ...requestsFor(ruleSet)].map((request) => viewRequest(ruleSet, request));
    const bitsOf = (view) => conditions.reduce((bits, one, at) => bits | (holds(one, view) << at), 0);
    const sampled = new Set(views.filter(({ refusal }) => !refusal).map(bitsOf));
    for (let bits = 0; bits < 16; bits++) {
      const goals = conditions.map((one, at) => interner.intern((bits >> at) & 1 ? one : not(one)));
      const found = findRequest(goals, { ...ruleSet, isOrdinary: false }, never);
      outcomes[found.value ? 'found' : found]++;
      if (found.value) assert.equal(bitsOf(viewRequest(ruleSet, found.value.request)), bits);
      else assert.ok(!sampled.has(bits), `${found} for ${bits} of ${JSON.stringify(rules)}`);
    }
  }
  assert.ok(outcomes.found > 100 && outcomes.none > 100 && outcomes.unknown === 0, JSON.stringify(outcomes));
});

test('the index of a long list misses no alternative', () => {
  const [rules] = randomRules({ seed: 3, count: 1, size: 60 });
  const { ruleSet } = lower(policiesOf(rules));
  const conditions = conditionsOf(ruleSet);
  for (const request of meshRequests({ seed: 4, count: 150, namespace: 'shop' })) {
    const view = viewRequest(ruleSet, request);
    const indexed = conditions.map((_, place) =>
      passes({ kind: 'or', conditions, admits: (one) => one === place }, view),
    );
    assert.deepEqual(
      indexed,
      conditions.map((one) => holds(one, view)),
    );
  }
});

test('every path that normalisation can give is within the search', () => {
  const pieces = fc.constantFrom(...'/ / . ; % 2 e 0 a \\ | é ? # %2e %2F %5c %41 %7E %30 %20 %7c'.split(' '));
  const sent = fc.sample(fc.string({ unit: pieces, maxLength: 8 }), { seed: 5, numRuns: 3000 });
  for (const steps of Object.values(PATH_STEPS)) {
    const form = formOf(PATH, steps, false);
    for (const seen of sent.flatMap((text) => normalizePath(`/${text}`, steps) ?? [])) {
      assert.deepEqual(findText([], form, [seen]), { value: seen });
    }
  }
});

test('choices that have nothing to do with a dead end are not tried again', () => {
  const free = Array.from({ length: 40 }, (_, at) => anyOf(['a', 'b'].map((text) => named(`x${at}`, 'exact', text))));
  const impossible = allOf([anyOf([path('exact', '/a'), path('exact', '/b')]), not(path('prefix', '/'))]);
  let steps = 0;
  const universe = { pathNormalization: PATH_STEPS.BASE, spaceDelimitedClaims: [], isOrdinary: true };
  assert.equal(
    findRequest([...free, impossible], universe, () => ++steps > 1000),
    'none',
  );
});
