// Each path after normalisation, or `undefined` where it is refused.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Engine } from 'meshward/engine';
import { encodeBytecode } from '#dist/bytecode/encode';
import { PATH_STEPS } from '#dist/rules/tree';
import { ruleSetOf } from './rule-sets.mjs';

const TABLES = {
  NONE: [
    ['/a/../b//%61', '/a/../b//%61'],
    ['/a#b', '/a'],
  ],
  BASE: [
    ['/a/./b/../c', '/a/c'],
    ['/../a', '/a'],
    ['/a/..', '/'],
    ['/a/%2e%2E/b', '/b'],
    ['/a/..;x/b', '/b'],
    ['/a;x/b', '/a;x/b'],
    ['/a\\b', '/a/b'],
    ['/a//b', '/a//b'],
    ['/%61%2fb', '/a%2fb'],
    ['/{a}\xe9', '/%7Ba%7D%E9'],
    ['/a/..?b/../%61', '/?b/../%61'],
    ['/%%32%65', '/%252e'],
    ['/%%32', '/%2'],
    ['/%%7a%7a', '/%zz'],
    ['/a%00', undefined],
  ],
  MERGE_SLASHES: [
    ['//a///b/', '/a/b/'],
    ['///', '//'],
    ['/a%2f%2fb', '/a%2f%2fb'],
  ],
  DECODE_AND_MERGE_SLASHES: [
    ['/a%2F%2fb', '/a/b'],
    ['/a%5c..%2fb', '/b'],
    ['/a%252fb?%2f', '/a%252fb?%2f'],
  ],
};

for (const [mode, table] of Object.entries(TABLES)) {
  test(`paths under ${mode}`, () => {
    const connection = Engine.load(encodeBytecode(ruleSetOf([], PATH_STEPS[mode]))).connect();
    for (const [path, expected] of table) {
      const { decision } = connection.evaluate({ path }, 'whole');
      assert.equal(decision.allowed ? (connection.rewrittenPath ?? path) : undefined, expected, path);
    }
  });
}
