import assert from 'node:assert/strict';
import { test } from 'node:test';
import { engineOf, header, is, stageOf } from '../engine/rule-sets.mjs';
import { heapUsed } from './heap.mjs';

const MEBIBYTE = 2 ** 20;

for (const [stages, calls] of [
  [16, 2 ** 16],
  [400, 2 ** 11],
]) {
  test(`the outcomes that callers can draw from ${stages} dry-run stages are kept in 16 MiB`, () => {
    const names = Array.from({ length: 16 }, (_, bit) => `bit-${bit}`);
    const stageAt = (_, place) => ({
      ...stageOf('DENY', [is(header(names[place] ?? 'other'), 'exact', '1')]),
      dryRun: true,
    });
    const engine = engineOf(Array.from({ length: stages }, stageAt));
    const before = heapUsed();
    let most = 0;
    for (let call = 1; call <= calls; call++) {
      const headers = Object.fromEntries(names.map((name, bit) => [name, String((call >> bit) & 1)]));
      assert.equal(engine.check({ headers }).dryRun[0].allowed, call % 2 === 0);
      if (call % (calls / 8) === 0) most = Math.max(most, heapUsed() - before);
    }
    engine.close();
    assert.ok(most < 16 * MEBIBYTE, `${(most / MEBIBYTE).toFixed(1)} MiB`);
  });
}
