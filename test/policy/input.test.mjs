// Files as people save them give the clean file's rules, or a message that names the cause.
import assert from 'node:assert/strict';
import { symlinkSync } from 'node:fs';
import { join, relative } from 'node:path';
import { test } from 'node:test';
import { load } from 'js-yaml';
import { listPolicyFiles, readPolicyFiles } from '#dist/policy/files';
import { decodeStream, decodeText } from '#dist/policy/text';
import { authorizationPolicy, lower, rbacFilter, refusalOf } from '../support/policies.mjs';
import { scratchFolder } from '../support/scratch.mjs';

const CLEAN = `apiVersion: security.istio.io/v1
kind: AuthorizationPolicy
metadata:
  name: p
  namespace: shop
spec:
  rules:
  - when:
    - key: request.auth.claims[team]
      values: ["café/🛒"]
`;
const DATA = load(CLEAN);
const SERVICE = 'apiVersion: v1\nkind: Service\nmetadata: {name: s}\nspec: {ports: [{port: 80}]}\n';
const FROM_SERVER = {
  ...DATA,
  metadata: {
    ...DATA.metadata,
    uid: '1',
    generation: 2,
    resourceVersion: '3',
    creationTimestamp: '2024-01-31T12:00:00Z',
    managedFields: [{ fieldsV1: { 'f:spec': { '.': {} } } }],
    annotations: { 'kubectl.kubernetes.io/last-applied-configuration': '{"spec":{}}\n' },
  },
  status: { conditions: [{ type: 'Ready' }] },
};

const utf16 = (text) => Buffer.from(text, 'utf16le');
const utf32 = (text) => Buffer.from(Uint32Array.from(text, (character) => character.codePointAt(0)).buffer);
const rulesOf = (bytes) =>
  JSON.stringify(lower(decodeText(Buffer.from(bytes), 'policy.yaml')).ruleSet, (key, value) =>
    key === 'position' ? undefined : value,
  );

const ENCODINGS = {
  'a byte-order mark': Buffer.from(`\uFEFF${CLEAN}`),
  'UTF-16LE': utf16(`\uFEFF${CLEAN}`),
  'UTF-16BE': utf16(`\uFEFF${CLEAN}`).swap16(),
  'UTF-16 without a mark': utf16(CLEAN),
  'UTF-32LE': utf32(`\uFEFF${CLEAN}`),
  'UTF-32BE': utf32(CLEAN).swap32(),
};

