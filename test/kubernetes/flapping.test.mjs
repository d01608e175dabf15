import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { FLAP_SECONDS, runSource } from '../support/source-process.mjs';
import { eventually } from '../support/wait.mjs';
import { ApiServer, statusOf } from './api-server.mjs';
import { allow, optionsFor } from './following.mjs';

const WATCHES = {
  'ends after a change': (response, api) => {
    api.apply(allow(`/${api.version}`));
    return response.end();
  },
  'is cut': (response) => response.destroy(),
  'says 410': (response) => response.end(`${JSON.stringify({ type: 'ERROR', object: statusOf(410, 'too old') })}\n`),
};

describe(`${FLAP_SECONDS} s of flapping cause no tight loop and no growth`, { concurrency: true }, () => {
  for (const [what, misbehave] of Object.entries(WATCHES)) {
    test(`each watch ${what} at once`, async (t) => {
      const api = await ApiServer.start(t, [allow('/a')]);
      api.intercept = ({ isWatch }, response) => isWatch && misbehave(response, api);
      const child = await runSource(t, 'kubernetes', optionsFor(api));
      const tries = () => api.requests.filter(({ isWatch }) => isWatch).length / 6;
      await eventually(() => tries() >= 2);
      const [before, triesBefore, startedAt] = [await child.measure(), tries(), Date.now()];
      await sleep(FLAP_SECONDS * 1000);
      const after = await child.measure();
      const count = tries() - triesBefore;
      t.diagnostic(`${count} tries of each watch; the heap grew by ${after.heap - before.heap} bytes`);
      assert.ok(count > 0 && count <= 1 + (Date.now() - startedAt) / 800, `${count} tries`);
      assert.ok(after.resources <= 30, `${after.resources} timers and sockets`);
      assert.ok(after.heap - before.heap < 3e6, 'the heap grew by more than warming up explains');
      await child.closesAndExits();
    });
  }
});
