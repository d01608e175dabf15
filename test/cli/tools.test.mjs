import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { meshward } from '../support/cli.mjs';
import { authorizationPolicy, rbacFilter, textOf } from '../support/policies.mjs';
import { scratchFolder } from '../support/scratch.mjs';
import { sharedFolder } from '../support/shared.mjs';

const policy = (paths) => `apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata: {name: orders, namespace: shop}
spec:
  rules:
    - to: [{operation: {methods: [GET], paths: [${paths}]}}]
    - from: [{source: {namespaces: [ops]}}]
      when: [{key: "request.headers[x-name]", values: [zoë]}]
`;
const suite = (cases, policies = '[orders.yaml]') => `name: orders
policies: ${policies}
cases:
${cases.map((one) => `  - ${one}\n`).join('')}`;
const GOOD_CASE = '{name: reads, request: {method: GET, path: /a}, expect: allow, policy: shop/orders, rule: 0}';

const cwd = scratchFolder({
  'old.yaml': policy('/a'),
  'new.yaml': policy('/b'),
  'star.yaml': policy('"/a/*/b"'),
  'other.yaml': policy('/a').replace('zoë', 'noël'),
  'moved.yaml': policy('/a').replace('namespace: shop', 'namespace: lab'),
  'narrowed.yaml': policy('/a').replace('spec:', 'spec:\n  selector: {matchLabels: {app: orders}}'),
  'mesh-wide.yaml': policy('/a').replace('namespace: shop', 'namespace: istio-system'),
  'empty.yaml': '',
  'good/orders.yaml': policy('/a'),
  'good/suite.yaml': suite([GOOD_CASE]),
  'failing.yaml': suite([GOOD_CASE, '{name: "<&\\e", request: {method: PUT, path: /a}, expect: allow}'], '[old.yaml]'),
});
const run = (line, input) => meshward(line.split(' '), { cwd, input });