for (const [name, bytes] of Object.entries({
  ...ENCODINGS,
  CRLF: CLEAN.replaceAll('\n', '\r\n'),
  CR: CLEAN.replaceAll('\n', '\r'),
  'no last line end': CLEAN.trimEnd(),
  'a legacy code page in a comment': Buffer.concat([
    Buffer.from('# caf\xe9 \x93x\x94\n', 'latin1'),
    Buffer.from(CLEAN),
  ]),
  'files joined with their marks': `\uFEFF${SERVICE}---\n\uFEFF${CLEAN}`,
  'a directive and an end mark': `%YAML 1.1\n---\n${CLEAN}...\n`,
  'Helm output': `---\n# Source: a.yaml\n---\n\n---\n${SERVICE}--- # Source: b.yaml\n${CLEAN}---\n`,
  'tags in an unrelated kind': `${SERVICE}data: !Ref x\n---\n${CLEAN}`,
  'a kubectl list': JSON.stringify({
    apiVersion: 'v1',
    kind: 'List',
    metadata: { resourceVersion: '' },
    items: [FROM_SERVER],
  }),
  'JSON indented with tabs': JSON.stringify(DATA, null, '\t'),
  'JSON with escapes': JSON.stringify(DATA)
    .replace(/[\u0080-\uffff]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`)
    .replaceAll('/', '\\/'),
  'JSON objects one after another': `${JSON.stringify(load(SERVICE), null, 2)}\n${JSON.stringify(DATA, null, 2)}\n`,
  'anchors and a merge': CLEAN.replace(
    'metadata:',
    'status: &m {name: x, namespace: shop}\nmetadata:\n  <<: *m',
  ).replace('  namespace: shop\n', ''),
})) {
  test(`the clean file's rules: ${name}`, () => assert.equal(rulesOf(bytes), rulesOf(CLEAN)));
}

test('a stream decodes alike, wherever its chunks end', async () => {
  for (const [name, bytes] of Object.entries(ENCODINGS)) {
    let text = '';
    for await (const chunk of decodeStream(Array.from(bytes, (byte) => Uint8Array.of(byte)))) text += chunk;
    assert.equal(text, CLEAN, name);
  }
});

const withValues = (values) => CLEAN.replace('["café/🛒"]', values);

for (const [bytes, expected] of [
  ['', /policy.yaml is empty/],
  ['# nothing\n---\n', /policy.yaml is empty/],
  ['hello', /expected a Kubernetes resource/],
  [Buffer.from('PK\x03\x04\0\0', 'latin1'), /binary data/],
  [Buffer.from(withValues('[caf\xe9]'), 'latin1'), /:10:16: .*not UTF-8/],
  [CLEAN + CLEAN, /:11:1: .*is a "---" missing/],
  [`${CLEAN}      values: [x]\n`, /:11:7: .*"values" appears twice/],
  [CLEAN.replace('  name', '\tname'), /:4:\d+: not valid YAML/],
  [CLEAN.slice(0, -4), /not valid YAML/],
  [`\`\`\`yaml\n${CLEAN}\`\`\`\n`, /:1:1: .*this line is a Markdown fence/],
  [CLEAN.replace(': ', ':\u00a0'), /:2:\d+: .*a line just above holds a space that is not the ASCII one/],
  [JSON.stringify(DATA, null, 2).replace('\n', '\n// note\n'), /is a comment, which must start with "#"/],
  [withValues('[ // note\n        "a"]'), /values\[0\]: here is a comment/],
  [withValues('[/* note */ "a"]'), /:10:16: .*here is a comment/],
  [`// note\n${JSON.stringify(DATA, null, 2)}`, /a line just above is a comment/],
  [withValues('[*]'), /put a value that starts with "\*" in quotes/],
  [withValues('[*.example]'), /put a value that starts with "\*" in quotes/],
  [withValues('[no]'), /found a boolean; put it in quotes/],
  [withValues('[!admin ]'), /starts with "!" in quotes/],
  [withValues('{{ .Values.teams }}'), /helm template/],
]) {
  test(`refused: ${expected.source}`, () => {
    assert.throws(() => rulesOf(bytes), { code: 'ERR_POLICY_INVALID', message: expected });
  });
}

test('a value with a pasted quote or space at its edge is warned of', () => {
  for (const values of ['[“a”]', '["a "]', '[\u200ba]', '[a\u00a0]']) {
    assert.match(lower(withValues(values)).warnings[0].message, /starts or ends with/, values);
  }
  assert.deepEqual(lower(withValues('[l’a b]')).warnings, []);
});

test('a value with decomposed accents is warned of', () => {
  assert.match(lower(CLEAN.normalize('NFD')).warnings[0].message, /not in Unicode form NFC/);
});

test('a folder gives its policy files once each, in name order', () => {
  const folder = scratchFolder({ 'b.YAML': '', 'a/c.json': '', 'README.md': '', '.b.yaml': '', '..data/d.yml': '' });
  symlinkSync('..data/d.yml', join(folder, 'd.yml'));
  symlinkSync('..', join(folder, 'a/loop'));
  const files = listPolicyFiles([folder, join(folder, 'b.YAML')]).map((file) => relative(folder, file));
  assert.deepEqual(files, [join('a', 'c.json'), 'b.YAML', 'd.yml']);
});

test('a missing file, or a link to one, is an error', () => {
  const folder = scratchFolder();
  const error = { code: 'ERR_SOURCE_UNAVAILABLE', message: /cannot read .*a\.yaml: no such file/ };
  assert.throws(() => readPolicyFiles([join(folder, 'a.yaml')]), error);
  symlinkSync('gone', join(folder, 'a.yaml'));
  assert.throws(() => readPolicyFiles([folder]), error);
});

const doubling = (levels) =>
  Array.from({ length: levels }, (_, at) => `k${at + 1}: &k${at + 1} [*k${at}, *k${at}]`).join('\n');
const nested = (depth) => `${SERVICE}data: ${'['.repeat(depth - 1)}${']'.repeat(depth - 1)}\n`;
const withRules = (count) => authorizationPolicy({ rules: Array(count).fill({}) });

for (const [name, input, expected] of [
  ['rules', () => withRules(100_001), /100,000 rules/],
  ['filters', () => Array(1001).fill(rbacFilter({})), /1,000 filters/],
  ['text', () => ' '.repeat(64 * 1024 * 1024 + 1), /64 MB/],
  ['nesting', () => nested(101), /100 levels/],
  ['nesting that would overflow the stack', () => nested(100_000), /100 levels/],
  ['alias growth', () => `${SERVICE}k0: &k0 [x]\n${doubling(60)}`, /aliases add over/],
  ['the entries of one document', () => `[${'1,'.repeat(5_000_001)}]`, /5,000,000 keys/],
]) {
  test(`past the limit on ${name}`, () => {
    const { code, message } = refusalOf(input());
    assert.equal(code, 'ERR_LIMIT_EXCEEDED');
    assert.match(message, expected);
  });
}

test('at the limits on rules and nesting', () => {
  assert.equal(lower(withRules(100_000)).ruleSet.stages[0].rules.length, 100_000);
  assert.equal(lower(`${nested(100)}---\n${CLEAN}`).selected.length, 1);
});

test('a test suite among the policies is named as one', () => {
  assert.match(refusalOf({ name: 'orders', cases: [] }).message, /this is a test suite, not a policy/);
});
