import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { canMeet, meetsAnyOf } from '#dist/analysis/attachments';
import { runs } from '../engine/rule-sets.mjs';

const attachments = fc.record({
  namespace: fc.constantFrom('root', 'shop', 'lab'),
  selector: fc.dictionary(fc.constantFrom('app', 'version', 'tier'), fc.constantFrom('a', 'b')),
});

test('the index of selectors agrees with trying each', () => {
  const agrees = (others, ones) => {
    const meets = meetsAnyOf(others, 'root');
    for (const one of ones)
      assert.equal(
        meets(one),
        others.some((other) => canMeet(one, other, 'root')),
      );
  };
  fc.assert(fc.property(fc.array(attachments, { maxLength: 4 }), fc.array(attachments), agrees), runs(300));
});
