// The path that reaches the handler, in each of Istio's four modes.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { assertAgreement, CALLER, outcomesOf, summaryOf } from './compare.mjs';
import { PATH_NORMALIZATIONS } from './config.mjs';
import { permitting } from './rows.mjs';
import { envoySides, ourSide } from './sides.mjs';

/** What is sent, then the result under BASE, MERGE_SLASHES and DECODE_AND_MERGE_SLASHES. The last one repeats. */
const TABLE = [
  ['/a/./b/../c', '/a/c'],
  ['/../a', '/a'],
  ['/a/%2e%2E/b', '/b'],
  ['/a/..', '/'],
  ['/a\\b', '/a/b'],
  ['/a/..;x/b', '/b'],
  ['/a/.;x=1/b', '/a/b'],
  ['/a/%2e%2e;x/b', '/a/..;x/b'],
  ['/a;x=1/b', '/a;x=1/b'],
  ['/%61%7E%2d%5F', '/a~-_'],
  ['/%20%25%3f%C3%a9', '/%20%25%3f%C3%a9'],
  ['/"<>^`{|}', '/%22%3C%3E%5E%60%7B%7C%7D'],
  ['/%%32%65', '/%252e'],
  ['/%', '/%'],
  ['/a%00', '400'],
  ['/a#b/../c', '/a'],
  ['/a/../b?c=/../%61//#d', '/b?c=/../%61//'],
  ['//a///b//', '//a///b//', '/a/b/'],
  ['///', '///', '//'],
  ['/a%2Fb%2f..%5Cc', '/a%2Fb%2f..%5Cc', '/a%2Fb%2f..%5Cc', '/a/c'],
  ['/a%252Fb', '/a%252Fb'],
];

const BYTES = Array.from({ length: 256 }, (_, byte) => byte);
const rawPath = (byte) => `/a${String.fromCharCode(byte)}b`;
const isControl = (byte) => byte <= 0x20 || byte === 0x7f;
const PIECES = '/ / / / . . .. ; a B 2 e f % %2e %2E %2f %2F %5c %25 %61 %32 %3b %00 \\ ? # { \xe9'.split(' ');
const RANDOM = fc
  .sample(fc.array(fc.constantFrom(...PIECES), { maxLength: 12 }), { seed: 1, numRuns: 1500, unbiased: true })
  .map((pieces) => `/${pieces.join('')}`);

const filters = [permitting({ any: true })];
const over = (protocol, paths) => paths.map((path) => ({ path, ...protocol }));

test('paths', async (t) => {
  const envoys = await envoySides(
    t,
    PATH_NORMALIZATIONS.map((pathNormalization) => ({ filters, pathNormalization })),
  );
  for (const [place, pathNormalization] of PATH_NORMALIZATIONS.entries()) {
    const sides = [envoys[place], await ourSide(t, filters, { options: { pathNormalization } })];

    await t.test(`${pathNormalization}: the table, over HTTP/2 and HTTP/1.1`, async () => {
      const sent = TABLE.map(([path]) => path);
      const expected = TABLE.map((row) => (place === 0 ? row[0].split('#')[0] : (row[place] ?? row.at(-1))));
      for (const http1 of [false, true]) {
        const outcomes = await assertAgreement(sides, CALLER, over({ http1 }, sent));
        assert.deepEqual(
          outcomes.map((outcome) => outcome.seen?.path ?? summaryOf(outcome)),
          expected,
        );
      }
    });

    await t.test(`${pathNormalization}: each byte, raw and escaped, and seeded random paths`, async () => {
      // differences.test.mjs has the byte a0 under NONE.
      const raw = BYTES.filter((byte) => !isControl(byte) && (byte !== 0xa0 || place > 0)).map(rawPath);
      const escaped = BYTES.map((byte) => `/a%${byte.toString(16).padStart(2, '0')}b`);
      const outcomes = await assertAgreement(sides, CALLER, over({}, [...raw, ...escaped, ...RANDOM]));
      assert.deepEqual([...new Set(outcomes.map(summaryOf))].sort(), place === 0 ? ['allowed'] : ['400', 'allowed']);
    });

    if (pathNormalization !== 'BASE') continue;
    await t.test('a gRPC caller is told of a bad path by status 13, with no message', async () => {
      const [outcome] = await assertAgreement(sides, CALLER, [{ method: 'POST', path: '/a%00', grpc: true }]);
      assert.equal(summaryOf(outcome), 'gRPC 13');
    });

    await t.test('a malformed path reaches neither handler, though each parser words its own refusal', async () => {
      const paths = [...[0, 1, 9, 13, 0x20, 0x7f].map(rawPath), '', 'a', '*', '?a'];
      const calls = [
        ...over({ alone: true }, paths),
        ...over({ http1: true }, paths),
        { method: 'OPTIONS', path: '*' },
      ];
      for (const side of sides) {
        const outcomes = await outcomesOf(side, CALLER, calls);
        assert.deepEqual(
          calls.filter((_, at) => outcomes[at].seen),
          [],
          side.name,
        );
      }
    });
  }
});
