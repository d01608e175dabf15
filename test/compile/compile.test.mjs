import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { compile, Engine, PolicyError } from 'meshward';
import { readAuthentication } from '#dist/bytecode/program';
import { authorizationPolicy, rbacFilter, resource, textOf } from '../support/policies.mjs';

const ruleFor = (path) => ({ to: [{ operation: { paths: [path] } }] });
const ALLOW = textOf(authorizationPolicy({ rules: [ruleFor('/a*')] }));
const DENY = textOf(authorizationPolicy({ action: 'DENY', rules: [ruleFor('/admin')] }, { name: 'no-admin' }));

test('several texts are one set of policies', () => {
  const engine = Engine.load(compile([ALLOW, DENY]));
  const decided = ['/a', '/admin', '/b'].map((path) => engine.check({ path }));
  assert.deepEqual(
    decided.map(({ allowed, policy }) => [allowed, policy]),
    [
      [true, 'shop/p'],
      [false, 'shop/no-admin'],
      [false, undefined],
    ],
  );
});

for (const [name, input] of Object.entries({
  'another order': [DENY, ALLOW],
  'one text': `# both\n---\n${ALLOW}\n---\n${DENY}\n`,
  'named texts': [
    { file: 'a.json', text: ALLOW },
    { file: 'b.json', text: DENY },
  ],
  'bytes in two encodings': [Buffer.from(ALLOW), new Uint8Array(Buffer.from(`\uFEFF${DENY}`, 'utf16le'))],
  'a byte-order mark left by readFile': [`\uFEFF${ALLOW}`, DENY],
  'an empty text among them': [ALLOW, '', DENY],
})) {
  test(`the same bytes from ${name}`, () => assert.deepEqual(compile(input), compile([ALLOW, DENY])));
}

test('the bytecode keeps the TLS mode and the token rules', () => {
  const text = textOf([
    resource('PeerAuthentication', { mtls: { mode: 'STRICT' } }),
    resource('RequestAuthentication', { jwtRules: [{ issuer: 'https://id.example' }] }),
  ]);
  const { mtls, jwt, trustDomains } = readAuthentication(compile([ALLOW, text], { trustDomain: 'td' }));
  assert.deepEqual([mtls, jwt.providers[0].issuer, trustDomains], ['STRICT', 'https://id.example', ['td']]);
});

test('a workload that no policy selects is warned of, on the process unless a callback is given', async () => {
  const warnings = [];
  const bytecode = compile(ALLOW, { namespace: 'other', onWarning: ({ message }) => warnings.push(message) });
  assert.match(warnings.join(), /EVERY CALL IS ALLOWED/);
  assert.equal(Engine.load(bytecode).check({}).reason, 'no-allow-policy');

  compile(ALLOW, { namespace: 'elsewhere' });
  const [warning] = await once(process, 'warning');
  assert.equal(warning.name, 'MeshwardWarning');
  assert.match(warning.message, /elsewhere.*EVERY CALL IS ALLOWED/);
});

test('a problem names its text', () => {
  const text = ALLOW.replace('paths', 'pahts');
  for (const [input, file] of [
    [text, '<policy>'],
    [[DENY, text], '<policy 2>'],
    [{ file: 'a.json', text }, 'a.json'],
  ]) {
    assert.throws(
      () => compile(input),
      (error) => error instanceof PolicyError && error.diagnostics[0].position.file === file,
    );
  }
});

for (const [input, options, code, message] of [
  [[], {}, 'ERR_POLICY_INVALID', /no policy file/],
  ['policies/orders.yaml', {}, 'ERR_POLICY_INVALID', /found a file's name/],
  [undefined, {}, 'ERR_OPTION_INVALID', /expected a string/],
  [[ALLOW, null], {}, 'ERR_OPTION_INVALID', /<policy 2>: expected a string/],
  [JSON.parse(ALLOW), {}, 'ERR_OPTION_INVALID', /JSON.stringify/],
  [ALLOW, null, 'ERR_OPTION_INVALID', /expected a map/],
  [ALLOW, { label: { app: 'a' } }, 'ERR_OPTION_INVALID', /did you mean "labels"/],
  [ALLOW, { onwarning() {} }, 'ERR_OPTION_INVALID', /did you mean "onWarning"/],
  [ALLOW, { onWarning: true }, 'ERR_OPTION_INVALID', /expected a function/],
  [ALLOW, { frontEnd() {} }, 'ERR_OPTION_INVALID', /a method "lower"/],
  [Array(65).fill(Buffer.alloc(1 << 20, ' ')), {}, 'ERR_LIMIT_EXCEEDED', /<policy 65>.*64 MB/],
]) {
  test(`refused: ${message.source}`, () => assert.throws(() => compile(input, options), { code, message }));
}

const MANY = Array.from({ length: 10_000 }, (_, at) => `/call/${at}`);
const envoyPolicy = (exact) => ({ permissions: [{ url_path: { path: { exact } } }], principals: [{ any: true }] });

for (const [name, documents, last] of [
  ['one document', () => authorizationPolicy({ rules: MANY.map(ruleFor) }), ['shop/p', 9999]],
  [
    'a document each',
    () => MANY.map((path, at) => authorizationPolicy({ rules: [ruleFor(path)] }, { name: `p${at}` })),
    ['shop/p9999', 0],
  ],
  [
    'an Envoy filter',
    () => rbacFilter({ rules: { policies: Object.fromEntries(MANY.map((path) => [path, envoyPolicy(path)])) } }),
    ['/call/9999', 0],
  ],
]) {
  test(`10,000 rules in ${name}`, () => {
    const engine = Engine.load(compile(textOf(documents())));
    assert.deepEqual(
      MANY.filter((path) => !engine.check({ path }).allowed),
      [],
    );
    assert.equal(engine.check({ path: '/call/10000' }).allowed, false);
    const { policy, rule } = engine.check({ path: '/call/9999' });
    assert.deepEqual([policy, rule], last);
  });
}
