import assert from 'node:assert/strict';
import { chmodSync, lstatSync, readdirSync, readFileSync, statSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { compile } from 'meshward';
import { meshward } from '../support/cli.mjs';
import { authorizationPolicy, resource, textOf } from '../support/policies.mjs';
import { scratchFolder } from '../support/scratch.mjs';

const policyFor = (app) =>
  textOf(
    authorizationPolicy(
      {
        selector: { matchLabels: { app } },
        rules: [{ from: [{ source: { principals: ['old/ns/a/sa/b'] } }], to: [{ operation: { paths: [`/${app}`] } }] }],
      },
      { name: app },
    ),
  );
const [ORDERS, CARTS] = ['orders', 'carts'].map(policyFor);
const BYTECODE = Buffer.from(compile(ORDERS));

describe('compile', { concurrency: 2 }, () => {
  test('a folder and the workload flags give the bytes of the API', async () => {
    const cwd = scratchFolder({ 'in/a.yaml': ORDERS, 'in/sub/b.json': CARTS, 'in/README.md': 'no policy' });
    const flags = '-n shop -l app=orders,v=1 --trust-domain new --trust-domain-alias old --path-normalization NONE';
    const { status, stdout, stderr } = await meshward(`compile in -o out.mwb ${flags}`.split(' '), { cwd });
    assert.deepEqual([status, stdout], [0, '']);
    assert.match(stderr, /^wrote 1 rule for --namespace shop --label app=orders --label v=1 to out\.mwb/);
    const expected = compile(ORDERS, { trustDomain: 'new', trustDomainAliases: ['old'], pathNormalization: 'NONE' });
    assert.deepEqual(readFileSync(join(cwd, 'out.mwb')), Buffer.from(expected));
  });

  test('from UTF-16 on standard input to standard output', async () => {
    const { bytes } = await meshward(['compile', '-', '-o', '-'], { input: Buffer.from(`\uFEFF${ORDERS}`, 'utf16le') });
    assert.deepEqual(bytes, BYTECODE);
  });

  test('an existing output keeps its mode, and a link to it stays a link', async () => {
    const cwd = scratchFolder({ 'a.yaml': ORDERS, 'real.mwb': 'old' });
    chmodSync(join(cwd, 'real.mwb'), 0o600);
    symlinkSync('real.mwb', join(cwd, 'link.mwb'));
    await meshward(['compile', 'a.yaml', '-o', 'link.mwb'], { cwd });
    assert.deepEqual(readFileSync(join(cwd, 'real.mwb')), BYTECODE);
    assert.equal(statSync(join(cwd, 'real.mwb')).mode & 0o777, 0o600);
    assert.ok(lstatSync(join(cwd, 'link.mwb')).isSymbolicLink());
  });

  test('a workload that no policy selects is warned of', async () => {
    const { status, stderr } = await meshward(['compile', '-', '-o', '-', '-n', 'other'], { input: ORDERS });
    assert.equal(status, 0);
    assert.match(stderr, /^warning: .*EVERY CALL IS ALLOWED/);
  });

  const FILES = {
    'a.yaml': ORDERS,
    'b.yaml': CARTS,
    policy: ORDERS,
    'typo.yaml': `\n${ORDERS.replace('paths', 'pahts')}`,
    'out.mwb': BYTECODE,
  };
  for (const [args, expected] of [
    ['typo.yaml -o out.mwb', /^error: typo\.yaml:2:\d+: spec\.rules\[0\].*pahts.*did you mean "paths"\?\n$/],
    ['a.yaml b.yaml -o new.mwb', /several workloads.*\n.*app=carts\n.*app=orders/],
    ['gone.yaml -o out.mwb', /cannot read gone\.yaml: no such file/],
    ['out.mwb -o new.mwb', /out\.mwb is already compiled/],
    ['a.yaml -o gone/out.mwb', /cannot write gone\/out\.mwb: no such file/],
    ['a.yaml -o .', /cannot write \./],
    ['-o a.yaml b.yaml', /a\.yaml is the name of a policy file/],
    ['policy -o ./policy', /is one of the inputs/],
    ['a.yaml', /required option '-o/],
    ['a.yaml -o out.mwb --label app', /key=value/],
    ['a.yaml -o out.mwb --namepsace shop', /Did you mean --namespace/],
  ]) {
    test(`compile ${args} fails, and changes no file`, async () => {
      const cwd = scratchFolder(FILES);
      const { status, stderr } = await meshward(['compile', ...args.split(' ')], { cwd });
      assert.match(stderr, expected);
      assert.equal(status, 2);
      assert.deepEqual(readdirSync(cwd).sort(), Object.keys(FILES).sort());
      for (const name in FILES) assert.deepEqual(readFileSync(join(cwd, name)), Buffer.from(FILES[name]));
    });
  }
});

describe('inspect', { concurrency: 2 }, () => {
  const secret = 'c2VjcmV0LXNlY3JldC1zZWNyZXQ';
  const jwtRules = [{ issuer: 'https://id.example', jwks: JSON.stringify({ keys: [{ kty: 'oct', k: secret }] }) }];
  const others = [
    resource('RequestAuthentication', { jwtRules }),
    authorizationPolicy({ rules: [{ to: [{ operation: { paths: ['/\x1b[2J'] } }] }] }),
  ];
  const input = compile([ORDERS, textOf(others)]);

  for (const flags of [[], ['--json']]) {
    test(`it shows the rules, and no key or control character ${flags}`, async () => {
      const { status, stdout } = await meshward(['inspect', '-', ...flags], { input });
      assert.equal(status, 0);
      if (flags.length > 0) assert.equal(typeof JSON.parse(stdout), 'object');
      for (const text of ['ALLOW', 'shop/orders']) assert.ok(stdout.includes(text), text);
      for (const text of [secret, '\x1b']) assert.ok(!stdout.includes(text), text);
    });
  }

  for (const [name, content, expected] of [
    ['cut.mwb', BYTECODE.subarray(0, -8), /^error: cut\.mwb: /],
    ['empty.mwb', '', /^error: empty\.mwb: /],
    ['a.yaml', ORDERS, /a\.yaml is not bytecode/],
  ]) {
    test(`${name} is refused`, async () => {
      const { status, stdout, stderr } = await meshward(['inspect', name], { cwd: scratchFolder({ [name]: content }) });
      assert.deepEqual([status, stdout], [2, '']);
      assert.match(stderr, expected);
    });
  }
});
