// No step of an edit is taken for a policy: access is never wider than both before and after the edit, and a change
// applies in bounded time or the status says why not. PROPERTY_SCALE and PROPERTY_SEED search further.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { isDeepStrictEqual, promisify } from 'node:util';
import { compile, Engine } from 'meshward';
import { site } from '../support/control-plane.mjs';
import { scratchFolder } from '../support/scratch.mjs';
import { skipUnless } from '../support/shared.mjs';
import { eventually } from '../support/wait.mjs';
import { WORKLOAD } from '../support/ward.mjs';
import { ballast, choosers, PATHS, policyText, randomEdit } from './random-edits.mjs';
import { ROUTES, serve } from './served.mjs';
import { isInstalled, prepare, WRITERS } from './writers.mjs';

/** The pause past which a step cannot be told from an edit. */
const HOLD_MS = 4000;
const LONGEST_PAUSE_MS = 2200;
/** Only turns a hang into a failure. */
const PATIENCE_MS = 60_000;

const counts = {};
const count = (what) => Object.assign(counts, { [what]: (counts[what] ?? 0) + 1 });

function admittedBy(texts) {
  const engine = Engine.load(compile(Object.values(texts).join(''), { ...WORKLOAD, onWarning() {} }));
  return PATHS.filter((path) => engine.check({ path }).allowed);
}

/** One that changes some verdict, so that calls show when it has applied. */
function visibleEdit(choose) {
  const edit = randomEdit(choose);
  return isDeepStrictEqual(admittedBy(edit.before), admittedBy(edit.after)) ? visibleEdit(choose) : edit;
}

/** Makes calls until the returned function is called, which gives all that got in. */
function keepCalling({ admitted }) {
  const seen = new Set();
  let isRunning = true;
  const calling = (async () => {
    for (; isRunning; await sleep(100)) {
      for (const path of await admitted()) seen.add(path);
      count('rounds of calls');
    }
  })();
  return async () => {
    isRunning = false;
    await calling;
    return [...seen];
  };
}

function assertNeverWider(seen, { before, after }) {
  const either = [...admittedBy(before), ...admittedBy(after)];
  const wider = seen.filter((path) => !either.includes(path));
  assert.deepEqual(wider, [], `${wider} got in, between ${JSON.stringify(before)} and ${JSON.stringify(after)}`);
}

const routes = Object.entries(ROUTES);
const writers = Object.entries(WRITERS);

describe('an edit with pauses', { concurrency: 10 }, () => {
  for (const choose of choosers(routes.length * writers.length, 1)) {
    const [name, writer] = writers[choose.place % writers.length];
    const [way, route] = routes[Math.floor(choose.place / writers.length) % routes.length];
    const skip = writer.needs && skipUnless(isInstalled(writer.needs), `${writer.needs} is not installed`);

    test(`${choose.place}: ${name}, ${way}`, { skip }, async (t) => {
      const at = site({ policies: null });
      const pauseMs = 500 + choose.below(LONGEST_PAUSE_MS - 500);
      const edit = { ...visibleEdit(choose), folder: at.paths.policies, choose, pauseMs };
      let [pausesLeft, longestMs] = [3, 0];
      edit.pause = async () => {
        const startedAt = performance.now();
        if (pausesLeft-- > 0) await sleep(pauseMs);
        longestMs = Math.max(longestMs, performance.now() - startedAt);
      };
      await prepare(writer, edit);
      const served = await serve(t, route, at);
      assert.deepEqual(await served.admitted(), admittedBy(edit.before));

      const stop = keepCalling(served);
      t.after(stop);
      await writer.write(edit);
      const expected = admittedBy(edit.after);
      const hasApplied = async () => isDeepStrictEqual(await served.admitted(), expected) && !(await served.fault());
      await eventually(hasApplied, 'the edit to apply', PATIENCE_MS);
      const seen = await stop();
      if (longestMs > HOLD_MS - 1000) return t.skip('the machine stretched a pause to the limit');
      assertNeverWider(seen, edit);
      count('edits with pauses');
    });
  }
});

