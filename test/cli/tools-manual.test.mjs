import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { CHECKS } from '#dist/analysis/lint/finding';
import { meshward } from '../support/cli.mjs';
import { scratchFolder } from '../support/scratch.mjs';

const manual = readFileSync(new URL('../../docs/tools.md', import.meta.url), 'utf8').replaceAll('\r\n', '\n');
const blocks = (language) =>
  Array.from(manual.matchAll(new RegExp(`\`\`\`${language}\n(.*?)\`\`\``, 'gs')), ([, text]) => text);
const [orders, silenced] = blocks('yaml');
const cwd = scratchFolder({ 'orders.yaml': orders, 'suite.yaml': blocks('yml')[0] });

for (const block of blocks('console')) {
  const [, from, to, line, output] = /^\$ (?:sed 's\/(\w+)\/(\w+)\/' orders.yaml \| )?meshward (.*?)\n(.*)$/s.exec(
    block,
  );
  test(`the manual shows what "${line}" prints`, async () => {
    const { stdout } = await meshward(line.split(' '), { cwd, input: from && orders.replace(from, to) });
    assert.equal(stdout, output);
  });
}

test("the manual's policies have no findings but those that they silence", async () => {
  const { stdout } = await meshward(['lint', 'orders.yaml', '-'], { cwd, input: silenced.replace('shop', 'lab') });
  assert.equal(stdout, '0 findings in 3 rules, and 2 silenced\n');
});

test('the manual lists every check', () => {
  assert.deepEqual(
    CHECKS.filter((check) => !manual.includes(`| \`${check}\` |`)),
    [],
  );
});
