import assert from 'node:assert/strict';
import { once } from 'node:events';
import { describe, test } from 'node:test';
import { compile } from 'meshward';
import { meshward, startMeshward } from '../support/cli.mjs';
import { authorizationPolicy, resource, textOf } from '../support/policies.mjs';
import { scratchFolder } from '../support/scratch.mjs';

const on = (...paths) => [{ to: [{ operation: { paths } }] }];
const POLICIES = textOf([
  authorizationPolicy({ rules: [...on('/open*'), { when: [{ key: 'request.headers[x-team]', values: ['café'] }] }] }),
  authorizationPolicy({ action: 'DENY', rules: on('/open/admin') }, { name: 'deny' }),
  authorizationPolicy({ action: 'CUSTOM', provider: { name: 'ask' }, rules: on('/open/ask') }, { name: 'custom' }),
]);
const WATCHED = textOf([
  authorizationPolicy({ action: 'AUDIT', rules: [{}] }),
  authorizationPolicy({ action: 'DENY', rules: [{}] }, { name: 'trial', annotations: { 'istio.io/dry-run': 'true' } }),
  resource('PeerAuthentication', { mtls: { mode: 'STRICT' } }),
]);
const CALLS =
  '{"path": "/open"}\n\n{"path": "/open/admin"}\n{"headers": {"X-Team": "café"}}\n{"path": "/open/ask"}\n{}';
const VERDICTS = `allow allow-rule-matched shop/p rule 0
deny  deny-rule-matched shop/deny rule 0
allow allow-rule-matched shop/p rule 1
deny  provider-missing shop/custom rule 0
deny  no-allow-rule-matched
`;
const cwd = scratchFolder({
  'p.yaml': POLICIES,
  'p.mwb': compile(POLICIES),
  'cut.mwb': compile(POLICIES).subarray(0, 40),
  'watched.yaml': WATCHED,
  'calls.jsonl': CALLS,
  'windows.jsonl': Buffer.from(`\uFEFF${CALLS.replaceAll('\n', '\r\n')}\r\n`, 'utf16le'),
});
const check = (args, input) => meshward(['check', ...args.split(' ')], { cwd, input });

describe('check', { concurrency: 2 }, () => {
  for (const [args, input] of [
    ['p.yaml --requests -', CALLS],
    ['- --requests calls.jsonl', POLICIES],
    ['p.mwb --requests windows.jsonl'],
  ]) {
    test(`${args} prints a line for each request`, async () => {
      const { status, stdout, stderr } = await check(args, input);
      assert.deepEqual({ status, stdout, stderr }, { status: 0, stdout: VERDICTS, stderr: '' });
    });
  }

  test('--json prints decisions, and --provider answers for a provider', async () => {
    const { stdout } = await check('p.mwb -r calls.jsonl --json --provider ask=allow');
    const decisions = stdout.trimEnd().split('\n').map(JSON.parse);
    assert.deepEqual(
      decisions.map(({ allowed }) => allowed),
      [true, false, true, true, false],
    );
    assert.deepEqual(decisions[1], {
      allowed: false,
      reason: 'deny-rule-matched',
      policy: 'shop/deny',
      rule: 0,
      dryRun: [],
    });
  });

  test('audit and dry-run results are shown, and plaintext under STRICT is warned of once', async () => {
    const { stdout, stderr } = await check('watched.yaml -r -', '{"peer": {"principal": "spiffe://a/b"}}\n{}\n{}\n');
    assert.equal(
      stdout,
      'allow no-allow-policy; audit shop/p rule 0; dry-run DENY would deny shop/trial rule 0\n'.repeat(3),
    );
    assert.match(stderr, /^warning: .*line 2.*STRICT\n$/);
  });

  test('a request of over 1 MB is denied', async () => {
    const { stdout } = await check('p.mwb -r -', JSON.stringify({ path: `/open${'x'.repeat(1 << 20)}` }));
    assert.equal(stdout, 'deny  request-too-large\n');
  });

  test('a request is answered before the next arrives, and a reader may leave early', async () => {
    const child = startMeshward(['check', 'p.mwb', '-r', '-'], { cwd });
    child.stdin.write('{}\n');
    assert.match(String(await once(child.stdout, 'data')), /^deny/);
    child.stdout.destroy();
    child.stdin.end('{}\n');
    assert.deepEqual(await once(child, 'close'), [0, null]);
  });

  for (const [line, expected] of [
    ['{"pth": "/open"}', /did you mean "path"/],
    ['{"path": "/a", "path": "/open"}', /a key appears twice/],
    ['{"peer": {"ip": "10.0.0"}}', /not an IP address/],
    ['{"headers": {"authorization": Bearer secret}}', /not valid JSON\n$/],
    ['[{}]', /found a list/],
    ['# a note', /has no comments/],
    ['null', /expected a map/],
  ]) {
    test(`the line ${line} ends the run`, async () => {
      const { status, stdout, stderr } = await check('p.mwb -r -', `{}\n${line}\n{}\n`);
      assert.deepEqual([status, stdout], [2, 'deny  no-allow-rule-matched\n']);
      assert.match(stderr, /^error: <stdin>:2: /);
      assert.match(stderr, expected);
    });
  }

  for (const [args, expected] of [
    ['- -r -', /cannot both come from standard input/],
    ['p.mwb p.yaml -r calls.jsonl', /cannot be combined/],
    ['p.mwb -n other -r calls.jsonl', /its workload is fixed/],
    ['cut.mwb -r calls.jsonl', /^error: cut\.mwb: /],
    ['p.mwb -r gone.jsonl', /cannot read gone\.jsonl/],
    ['p.mwb -r calls.jsonl --provider ask', /name=allow or name=deny/],
  ]) {
    test(`${args} is refused`, async () => {
      const { status, stdout, stderr } = await check(args);
      assert.deepEqual([status, stdout], [2, '']);
      assert.match(stderr, expected);
    });
  }
});
