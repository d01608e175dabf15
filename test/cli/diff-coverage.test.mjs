import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { meshward } from '../support/cli.mjs';
import { envoyFilter, resource, textOf } from '../support/policies.mjs';
import { scratchFolder } from '../support/scratch.mjs';

const app = (name, more) => ({ selector: { matchLabels: { app: name, ...more } } });
const methods = (...list) => ({ rules: [{ to: [{ operation: { methods: list } }] }] });
const policy = (name, spec, metadata) => resource('AuthorizationPolicy', spec, { name, ...metadata });
const peer = (name, mode, metadata) =>
  resource('PeerAuthentication', { ...app('b'), mtls: { mode } }, { name, ...metadata });
const other = (apiVersion, kind, rest) => ({ apiVersion, kind, metadata: { name: 'x', namespace: 'lab' }, ...rest });
const revision = (name) => ({ labels: { 'istio.io/rev': name } });
const created = (year) => ({ creationTimestamp: `${year}-01-01T00:00:00Z` });
/** A policy that goes from GET to GET and DELETE. */
const widened = (spec, metadata) =>
  [methods('GET'), methods('GET', 'DELETE')].map((rules) => policy('x', { ...spec, ...rules }, metadata));
const edited = (make) => [make('1'), make('2')];

const A = policy('a', { ...app('a'), ...methods('GET') });
const B = policy('b', { ...app('b'), ...methods('DELETE') });
const FOR_A = '-n shop -l app=a';
const X = 'AuthorizationPolicy shop/x';

async function diff(before, after, flags, beside = [A]) {
  const cwd = scratchFolder({
    'old.yaml': textOf([beside, before].flat()),
    'new.yaml': textOf([beside, after].flat()),
  });
  const run = (...more) =>
    meshward(['diff', 'old.yaml', 'new.yaml', ...flags.split(' ').filter(Boolean), ...more], { cwd });
  const text = await run();
  return { ...text, json: async () => JSON.parse((await run('--json')).stdout) };
}

const NOT_COMPARED = {
  "another workload's policy": [...widened(app('b')), FOR_A, X],
  'a selector, with only a namespace given': [...widened(app('b')), '-n shop', X],
  'a policy that is added': [[], B, FOR_A, 'AuthorizationPolicy shop/b'],
  'a policy that is removed': [B, [], FOR_A, 'AuthorizationPolicy shop/b'],
  'a policy without a namespace': [...widened(app('b'), { namespace: undefined }), FOR_A, X],
  'another namespace': [...widened({}, { namespace: 'lab' }), FOR_A, 'AuthorizationPolicy lab/x'],
  'a selector in the root namespace': [
    ...widened(app('b'), { namespace: 'istio-system' }),
    FOR_A,
    'AuthorizationPolicy istio-system/x',
  ],
  targetRefs: [...widened({ targetRefs: [{ kind: 'Service', group: '', name: 'orders' }] }), '', X],
  'another revision': [...widened(app('a'), revision('canary')), `${FOR_A} --revision stable`, X],
  'a move between revisions': [
    ...edited((name) => policy('x', { ...app('a'), ...methods('PUT') }, revision(name))),
    FOR_A,
    X,
  ],
  'a DENY that becomes a dry run': [
    ...['false', 'true'].map((value) =>
      policy('x', { ...app('b'), action: 'DENY', rules: [{}] }, { annotations: { 'istio.io/dry-run': value } }),
    ),
    FOR_A,
    X,
  ],
  "a DENY that only another workload's ALLOW needs": [
    [B, policy('x', { action: 'DENY', ...methods('DELETE') })],
    B,
    FOR_A,
    X,
  ],
  'an ALLOW of everything, where only other workloads have an ALLOW': [[], policy('x', { rules: [{}] }), '-n shop', X],
  'an mTLS mode': [peer('x', 'STRICT'), peer('x', 'DISABLE'), FOR_A, 'PeerAuthentication shop/x'],
  'the age of rival PeerAuthentications': [
    ...[2020, 2024].map((year) => [peer('x', 'STRICT', created(year)), peer('y', 'DISABLE', created(2022))]),
    FOR_A,
    'PeerAuthentication shop/x',
  ],
  'an issuer': [
    ...edited((issuer) => resource('RequestAuthentication', { ...app('b'), jwtRules: [{ issuer }] })),
    FOR_A,
    'RequestAuthentication shop/p',
  ],
  'an EnvoyFilter': [
    ...edited((name) =>
      other('networking.istio.io/v1alpha3', 'EnvoyFilter', {
        spec: { configPatches: [{ patch: { value: { name } } }] },
      }),
    ),
    '',
    'EnvoyFilter lab/x',
  ],
  'a WasmPlugin in a List': [
    ...edited((url) => ({
      apiVersion: 'v1',
      kind: 'List',
      items: [other('extensions.istio.io/v1alpha1', 'WasmPlugin', { spec: { url } })],
    })),
    '',
    'WasmPlugin lab/x',
  ],
  "the mesh's config": [
    ...edited((name) => other('v1', 'ConfigMap', { data: { mesh: `trustDomain: a${name}` } })),
    '',
    'ConfigMap lab/x',
  ],
  "an ext_authz filter's failure mode": [
    ...[false, true].map((allow) => envoyFilter('http.ext_authz.v3.ExtAuthz', { failure_mode_allow: allow })),
    '',
    'an ext_authz filter',
    [],
  ],
};

