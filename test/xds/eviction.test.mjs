// istio-agent serves one stream, and ends it without an error when another opens.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { xds } from 'meshward';
import { adsServer, LDS } from '../support/ads-server.mjs';
import { eventually } from '../support/wait.mjs';
import { follow } from './client.mjs';
import { allow, FRONT, inbound } from './resources.mjs';

test('rivals behind one agent back off, and say why and what to do', async (t) => {
  const ads = await adsServer(t, { [LDS]: [inbound([allow(FRONT)])] });
  const opened = {};
  ads.onStream = (call) => {
    ads.calls.at(-2)?.end();
    call.once('data', ({ node }) => opened[node.id].push(Date.now()));
  };
  const clients = ['a', 'b', 'c'].map((id) => {
    opened[id] = [];
    return follow(t, xds({ ...ads.options, node: { id } }));
  });
  const pauses = () => Object.values(opened).flatMap((times) => times.slice(1).map((time, at) => time - times[at]));
  await eventually(() => pauses().some((pause) => pause > 3000) || ads.calls.length > 24, 'a long pause', 60_000);
  assert.ok(ads.calls.length <= 24, `${ads.calls.length} streams`);
  const errors = clients.flatMap((client) => client.errors);
  assert.ok(errors.length > 0);
  for (const { code, message } of errors) {
    assert.equal(code, 'ERR_SOURCE_UNAVAILABLE');
    assert.match(message, /istio-agent serves one stream .* several Wards.* istiod's own address/);
  }
});
