// A policy language of the user's own.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { compile, Engine, PolicyError } from 'meshward';
import { readAuthentication } from '#dist/bytecode/program';
import { authorizationPolicy, rbacFilter, resource, textOf } from '../support/policies.mjs';

const ALWAYS = { kind: 'and', conditions: [] };
const PATH = { kind: 'path' };
const string = (attribute, kind, text, rest) => ({ kind: 'string', attribute, match: { kind, text, ...rest } });
const stage = (action, condition, rest) => ({ action, rules: [{ policy: 'own', condition }], ...rest });
const allowing = (condition) => ({ stages: [stage('ALLOW', condition)] });
const compiled = (result, options) => compile('', { ...options, frontEnd: { lower: () => result } });
const paths = (...texts) => texts.map((path) => ({ path }));

test('a front end gets the texts and options, and its rules decide', () => {
  const warnings = [];
  const frontEnd = {
    lower([{ file, text }], { options, warn }) {
      warn({ message: `${file} for ${options.namespace}` });
      const rules = text
        .split('\n')
        .map((line, index) => ({ policy: file, index, condition: string(PATH, 'exact', line) }));
      return { stages: [{ action: 'ALLOW', rules }] };
    },
  };
  const options = { namespace: 'shop', pathNormalization: 'MERGE_SLASHES', onWarning: (each) => warnings.push(each) };
  const engine = Engine.load(compile({ file: 'acl', text: '/a\n/b' }, { ...options, frontEnd }));
  const { allowed, policy, rule } = engine.check({ path: '//b' });
  assert.deepEqual([allowed, policy, rule], [true, 'acl', 1]);
  assert.equal(engine.check({ path: '/c' }).allowed, false);
  assert.deepEqual(warnings, [{ message: 'acl for shop' }]);
});

const ROLES = { kind: 'claim', path: ['org', 'roles'] };
const roles = (...values) => values.map((value) => ({ claims: { org: { roles: value } } }));
const [A, Z] = [string(PATH, 'prefix', '/a'), string(PATH, 'suffix', 'z')];

for (const [condition, hits, misses] of [
  [{ kind: 'and', conditions: [A, Z] }, paths('/az'), paths('/a', '/z')],
  [{ kind: 'or', conditions: [A, Z] }, paths('/a', '/z'), paths('/b')],
  [{ kind: 'not', condition: A }, [{}, ...paths('/b')], paths('/a')],
  [string(PATH, 'regex', '/v[0-9]+'), paths('/v12'), paths('/v1/')],
  [string(PATH, 'template', '/a/*/b'), paths('/a/x/b'), paths('/a/x/y/b')],
  [string({ kind: 'principal' }, 'exact', 'spiffe://a/b'), [{ peer: { principal: 'spiffe://a/b' } }], [{}]],
  [string({ kind: 'sni' }, 'contains', 'B', { ignoreCase: true }), [{ sni: 'abc' }], [{ sni: 'ac' }]],
  [string({ kind: 'header', name: 'X-A' }, 'exact', 'a'), [{ headers: { 'x-a': 'a' } }], [{ headers: { 'x-a': 'A' } }]],
  [string({ kind: 'header', name: ':method' }, 'exact', 'GET'), [{ method: 'GET' }], [{ method: 'PUT' }]],
  [string(ROLES, 'exact', 'a'), roles('a', ['b', 'a']), roles('b', [['a']])],
  [{ kind: 'present', attribute: ROLES }, roles('', ['b']), roles(1, [], undefined)],
  [{ kind: 'present', attribute: { kind: 'custom', name: 'pod' } }, [{ attributes: { pod: '' } }], [{}]],
  [{ kind: 'ip', attribute: 'remoteIp', range: '10.0.0.0/8' }, [{ remoteIp: '10.1.1.1' }], [{ remoteIp: '11.0.0.0' }]],
  [{ kind: 'port', start: 80, end: 82 }, [{ local: { port: 81 } }], [{ local: { port: 82 } }]],
]) {
  test(JSON.stringify(condition), () => {
    const engine = Engine.load(compiled(allowing(condition)));
    assert.deepEqual(
      [...hits, ...misses].filter((request) => engine.check(request).allowed),
      hits,
    );
  });
}