const COMPARED = {
  'resources in another order': [
    [B, peer('x', 'STRICT')],
    [peer('x', 'STRICT'), B],
  ],
  'labels in another order': [
    policy('x', { selector: { matchLabels: { a: '1', b: '2' } } }),
    policy('x', { selector: { matchLabels: { b: '2', a: '1' } } }),
  ],
  'what an API server adds': [
    [B, peer('x', 'STRICT')],
    [{ ...B, status: {} }, peer('x', 'STRICT', { ...created(2020), uid: 'u' })],
  ],
  'an AUDIT policy': widened({ ...app('b'), action: 'AUDIT' }),
  'an object that bears on no verdict': edited((a) => other('v1', 'ConfigMap', { data: { a } })),
  "a rewrite of the workload's own policy": [B, [B, policy('x', { ...app('a'), ...methods('GET') })]],
  'a rewrite of a policy that others share': [
    [B, policy('x', methods('PUT', 'HEAD'))],
    [B, policy('x', methods('HEAD')), policy('y', methods('PUT'))],
  ],
};

describe('what diff did not compare', { concurrency: 2 }, () => {
  for (const [name, [before, after, flags, expected, beside]] of Object.entries(NOT_COMPARED)) {
    test(`it names ${name}`, async () => {
      const { status, stdout, json } = await diff(before, after, flags, beside);
      assert.doesNotMatch(stdout, /no verdict changes|exhaustive/i);
      assert.match(stdout, new RegExp(`^not compared: ${expected} \\((old|new).yaml:\\d+\\): `, 'm'));
      const { equivalent, exhaustive, gaps, notCompared } = await json();
      assert.deepEqual([status, equivalent, exhaustive, gaps], [1, false, false, ['not-compared']]);
      assert.equal(notCompared[0].resource, expected);
    });
  }

  for (const [name, [before, after]] of Object.entries(COMPARED)) {
    test(`it finds no change in ${name}`, async () => {
      const { status, stdout } = await diff(before, after, FOR_A);
      assert.match(stdout, /^No verdict changes/);
      assert.equal(status, 0);
    });
  }

  test('the flags that it names compare the change', async () => {
    const sides = widened(app('b'), revision('canary'));
    const [, flags] = /it is for (.*)/.exec((await diff(...sides, FOR_A)).stdout);
    const { exhaustive, newlyAllowed } = await (await diff(...sides, flags)).json();
    assert.deepEqual([exhaustive, newlyAllowed[0].request.method], [true, 'DELETE']);
  });
});

test("--revision, or a suite's revision, leaves out the resources of another", async () => {
  const suite = (workload) => ({
    workload,
    policies: ['p.yaml'],
    cases: [{ request: { method: 'PUT' }, expect: 'deny' }],
  });
  const cwd = scratchFolder({
    'p.yaml': textOf([A, policy('x', { ...app('a'), rules: [{}] }, revision('canary'))]),
    'plain.json': textOf(suite({})),
    'stable.json': textOf(suite({ revision: 'stable' })),
  });
  const lines = ['plain.json --revision stable', 'plain.json --revision canary', 'stable.json --revision canary'];
  const runs = await Promise.all(lines.map((line) => meshward(['test', ...line.split(' ')], { cwd })));
  assert.deepEqual(
    runs.map(({ status }) => status),
    [0, 1, 0],
  );
  assert.equal((await meshward(['lint', 'p.yaml', '--revision', 'stable'], { cwd })).status, 0);
});
