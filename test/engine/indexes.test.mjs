// Sets large enough for wide trie nodes, nested indexes and many facts, which the random trees are not.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { Engine } from 'meshward/engine';
import { encodeBytecode } from '#dist/bytecode/encode';
import { interpret } from '#dist/rules/interpreter';
import { allOf, header, is, PATH, PRINCIPAL, ruleSetOf, runs, stageOf } from './rule-sets.mjs';

const COUNT = 400;
const LETTERS = 'abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_~';
const word = (n) => `${LETTERS[n % LETTERS.length]}${n}`;
const anyOf = (...conditions) => ({ kind: 'or', conditions });
const not = (condition) => ({ kind: 'not', condition });
const range = (n) => ({ address: [10, n >> 3, 32 * (n & 7), 0], prefixLength: 17 + (n % 8) });
const group = { kind: 'claim', path: ['groups'], listDepth: 1 };

const SHAPES = {
  'own peer and path': (n) => allOf(is(PRINCIPAL, 'exact', `/ns/${word(n)}/sa`), is(PATH, 'prefix', `/${word(n)}/`)),
  'one path, many peers': (n) => allOf(is(PRINCIPAL, 'exact', `/ns/${word(n)}/sa`), is(PATH, 'prefix', '/')),
  'peers alone, by regex': (n) => is(PRINCIPAL, 'regex', `.*/ns/${word(n)}/.*`),
  'suffixes and methods': (n) =>
    allOf(is(PATH, 'suffix', `.${word(n >> 1)}`), is(header(':method'), 'exact', `M${n % 2}`)),
  infixes: (n) => is(PATH, 'contains', `/${word(n)}.`),
  templates: (n) => is(PATH, 'template', `/${word(n % 20)}/*/*`),
  'remote ranges': (n) => ({ kind: 'ip', attribute: 'remoteIp', range: range(n) }),
  'peer ranges and ports': (n) =>
    allOf({ kind: 'ip', attribute: 'peerIp', range: range(n) }, { kind: 'port', start: n, end: 2 * n + 1 }),
  'claims but for a header': (n) => allOf(is(group, 'exact', word(n)), not(is(header('t'), 'exact', word(n)))),
  'lists of values': (n) =>
    allOf(
      anyOf(...[0, 1, 2, 3, 4].map((step) => is(header('t'), 'exact', word(n + step)))),
      not(anyOf(...[0, 7, 9, 11].map((step) => is(group, 'exact', word(n + step))))),
    ),
};
const shapes = Object.values(SHAPES);
SHAPES['all of these'] = (n) => shapes[n % shapes.length](n);

const near = fc.noBias(fc.tuple(fc.nat(1.2 * COUNT), fc.infiniteStream(fc.constantFrom(0, 0, 0, 1, COUNT))));
const requests = fc.sample(near, { ...runs(1), numRuns: 150 }).map(([n, steps]) => {
  const pick = () => n + steps.next().value;
  const ip = (at) => `10.${at >> 3}.${32 * (at & 7) + (at % 3)}.1`;
  return {
    peer: { principal: `/ns/${word(pick())}/sa`, ip: ip(pick()) },
    local: { port: pick() },
    method: `M${pick() % 2}`,
    path: `/${word(n % 3 ? pick() : n % 25)}/x/${word(pick())}.${word(pick() >> 1)}`,
    headers: { t: word(pick()) },
    claims: { groups: [word(pick()), word(pick())] },
    remoteIp: ip(pick()),
  };
});

for (const [name, shape] of Object.entries(SHAPES)) {
  test(`${COUNT} rules give the interpreter's decisions: ${name}`, () => {
    const conditions = Array.from({ length: COUNT }, (_, n) => shape(n));
    const rules = ruleSetOf([stageOf('ALLOW', conditions)]);
    const engine = Engine.load(encodeBytecode(rules));
    const verdicts = new Set();
    for (const request of requests) {
      const expected = interpret(rules, request, {});
      assert.deepEqual(engine.check(request), expected, JSON.stringify(request));
      verdicts.add(expected.allowed);
    }
    assert.equal(verdicts.size, 2);
  });
}
