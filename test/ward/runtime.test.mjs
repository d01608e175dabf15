import assert from 'node:assert/strict';
import { test } from 'node:test';
import { allow, startWard } from '../support/ward.mjs';

for (const name of ['Bun', 'Deno']) {
  test(`${name} is refused at the start, or warned of where there is no mTLS to serve`, async (t) => {
    process.versions[name.toLowerCase()] = '1.0.0';
    t.after(() => delete process.versions[name.toLowerCase()]);
    const message = new RegExp(`needs Node: on ${name} it cannot terminate mTLS`);
    await assert.rejects(startWard(t, [allow({})]), { code: 'ERR_OPTION_INVALID', message });
    const { heard } = await startWard(t, [allow({})], { identity: false });
    assert.match(heard.warning[0].message, message);
  });
}