test('audit, dry-run and custom stages', () => {
  const stages = [stage('AUDIT', A), stage('DENY', A, { dryRun: true }), stage('CUSTOM', Z, { provider: 'ask' })];
  const engine = Engine.load(compiled({ stages }), { providers: { ask: () => false } });
  const { allowed, audit, dryRun } = engine.check({ path: '/a' });
  assert.deepEqual([allowed, audit.policy, dryRun[0].allowed], [true, 'own', false]);
  assert.equal(engine.check({ path: '/z' }).reason, 'provider-refused');
});

test('Istio resources and Envoy filters apply beside its rules, and run first', () => {
  const beside = (input) => compiled({ ...allowing(A), policies: [{ file: 'mesh.yaml', text: textOf(input) }] });
  const bytecode = beside([
    resource('PeerAuthentication', { mtls: { mode: 'STRICT' } }),
    authorizationPolicy({ action: 'DENY', rules: [{ to: [{ operation: { paths: ['*z'] } }] }] }),
  ]);
  assert.equal(readAuthentication(bytecode).mtls, 'STRICT');
  assert.deepEqual(
    paths('/a', '/z', '/b').map((request) => Engine.load(bytecode).check(request).reason),
    ['allow-rule-matched', 'deny-rule-matched', 'no-allow-rule-matched'],
  );
  assert.equal(Engine.load(beside(rbacFilter({}))).check({ path: '/b' }).allowed, false);
});

test('no stages allow everything, which is warned of', () => {
  const warnings = [];
  compiled({ stages: [] }, { onWarning: ({ message }) => warnings.push(message) });
  assert.match(warnings.join(), /EVERY CALL IS ALLOWED/);
});

test('what it throws reaches the caller', () => {
  const error = new PolicyError([{ message: 'no' }]);
  const lower = () => assert.fail(error);
  assert.throws(
    () => compile('', { frontEnd: { lower } }),
    (thrown) => thrown === error,
  );
});

for (const [result, message] of [
  [undefined, /frontEnd: expected a map/],
  [Promise.resolve(allowing(ALWAYS)), /found \[object Promise\]/],
  [{}, /"stages" is required/],
  [{ stages: [stage('deny', ALWAYS)] }, /did you mean "DENY"/],
  [{ stages: [stage('DENY', ALWAYS, { dryrun: false })] }, /did you mean "dryRun"/],
  [{ stages: [stage('CUSTOM', ALWAYS)] }, /"provider" is required/],
  [{ stages: [stage('ALLOW', ALWAYS, { provider: 'a' })] }, /only a CUSTOM stage/],
  [{ stages: [stage('AUDIT', ALWAYS, { dryRun: true })] }, /can be a dry run/],
  [allowing(undefined), /rules\[0\]: the field "condition" is required/],
  [allowing({ kind: 'and' }), /"conditions" is required/],
  [allowing({ kind: 'and', conditions: [undefined] }), /conditions\[0\]: expected a map/],
  [allowing(string(PATH, 'prefix', '')), /must not be empty/],
  [allowing(string(PATH, 'regex', '(?=a)')), /not a valid regex/],
  [allowing(string(PATH, 'regex', 'a', { ignoreCase: true })), /unknown field "ignoreCase"/],
  [allowing(string({ kind: 'header', name: ':metod' }, 'exact', 'a')), /did you mean ":method"/],
  [allowing(string({ kind: 'claim', path: [] }, 'exact', 'a')), /from 1 to 100 keys/],
  [allowing({ kind: 'ip', attribute: 'peerIp', range: '10.0.0.0/33' }), /not an IP address/],
  [allowing({ kind: 'port', start: 80, end: 80 }), /from 81 to 65536/],
]) {
  test(`refused: ${message.source}`, () =>
    assert.throws(() => compiled(result), { code: 'ERR_POLICY_INVALID', message }));
}

test('a cycle and too many rules are past the limits', () => {
  const cycle = { kind: 'not' };
  cycle.condition = cycle;
  const rules = Array(100_001).fill(null);
  for (const result of [allowing(cycle), { stages: [{ action: 'ALLOW', rules }] }]) {
    assert.throws(() => compiled(result), { code: 'ERR_LIMIT_EXCEEDED' });
  }
});
