import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { Engine } from 'meshward/engine';
import { RE2JS } from 're2js';
import { encodeBytecode } from '#dist/bytecode/encode';
import { interpret } from '#dist/rules/interpreter';
import { parseSocketIp } from '#dist/rules/ip';
import { normalizePath } from '#dist/rules/path';
import { PATH_STEPS } from '#dist/rules/tree';
import { engineOf, header, is, PRINCIPAL, ruleSetOf, runs, stageOf } from './rule-sets.mjs';
import { providers, regexText, request, ruleSet } from './trees.mjs';

const many = (arbitrary, length) => fc.array(arbitrary, { minLength: length, maxLength: length });
const wordsOf = (pieces, maxLength) =>
  fc.array(fc.constantFrom(...pieces), { maxLength, size: 'max' }).map((chosen) => chosen.join(''));

test('the matcher equals the plain interpreter on random trees and requests', () => {
  const reasons = new Set();
  const requests = fc.sample(request, { ...runs(1), numRuns: 600 });
  const property = fc.property(ruleSet, fc.nat(requests.length - 60), (rules, from) => {
    const engine = Engine.load(encodeBytecode(rules), { providers });
    for (const one of requests.slice(from, from + 60)) {
      const expected = interpret(rules, one, providers);
      const connection = engine.connect(one);
      assert.deepEqual(engine.check(one), expected, JSON.stringify(one));
      assert.deepEqual(connection.check(one), expected, JSON.stringify(one));
      reasons.add(expected.reason);
    }
    engine.close();
  });
  fc.assert(property, runs(200));
  assert.equal(reasons.size, 6, 'every reason that a rule can give came up');
});

test('the same rules give the same bytes', () => {
  const property = fc.property(ruleSet, (rules) => {
    assert.deepEqual(encodeBytecode(rules), encodeBytecode(structuredClone(rules)));
  });
  fc.assert(property, runs(20));
});

test('regexes equal re2js, on a call (a DFA) and on a connection (an NFA)', () => {
  const verdicts = [0, 0];
  const property = fc.property(
    regexText,
    many(wordsOf(['a', 'a', 'b', 'B', 'A', '/', '1', '\n'], 5), 30),
    (regex, values) => {
      const oracle = RE2JS.compile(regex);
      const onCall = engineOf([stageOf('ALLOW', [is(header('h'), 'regex', regex)])]);
      const onConnection = engineOf([stageOf('ALLOW', [is(PRINCIPAL, 'regex', regex)])]);
      for (const value of values) {
        const expected = oracle.matches(value);
        assert.equal(onCall.check({ headers: { h: value } }).allowed, expected, JSON.stringify(value));
        assert.equal(onConnection.check({ peer: { principal: value } }).allowed, expected, JSON.stringify(value));
        verdicts[Number(expected)]++;
      }
      onCall.close();
      onConnection.close();
    },
  );
  fc.assert(property, runs(600));
  assert.ok(Math.min(...verdicts) > 1000, `both verdicts are common: ${verdicts}`);
});

test('the matcher normalises paths as the plain version does', () => {
  const modes = [...Object.values(PATH_STEPS), { escapedSlashes: 'refuse', canonicalize: false, mergeSlashes: true }];
  const connections = modes.map((steps) => Engine.load(encodeBytecode(ruleSetOf([], steps))).connect());
  const pieces = [
    '/',
    '/',
    '/',
    '.',
    '..',
    'a',
    '%',
    '%2e',
    '%2F',
    '%5c',
    '%32',
    '%65',
    '2',
    'e',
    ';',
    '\\',
    '?',
    '#',
    '%00',
  ];
  const oneByte = fc.nat(255).map((byte) => String.fromCharCode(byte));
  const path = fc.oneof(
    wordsOf(pieces, 9),
    fc
      .tuple(fc.nat(34), oneByte, wordsOf(pieces, 2))
      .map(([length, byte, end]) => `/${'a'.repeat(length)}${byte}${end}`),
    fc.nat(255).map((byte) => `/%${byte.toString(16).padStart(2, '0')}`),
  );
  const property = fc.property(path, (sent) => {
    connections.forEach((connection, mode) => {
      const { decision } = connection.evaluate({ path: sent }, 'whole');
      assert.equal(decision.allowed ? (connection.rewrittenPath ?? sent) : undefined, normalizePath(sent, modes[mode]));
    });
  });
  fc.assert(property, runs(10_000));
});

test('the matcher reads addresses as the plain version does', () => {
  const pieces = [
    ':',
    ':',
    '::',
    '1',
    '0',
    'ffff',
    'A0:',
    '1:2:3:',
    '12345',
    '.',
    '1.2.3.4',
    '256',
    '01',
    '%',
    'g',
    '0:0:0:0:0:',
  ];
  const anyone = engineOf([]);
  const property = fc.property(wordsOf(pieces, 6), (ip) => {
    const address = parseSocketIp(ip);
    assert.equal(anyone.check({ peer: { ip } }).reason, address ? 'no-allow-policy' : 'invalid-request');
    if (!address) return;
    const range = { address, prefixLength: 8 * address.length };
    const engine = engineOf([stageOf('ALLOW', [{ kind: 'ip', attribute: 'remoteIp', range }])]);
    assert.equal(engine.check({ remoteIp: ip }).allowed, true);
    engine.close();
  });
  fc.assert(property, runs(10_000));
});