describe('an edit beside a file that is rewritten without end', { concurrency: 8 }, () => {
  for (const choose of choosers(8, 2)) {
    const [way, route] = routes[choose.place % routes.length];
    const rules = choose.pick([1, 100, 2000]);
    const periodMs = choose.pick([20, 50, 150, 400, 1000]);
    const changes = choose.pick(['nothing', 'nothing', 'a comment', 'a rule']);
    const method = choose.pick(['in place', 'by rename']);

    test(`${choose.place}: ${changes} changes in ${rules} rules every ${periodMs} ms ${method}, ${way}`, async (t) => {
      const at = site({ policies: null });
      const edit = visibleEdit(choose);
      const path = (name) => join(at.paths.policies, name);
      const text = ballast(rules);
      let round = 0;
      const rewrite = () => {
        const tail = { nothing: '', 'a comment': `# ${round++}\n`, 'a rule': `---\n${ballast(1, `r${round++}`)}` };
        writeFileSync(path(method === 'in place' ? 'busy.yaml' : '.busy'), text + tail[changes]);
        if (method === 'by rename') renameSync(path('.busy'), path('busy.yaml'));
      };
      await prepare({}, { ...edit, folder: at.paths.policies });
      rewrite();
      const served = await serve(t, route, at);
      const timer = setInterval(rewrite, periodMs);
      t.after(() => clearInterval(timer));

      const stop = keepCalling(served);
      t.after(stop);
      for (const name of Object.keys(edit.before)) rmSync(path(name));
      await prepare({}, { before: edit.after, folder: at.paths.policies });
      const hasApplied = async () => isDeepStrictEqual(await served.admitted(), admittedBy(edit.after));
      // Writing the same bytes again is no excuse.
      const isExcused = async () => changes !== 'nothing' && /kept changing/.test(await served.fault());
      await eventually(async () => (await hasApplied()) || isExcused(), 'the edit to apply, or a fault', PATIENCE_MS);
      count((await hasApplied()) ? 'edits applied under rewriting' : 'edits reported under rewriting');
      clearInterval(timer);
      await eventually(
        async () => (await hasApplied()) && !(await served.fault()),
        'the edit to apply at rest',
        PATIENCE_MS,
      );
      assertNeverWider(await stop(), edit);
    });
  }
});

describe('a large edit on a small heap', { concurrency: 2 }, () => {
  const shapes = Object.entries({
    rules: (size) => ballast(size * 10_000),
    paths: (size) =>
      policyText({ name: 'p', action: 'DENY', rules: [Array.from({ length: size * 50_000 }, (_, at) => `/${at}`)] }),
    text: (size) => policyText({ name: 'p', action: 'DENY', rules: [[`/${'é'.repeat(size * 3_000_000)}`]] }),
  });
  const script = fileURLToPath(new URL('fixtures/small-heap.cjs', import.meta.url));

  for (const choose of choosers(shapes.length, 3)) {
    const [shape, make] = shapes[choose.place % shapes.length];
    const [size, heapMb] = [1 + choose.below(9), 32 + choose.below(64)];

    test(`${choose.place}: ${shape} of size ${size} in ${heapMb} MB`, async () => {
      const files = { 'policy.yaml': ballast(1), large: make(size), small: ballast(2) };
      const folder = scratchFolder(files);
      const args = [`--max-old-space-size=${heapMb}`, script, ...Object.keys(files).map((name) => join(folder, name))];
      const { stdout } = await promisify(execFile)(process.execPath, args, { timeout: 120_000 });
      rmSync(folder, { recursive: true });
      const { code, message, workersStarted } = JSON.parse(stdout);
      count(code ? 'compiles out of memory' : 'compiles that fit');
      assert.equal(workersStarted, 0, 'the same input was compiled again');
      if (code) assert.match(`${code} ${message}`, /^ERR_LIMIT_EXCEEDED .*out of memory.*--max-old-space-size/);
    });
  }
});

after(() => console.log(`# ${JSON.stringify(counts)}`));