describe('the tools for policy authors', { concurrency: 2 }, () => {
  test('explain takes a request as flags', async () => {
    const { status, stdout } = await run('explain old.yaml -X PUT --path /a -H X-Name:zoë');
    assert.equal(status, 0);
    assert.equal(
      stdout,
      `deny: no ALLOW rule matches
  nearest: ALLOW shop/orders rule 0 (old.yaml:6)
    methods (old.yaml:6): expected "GET"; method is "PUT"
  then: ALLOW shop/orders rule 1 (old.yaml:7)
    namespaces (old.yaml:7): expected "ops"; peer.principal is absent (plaintext)
`,
    );
  });

  test('explain gives a line of JSON for each request', async () => {
    const { stdout } = await run('explain old.yaml --requests - --json', '{"method": "GET", "path": "/a"}\n{}\n');
    const [first, second] = stdout
      .trimEnd()
      .split('\n')
      .map((line) => JSON.parse(line));
    assert.deepEqual([first.allowed, first.decidedBy.position.line, second.allowed], [true, 6, false]);
  });

  test('test passes over the policies in a folder, and names the rules not reached', async () => {
    const { status, stdout } = await run('test good');
    assert.equal(status, 0);
    assert.match(
      stdout,
      /No case reached:\n {2}ALLOW shop\/orders rule 1 .*\n1 passed, 0 failed; reached 1 of 2 rules/,
    );
    assert.equal((await run('test good --fail-unreached')).status, 1);
  });

  test('test explains a failure, in JUnit too', async () => {
    const { status, stdout } = await run('test failing.yaml --junit report.xml');
    const xml = readFileSync(join(cwd, 'report.xml'), 'utf8');
    assert.equal(status, 1);
    assert.match(stdout, /<&\\u001b \(failing.yaml:5\): expected allow, got deny\n.*\n.*\n.*method is "PUT"/);
    assert.match(xml, /<testsuites name="meshward" tests="2" failures="1">/);
    assert.match(xml, /name="&lt;&amp;\\u001b".*line="5"><failure message="expected allow, got deny">no ALLOW rule/);
  });

  test('test holds a case to its rule, and takes the answers of providers', async () => {
    const custom = `{apiVersion: security.istio.io/v1, kind: AuthorizationPolicy, metadata: {name: ask, namespace: shop},
      spec: {action: CUSTOM, provider: {name: opa}, rules: [{}]}}`;
    const cases = [
      GOOD_CASE,
      GOOD_CASE.replace('rule: 0', 'rule: 1'),
      GOOD_CASE.replace('}, e', '}, providers: {opa: deny}, e'),
    ];
    const { stdout } = await run('test - --json', `providers: {opa: allow}\n${suite(cases, `[old.yaml, ${custom}]`)}`);
    assert.deepEqual(
      JSON.parse(stdout).suites[0].cases.map(({ passed }) => passed),
      [true, false, false],
    );
  });

  const reported = sharedFolder('cases');
  test("test passes the cases that Istio's users reported", { skip: reported.skip }, async () => {
    const { status, stdout } = await meshward(['test', reported.path, '--json']);
    assert.deepEqual([status, JSON.parse(stdout).passed > 0], [0, true]);
  });

  test('lint gives a position and a fix, and exits with 1 only for a finding', async () => {
    const [bad, good] = [await run('lint star.yaml'), await run('lint old.yaml --json')];
    assert.match(bad.stdout, /^star.yaml:6:\d+: .* \[literal-star\]\n {2}fix: write the template "\/a\/\{\*\}\/b"\n/);
    assert.deepEqual([bad.status, good.status, JSON.parse(good.stdout).findings], [1, 0, []]);
  });

  test('diff puts newly allowed first, and exits with 0 only for equivalence', async () => {
    const [changed, same] = [await run('diff old.yaml new.yaml'), await run('diff old.yaml -', policy('/a, /a'))];
    assert.match(changed.stdout, /^newly allowed: .*"\/b".*\n.*\n.*\nnewly denied: .*"\/a".*search was exhaustive/s);
    assert.deepEqual([changed.status, same.status], [1, 0]);
  });

  test("check gives diff's verdicts for its examples", async () => {
    const { newlyAllowed, newlyDenied } = JSON.parse((await run('diff old.yaml other.yaml --json')).stdout);
    const lines = [newlyAllowed[0], newlyDenied[0]].map(({ request }) => JSON.stringify(request)).join('\n');
    assert.match((await run('check other.yaml --requests -', lines)).stdout, /^allow .*\ndeny /);
  });

  test('diff sees that a new selector opens the other workloads', async () => {
    const { workload, newlyAllowed } = JSON.parse((await run('diff old.yaml narrowed.yaml --json')).stdout);
    assert.deepEqual([workload, newlyAllowed[0].new.reason], [{ namespace: 'shop', labels: {} }, 'no-allow-policy']);
    assert.equal((await run('diff old.yaml narrowed.yaml --label app=orders')).status, 0);
    assert.match((await run('diff narrowed.yaml narrowed.yaml --namespace shop')).stderr, /was given no labels/);
  });

  test('diff sees that a policy which leaves the root namespace opens the other namespaces', async () => {
    const { status, stdout } = await run('diff mesh-wide.yaml old.yaml --json');
    const { workload, newlyAllowed } = JSON.parse(stdout);
    assert.deepEqual([status, workload.namespace, newlyAllowed[0].new.reason], [1, 'other', 'no-allow-policy']);
    assert.equal((await run('diff mesh-wide.yaml old.yaml --namespace shop')).status, 0);
  });

  test("diff compares Envoy filters with their own workload's policies alone", async () => {
    const istio = textOf([
      authorizationPolicy({}, { name: 'nothing' }),
      authorizationPolicy({ selector: { matchLabels: { app: 'orders' } }, rules: [{}] }),
    ]);
    const folder = scratchFolder({ 'istio.yaml': istio, 'envoy.yaml': textOf([rbacFilter({})]) });
    assert.equal((await meshward(['diff', 'istio.yaml', 'envoy.yaml'], { cwd: folder })).status, 0);
  });

  const REFUSALS = [
    ['explain old.yaml', /either --requests/],
    ['explain old.yaml --peer-ip 10.0.0', /not an IP address/],
    ['explain old.yaml --claims eyJhbGciOi.secret', /^(?!.*secret).*JSON object/s],
    ['test old.yaml', /a policy, not a suite/],
    ['test empty.yaml', /no suite in empty.yaml/],
    ['test good --junit old.yaml', /end the report's in .xml/],
    ['test -', /<stdin>:2:12: .*cannot read orders.yaml/, suite([GOOD_CASE])],
    ['test -', /no policy in "empty.yaml"/, suite([GOOD_CASE], '[empty.yaml]')],
    ['test -', /<stdin>:4:.*did you mean "path"/, suite([GOOD_CASE.replace('path', 'paht')])],
    ['test -', /<stdin>:1:.*did you mean "labels"/, `workload: {label: {a: b}}\n${suite([GOOD_CASE])}`],
    ['control-plane --config -', /--config.*Standard input cannot be watched/],
    ['control-plane --policies -', /--policies.*Standard input cannot be watched/],
    ['diff old.yaml moved.yaml', /several workloads/],
  ];
  for (const [line, words, input] of REFUSALS) {
    test(`${line} is refused with ${words}`, async () => {
      const { status, stderr } = await run(line, input);
      assert.match(stderr, words);
      assert.equal(status, 2);
    });
  }
});
