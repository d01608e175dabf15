// Four times the rules and four times the requests must cost about four times the work, and not sixteen.
import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import fc from 'fast-check';
import { meshward } from '../support/cli.mjs';
import { authorizationPolicy, textOf } from '../support/policies.mjs';
import { scratchFolder } from '../support/scratch.mjs';
import { draw } from './random.mjs';

const SMALL = 300;
const GROWTH = 4;
/** Leaves room for sorting, and for longer numbers in the names. */
const MAX_WORK_GROWTH = 5.5;

/** Where each field stands in a rule, its value in rule `n`, and a request that has that value. */
const FIELDS = {
  paths: ['to', (n) => `/orders/${n}`, (n) => ({ path: `/orders/${n}` })],
  prefixes: ['to', (n) => `/files/${n}/*`, (n) => ({ path: `/files/${n}/a` }), 'paths'],
  templates: ['to', (n) => `/team${n}/{*}`, (n) => ({ path: `/team${n}/a` }), 'paths'],
  hosts: ['to', (n) => `*.h${n}.example`, (n) => ({ host: `a.h${n}.example` })],
  principals: [
    'from',
    (n) => `cluster.local/ns/a/sa/s${n}`,
    (n) => ({ peer: { principal: `spiffe://cluster.local/ns/a/sa/s${n}` } }),
  ],
  namespaces: ['from', (n) => `n${n}`, (n) => ({ peer: { principal: `spiffe://cluster.local/ns/n${n}/sa/s` } })],
  remoteIpBlocks: ['from', (n) => `10.${n >> 8}.${n & 255}.0/24`, (n) => ({ remoteIp: `10.${n >> 8}.${n & 255}.1` })],
};

/** Ways to spread many values over policies. `rule` makes a rule of lists of values, one for each alternative. */
const LAYOUTS = {
  rules: (values, rule) => [values.map((value) => rule([value]))],
  policies: (values, rule) => values.map((value) => [rule([value])]),
  alternatives: (values, rule) => [[rule(...values.map((value) => [value]))]],
  values: (values, rule) => [[rule(values)]],
};

const COMMANDS = {
  test: 'test suite.json --junit report.xml',
  'test --json': 'test suite.json --json',
  'test, in many suites': 'test suites.yaml',
  explain: 'explain policy.yaml --requests requests.jsonl',
  check: 'check policy.yaml --requests requests.jsonl',
  lint: 'lint policy.yaml',
};

const inputs = fc.record({
  field: fc.constantFrom(...Object.keys(FIELDS)),
  layout: fc.constantFrom(...Object.keys(LAYOUTS)),
  action: fc.constantFrom('ALLOW', 'ALLOW', 'ALLOW', 'DENY'),
  /** How often each value is there. Repeats give lint its findings. */
  copies: fc.constantFrom(1, 1, 2, 'all'),
  miss: fc.constantFrom('value', 'method', 'nothing'),
});

function filesOf({ field, layout, action, copies, miss }, size) {
  const [side, valueIn, requestFor, name = field] = FIELDS[field];
  const rule = (...lists) => ({
    [side]: lists.map((list) => ({ [side === 'to' ? 'operation' : 'source']: { [name]: list } })),
    when: [{ key: 'request.headers[x-method]', values: ['read'] }],
  });
  const values = Array.from({ length: size }, (_, n) => valueIn(copies === 'all' ? 0 : Math.floor(n / copies)));
  const policies = LAYOUTS[layout](values, rule).map((rules, n) =>
    authorizationPolicy({ action, rules }, { name: `p${n}` }),
  );
  const requests = Array.from({ length: size / 4 }, (_, n) => ({
    path: '/',
    headers: { 'x-method': miss === 'method' ? 'write' : 'read' },
    ...requestFor(miss === 'value' ? size + n : n),
  }));
  // Every case fails.
  const expect = (action === 'ALLOW') === (miss === 'nothing') ? 'deny' : 'allow';
  const cases = requests.map((request) => ({ request, expect }));
  const suiteOf = (some, n = 0) => ({
    workload: { labels: { copy: `c${n % 2}` } },
    policies: ['policy.yaml'],
    cases: some,
  });
  return {
    'policy.yaml': textOf(policies),
    'requests.jsonl': requests.map((request) => JSON.stringify(request)).join('\n'),
    'suite.json': textOf(suiteOf(cases)),
    'suites.yaml': textOf(cases.map((one, n) => suiteOf([one], n))),
  };
}

/** How many blocks of JavaScript ran, by V8's own count, which does not depend on the machine's load. */
async function workOf(line, files) {
  const [cwd, coverage] = [scratchFolder(files), scratchFolder()];
  const env = { ...process.env, NODE_V8_COVERAGE: coverage };
  const { status, stderr } = await meshward(line.split(' '), { cwd, env });
  assert.ok(line.startsWith('test') ? status === 1 : status === 0 || status === 1, stderr);
  return readdirSync(coverage)
    .flatMap((name) => JSON.parse(readFileSync(join(coverage, name), 'utf8')).result)
    .filter(({ url }) => url.startsWith('file:'))
    .flatMap(({ functions }) => functions.flatMap(({ ranges }) => ranges))
    .reduce((sum, { count }) => sum + count, 0);
}

describe('the work of a tool grows with its input, and no faster', { concurrency: 2 }, () => {
  for (const [salt, [name, line]] of Object.entries(COMMANDS).entries()) {
    for (const input of draw(inputs, name === 'test' ? 3 : 1, salt)) {
      test(`${name}: ${JSON.stringify(input)}`, async (t) => {
        const small = await workOf(line, filesOf(input, SMALL));
        const growth = (await workOf(line, filesOf(input, SMALL * GROWTH))) / small;
        t.diagnostic(`${growth.toFixed(1)} times the work`);
        assert.ok(growth < MAX_WORK_GROWTH, `${GROWTH} times the input took ${growth.toFixed(1)} times the work`);
      });
    }
  }
});
