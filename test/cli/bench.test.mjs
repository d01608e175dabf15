import assert from 'node:assert/strict';
import { test } from 'node:test';
import { compile } from 'meshward';
import { timePasses } from '#dist/cli/bench-timing';
import { meshward } from '../support/cli.mjs';
import { authorizationPolicy, textOf } from '../support/policies.mjs';
import { scratchFolder } from '../support/scratch.mjs';

const on = (...paths) => ({ to: [{ operation: { paths } }] });
const POLICIES = textOf([
  authorizationPolicy({ rules: [on('/open*'), { from: [{ source: { namespaces: ['web'] } }] }] }),
  authorizationPolicy({ action: 'CUSTOM', provider: { name: 'ask' }, rules: [on('/open/ask')] }, { name: 'custom' }),
]);
const peer = { principal: 'spiffe://cluster.local/ns/web/sa/front' };
const CALLS = [{ path: '/open' }, { path: '/shut' }, { path: '/open/ask' }, { peer, path: '/a' }, { peer, path: '/b' }];
const bytecode = compile(POLICIES);
const cwd = scratchFolder({
  'p.yaml': POLICIES,
  'p.mwb': bytecode,
  'cut.mwb': bytecode.subarray(0, -8),
  'calls.jsonl': CALLS.map((call) => JSON.stringify(call)).join('\n'),
});
const bench = (line, input) => meshward(['bench', '--seconds', '0.02', ...line.split(' ')], { cwd, input });

for (const [line, allowed, isCompiledHere] of [
  ['p.yaml', 3, true],
  ['p.mwb', 3, false],
  ['p.yaml --provider ask=allow', 4, true],
  ['p.yaml --namespace shop --label app=orders', 3, true],
]) {
  test(`bench ${line} --json reports what it decided, and how fast`, async () => {
    const { status, stdout, stderr } = await bench(`${line} -r calls.jsonl --json`);
    assert.deepEqual([status, stderr], [0, '']);
    const { compileMs, loadMs, connectionCheck, engineCheck, cpu, ...counts } = JSON.parse(stdout);
    const { node } = process.versions;
    assert.deepEqual(counts, { rules: 3, bytecodeBytes: bytecode.length, requests: 5, allowed, connections: 2, node });
    assert.ok(isCompiledHere ? compileMs > 0 : compileMs === null);
    assert.ok(loadMs > 0 && cpu.length > 0);
    for (const { fastestNs, medianNs, slowestNs, perSecond } of [connectionCheck, engineCheck]) {
      assert.ok(0 < fastestNs && fastestNs <= medianNs && medianNs <= slowestNs && perSecond > 0);
    }
  });
}

test('bench prints a table, and warns of requests that no rule saw', async () => {
  const { status, stdout, stderr } = await bench('p.yaml -r -', '{"path": "/open"}\n{"path": "/%00"}');
  assert.equal(status, 0);
  assert.match(stdout, /^3 rules in [\d,]+ bytes: compiled in [\d,.]+ ms, loaded in [\d,.]+ ms\n/);
  assert.match(stdout, /^2 requests on 1 connection: 1 allowed, 1 denied$/m);
  assert.match(stdout, /^connection\.check( +[\d,]+ ns){3} +[\d,]+\nengine\.check( +[\d,]+ ns){3} +[\d,]+$/m);
  assert.equal(stderr, 'warning: the figures include 1 request that no rule saw: invalid-path\n');
});

for (const [line, input, message] of [
  ['p.yaml', '', /required option '-r, --requests/],
  ['p.yaml -r -', '\n', /<stdin>: there is no request to time/],
  ['p.yaml -r -', '{}\n{"pth": "/"}', /<stdin>:2: .*pth/],
  ['p.yaml -r -', '{}\n'.repeat(100_001), /over the limit of 100,000 lines/],
  ['p.yaml -r absent.jsonl', '', /cannot read absent.jsonl/],
  ['- -r -', '', /cannot both come from standard input/],
  ['cut.mwb -r calls.jsonl', '', /cut.mwb: .*damaged/],
  ['p.mwb -n shop -r calls.jsonl', '', /its workload is fixed/],
  ['p.yaml -r calls.jsonl --seconds 0', '', /seconds above 0/],
  ['p.yaml -r calls.jsonl --seconds Infinity', '', /at most 3600/],
]) {
  test(`bench ${line} is refused: ${message.source}`, async () => {
    const { status, stdout, stderr } = await bench(line, input);
    assert.deepEqual([status, stdout], [2, '']);
    assert.match(stderr, message);
  });
}

test('the figures are the time of one decision, without the warm-up', (t) => {
  let now = 0;
  let share = 0;
  t.mock.method(performance, 'now', () => now);
  const taking = (msOf) => () => {
    now += msOf();
    return 1;
  };
  const passes = {
    steady: taking(() => 1 / 16),
    // Slow while it warms up, and in one round after that.
    uneven: taking(() => (share < 0.25 ? 64 : share === 0.5 ? 4 : 1)),
  };
  const timings = timePasses(passes, { decisions: 500, allowed: 1, seconds: 1 }, (done) => {
    share = done;
  });
  assert.deepEqual(timings, {
    steady: { medianNs: 125, fastestNs: 125, slowestNs: 125, perSecond: 8_000_000 },
    uneven: { medianNs: 2000, fastestNs: 2000, slowestNs: 8000, perSecond: 500_000 },
  });
  assert.equal(share, 1);
});

test('a pass with other verdicts gives no figures', () => {
  const plan = { decisions: 2, allowed: 1, seconds: 0.01 };
  assert.throws(() => timePasses({ wrong: () => 2 }, plan, () => {}), /verdicts changed/);
});
