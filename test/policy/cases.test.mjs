// Situations that Istio's users have reported.
import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { loadAll } from 'js-yaml';
import { decider } from '../support/policies.mjs';
import { sharedFolder } from '../support/shared.mjs';

const { path, skip } = sharedFolder('cases');

test('reported cases', { skip }, async (t) => {
  const suites = readdirSync(path)
    .filter((name) => name.endsWith('.yaml'))
    .flatMap((name) => loadAll(readFileSync(join(path, name), 'utf8')));
  assert.ok(suites.length > 0);
  for (const { name, workload, policies, cases } of suites) {
    await t.test(name, () => {
      const decide = decider(policies, workload);
      const verdicts = cases.map((each) => [each.name, decide(each.request).allowed ? 'allow' : 'deny']);
      assert.deepEqual(
        verdicts,
        cases.map((each) => [each.name, each.expect]),
      );
    });
  }
});
