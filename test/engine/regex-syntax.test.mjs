import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { RE2JS } from 're2js';
import { parseRegex } from '#dist/rules/regex/parse';
import { engineOf, header, is, runs, stageOf } from './rule-sets.mjs';

function attempt(parse) {
  try {
    return parse();
  } catch (error) {
    assert.match(error.name, /Syntax/, error.stack);
    return undefined;
  }
}

test('what RE2 lacks, and what is too large, is refused', () => {
  const tooDeep = `${'('.repeat(101)}a${')'.repeat(101)}`;
  const tooLarge = '[ab]{1000}'.repeat(40);
  for (const regex of ['(?=a)', '(?<!a)b', '(a)\\1', 'a**', 'a{1001}', '(a{100}){100}', '[b-a]', tooDeep, tooLarge]) {
    assert.throws(() => parseRegex(regex), SyntaxError, regex);
  }
});

test('jumbles of syntax are valid when re2js says so, and mean the same', () => {
  const pieces = String.raw`a a b 1 , - ^ $ . | ( ) ) (?: (?i) (?-s: [ [^ ] ] { } {1} {1,} {2,1} * + ? \ \d \W \Q \E \x41 \x{62} \141 \pL [:alpha:] \z`;
  const jumble = fc.array(fc.constantFrom(...pieces.split(' ')), { maxLength: 6, size: 'max' });
  const values = ['', 'a', 'A', 'b', 'aa', 'ab', '1', '-', ',', ']', '{', '}', '^', 'a{', 'a1', '\\', ':'];
  let valid = 0;
  const property = fc.property(jumble, (chosen) => {
    const regex = chosen.join('');
    const oracle = attempt(() => RE2JS.compile(regex));
    assert.equal(attempt(() => parseRegex(regex)) !== undefined, oracle !== undefined, regex);
    if (!oracle) return;
    valid++;
    const engine = engineOf([stageOf('ALLOW', [is(header('h'), 'regex', regex)])]);
    for (const h of values) assert.equal(engine.check({ headers: { h } }).allowed, oracle.matches(h), `${regex} ${h}`);
    engine.close();
  });
  fc.assert(property, runs(4000));
  assert.ok(valid > 800, `many were valid: ${valid}`);
});
