import assert from 'node:assert/strict';
import { test } from 'node:test';
import { lint } from '#dist/analysis/lint/lint';
import { authorizationPolicy, rbacFilter, resource, textOf } from '../support/policies.mjs';

const FRONT = 'cluster.local/ns/web/sa/front';

let count = 0;
const policy = (action, rules, spec, metadata) =>
  authorizationPolicy({ action, rules, ...spec }, { name: `p${count++}`, ...metadata });
const allow = (...rules) => policy('ALLOW', rules);
const deny = (...rules) => policy('DENY', rules);
const from = (source) => ({ from: [{ source }] });
const to = (operation) => ({ to: [{ operation }] });
const when = (key, ...values) => ({ when: [{ key, values }] });
const app = (name) => ({ selector: { matchLabels: { app: name } } });
const mtls = (mode, spec, metadata) => resource('PeerAuthentication', { mtls: { mode }, ...spec }, metadata);
const tokens = (spec) => resource('RequestAuthentication', { jwtRules: [{ issuer: 'https://id.example' }], ...spec });
const ROOT = { namespace: 'istio-system' };

function run(input, options = {}, timeLimitSeconds = 600) {
  const warnings = [];
  const warn = ({ message }) => warnings.push(message);
  return { ...lint([{ file: 'policy.yaml', text: textOf(input) }], options, { warn, timeLimitSeconds }), warnings };
}

const checksOf = (input, options) => run(input, options).findings.map(({ check }) => check);

/** For each check: a name, the resources, what the message and fix must say, and the options. */
const FINDINGS = {
  'stray-dash': [
    [
      'from, then to',
      [allow(from({ principals: [FRONT] }), to({ paths: ['/refund'] }))],
      /remove the dash before "to"/,
    ],
    ['to, then from', [allow(to({ paths: ['/refund'] }), from({ principals: [FRONT] }))], /before "from"/],
    ['to, then when', [allow(to({ paths: ['/refund'] }), when('request.headers[x-a]', 'b'))], /before "when"/],
  ],
  'literal-star': [
    ['inside a path', [allow(to({ paths: ['/v1/*/items'] }))], /"\/v1\/\{\*\}\/items"/],
    ['a double star', [allow(to({ paths: ['/v1/**'] }))], /"\/v1\/\{\*\*\}"/],
    ['at both ends', [allow(when('request.headers[user-agent]', '*bot*'))], /keep one/],
    ['inside a principal', [allow(from({ principals: ['cluster.local/ns/*/sa/front'] }))], /serviceAccounts/],
    ['in a principal that starts with one', [allow(from({ principals: ['*/ns/web/sa/*'] }))], /namespaces/],
    ['as a subject', [tokens(), allow(from({ requestPrincipals: ['*/*'] }))], /one wildcard/],
  ],
  'never-matches': [
    ['no leading slash', [allow(to({ paths: ['admin', '/ok'] }))], /write "\/admin"/],
    ['a query', [allow(to({ paths: ['/a?b=1'] }))], /without its query/],
    ['a dot segment', [allow(to({ paths: ['/a/../b'] }))], /write "\/b"/],
    ['merged slashes', [allow(to({ paths: ['/a//b'] }))], /write "\/a\/b"/, { pathNormalization: 'MERGE_SLASHES' }],
    ['a letter that is escaped', [allow(to({ paths: ['/café'] }))], /write "\/caf%C3%A9"/],
    ['a method in lower case', [allow(to({ methods: ['get'] }))], /upper case/],
    ['a bare account', [allow(from({ principals: ['front'] }))], /ns\/NAMESPACE/],
    ['a URL for a host', [allow(to({ hosts: ['https://a.example:*'] }))], /no scheme/],
    ['excluded by a wildcard', [allow(to({ paths: ['/a/b'], notPaths: ['/a/*'] }))], /cannot all hold/],
    ['two ports', [allow({ ...to({ ports: ['80'] }), ...when('destination.port', '81') })], /cannot all hold/],
    ['a principal outside its namespace', [allow(from({ principals: [FRONT], namespaces: ['lab'] }))], /cannot all/],
    ['a range inside its exception', [allow(from({ ipBlocks: ['10.1.0.0/16'], notIpBlocks: ['10.0.0.0/8'] }))], /all/],
  ],
  shadowed: [
    ['by a prefix', [allow(to({ paths: ['/a/b'] }), to({ paths: ['/a/*'] }))], /matched by ALLOW shop\/p\d+ rule 1/],
    ['by its twin', [allow(to({ paths: ['/a'] }), to({ paths: ['/a'] }))], /rule 0 \(policy.yaml:1\) /],
    ['by a DENY', [allow(to({ methods: ['PUT'], paths: ['/a'] })), deny(to({ methods: ['PUT'] }))], /narrow the DENY/],
    ['by a namespace', [allow(from({ principals: [FRONT] })), allow(from({ namespaces: ['web'] }))], /remove this/],
    [
      'by two rules together',
      [policy('ALLOW', [to({ ports: ['1', '2'] })], app('a')), allow(to({ ports: ['1'] }), to({ ports: ['2'] }))],
      /or by other rules/,
    ],
    ['by the mesh', [allow(to({ paths: ['/a'] })), policy('ALLOW', [{}], {}, ROOT)], /istio-system/],
    [
      'in an Envoy filter',
      [
        rbacFilter({
          rules: {
            policies: {
              a: {
                permissions: [{ url_path: { path: { safe_regex: { regex: '/a[0-9]+' } } } }],
                principals: [{ any: true }],
              },
              b: { permissions: [{ url_path: { path: { prefix: '/a' } } }], principals: [{ any: true }] },
            },
          },
        }),
      ],
      /ALLOW b rule 0/,
    ],
  ],
  'plaintext-identity': [
    ['a DENY, by default', [deny(from({ namespaces: ['lab'] }))], /no PeerAuthentication.*gets round/],
    ['an exclusion', [allow(from({ notPrincipals: [FRONT] }))], /gets in by calling in plaintext/],
    ['an ALLOW under PERMISSIVE', [mtls('PERMISSIVE'), allow(from({ principals: [FRONT] }))], /mTLS is PERMISSIVE/],
    [
      'one open port',
      [
        mtls('STRICT', { ...app('a'), portLevelMtls: { 9090: { mode: 'DISABLE' } } }),
        policy('DENY', [from({ principals: [FRONT] })], app('a')),
      ],
      /DISABLE on port 9090/,
    ],
    ['once a policy', [deny(from({ namespaces: ['lab'] }), from({ principals: [FRONT] }))], /STRICT/],
  ],
  'claims-without-authentication': [
    ['none at all', [allow(from({ requestPrincipals: ['*'] }))], /add a RequestAuthentication/],
    [
      "another workload's",
      [tokens(app('b')), policy('ALLOW', [when('request.auth.claims[a]', 'b')], app('a'))],
      /claims/,
    ],
  ],
  'host-without-port': [
    ['a name', [deny(to({ hosts: ['admin.example'] }))], /add "admin.example:\*"/],
    ['a suffix', [allow(to({ hosts: ['*.example'] }))], /"\*.example:8080"/],
    ['as a header', [allow(when('request.headers[Host]', 'a.example'))], /"a.example:\*"/],
  ],
  'deny-path-bypass': [
    ['by default', [deny(to({ paths: ['/admin*'] }))], /as "\/\/admin", "\/ADMIN",.*MERGE_SLASHES/],
    ['by case alone', [deny(to({ paths: ['/admin'] }))], /as "\/ADMIN",/, { pathNormalization: 'MERGE_SLASHES' }],
    ['not normalised', [deny(to({ paths: ['/admin'] }))], /"\/x\/..\/admin"/, { pathNormalization: 'NONE' }],
    ['inside an ALLOW', [deny(to({ paths: ['/api/admin'] })), allow(to({ paths: ['/api/*'] }))], /"\/api\/ADMIN"/],
  ],
  'spiffe-prefix': [
    [
      'in principals',
      [allow(from({ principals: [`spiffe://${FRONT}`] }))],
      /write "cluster.local\/ns\/web\/sa\/front"/,
    ],
    ['in a condition', [allow(when('source.principal', `spiffe://${FRONT}`))], /source.principal/],
  ],
  'steerable-remote-ip': [
    ['remoteIpBlocks', [allow(from({ remoteIpBlocks: ['203.0.113.0/24'] }))], /x-forwarded-for/],
    ['the header itself', [deny(when('request.headers[X-Forwarded-For]', '203.0.113.9'))], /any caller/],
  ],
};

for (const [check, rows] of Object.entries(FINDINGS)) {
  for (const [name, resources, words, options] of rows) {
    test(`${check}: ${name}`, () => {
      const { findings } = run(resources, options);
      assert.deepEqual(
        findings.map((finding) => finding.check),
        [check],
      );
      assert.match(`${findings[0].message} ${findings[0].fix}`, words);
      assert.equal(findings[0].position.file, 'policy.yaml');
    });
  }
}

const CLEAN = {
  'allow nothing, then a caller': [
    policy('ALLOW', []),
    allow({ ...from({ principals: [FRONT] }), ...to({ paths: ['/a/*'] }) }),
  ],
  'open probes, then callers': [tokens(), allow(to({ paths: ['/healthz'] }), from({ requestPrincipals: ['*'] }))],
  'wildcards that work': [
    allow(to({ paths: ['/v1/{*}/items', '*.css'] })),
    allow(from({ namespaces: ['team-*-prod'] })),
  ],
  'a caller, then anyone with a claim': [
    tokens(),
    allow({ ...from({ principals: [FRONT] }), ...to({ paths: ['/a'] }) }, when('request.auth.claims[role]', 'admin')),
  ],
  'an ALLOW beside an open port for metrics': [
    mtls('STRICT', { ...app('a'), portLevelMtls: { 9090: { mode: 'DISABLE' } } }),
    policy('ALLOW', [from({ principals: [FRONT] })], app('a')),
  ],
  'a media range': [allow(when('request.headers[accept]', '*/*'))],
  'hosts in both forms': [allow(to({ hosts: ['a.example', 'A.example:*', 'b.example', 'b.example:8080'] }))],
  'a DENY under a strict mesh': [mtls('STRICT', {}, ROOT), deny(from({ namespaces: ['lab'] }))],
  'plaintext denied by a rule': [
    mtls('PERMISSIVE'),
    deny(from({ notPrincipals: ['*'] }), from({ namespaces: ['lab'] })),
  ],
  'a DENY behind an ALLOW that needs identity': [
    deny(from({ principals: [FRONT] })),
    allow(from({ namespaces: ['web'] })),
  ],
  'an open port that the rule does not cover': [
    mtls('STRICT', { ...app('a'), portLevelMtls: { 9090: { mode: 'DISABLE' } } }),
    policy('DENY', [{ ...from({ principals: [FRONT] }), ...to({ ports: ['8080'] }) }], app('a')),
  ],
  'a DENY of a gRPC method': [deny(to({ paths: ['/shop.Orders/Delete', '/shop.Admin/*'] }))],
  'a DENY by notPaths': [deny(to({ notPaths: ['/public/*'] }))],
  'a DENY whose other spellings nothing allows': [deny(to({ paths: ['/admin'] })), allow(to({ paths: ['/shop/*'] }))],
  'a remote address behind a named proxy': [allow(from({ principals: [FRONT], remoteIpBlocks: ['203.0.113.0/24'] }))],
  'a remote address at a gateway': [
    policy('ALLOW', [from({ remoteIpBlocks: ['203.0.113.0/24'] })], app('istio-ingressgateway')),
  ],
  'one rule in two workloads': ['a', 'b'].map((name) => policy('ALLOW', [to({ paths: ['/a'] })], app(name))),
  "a namespace's rule that one workload widens": [allow(to({ paths: ['/a'] })), policy('ALLOW', [{}], app('a'))],
  'a dry run of the same rule': [allow({}), policy('ALLOW', [{}], {}, { annotations: { 'istio.io/dry-run': 'true' } })],
  'two members of a list claim': [
    tokens(),
    allow({ when: ['a', 'b'].map((group) => ({ key: 'request.auth.claims[groups]', values: [group] })) }),
  ],
};

for (const [name, resources] of Object.entries(CLEAN)) {
  test(`no finding: ${name}`, () => assert.deepEqual(run(resources).findings, []));
}

const YAML = `apiVersion: security.istio.io/v1 #policy
kind: AuthorizationPolicy
metadata: {name: p}
spec:
  rules:
    #above-rule
    - to: #rule
        - operation:
            hosts:
              #above
              - a.example #value
              - b.example
`;

test('a finding points at its value', () => {
  assert.deepEqual(
    run(YAML).findings.map(({ position: { line, column }, policy, rule }) => [line, column, policy, rule]),
    [11, 12].map((line) => [line, 17, 'default/p', 0]),
  );
});

for (const [mark, silenced] of Object.entries({ value: 1, above: 1, rule: 2, 'above-rule': 2, policy: 2 })) {
  test(`a comment at "${mark}" silences ${silenced}`, () => {
    const text = YAML.replace(`#${mark}\n`, '# meshward-ignore: shadowed, host-without-port (we have no ports)\n');
    for (const saved of [text, `\uFEFF${text.replaceAll('\n', '\r\n')}`]) {
      const report = run(saved);
      assert.deepEqual([report.silenced, report.findings.length, report.warnings], [silenced, 2 - silenced, []]);
    }
  });
}

test('a comment silences only the checks that it names, and a wrong name is pointed out', () => {
  const { findings, warnings } = run(YAML.replace('#rule', '# meshward-ignore: host-without-prot'));
  assert.equal(findings.length, 2);
  assert.match(warnings[0], /did you mean "host-without-port"/);
});

test('an annotation silences its own policy, even among others on one line', () => {
  const annotations = { 'meshward/lint-ignore': 'host-without-port' };
  const items = [policy('ALLOW', [to({ hosts: ['a'] })], {}, { annotations }), allow(to({ hosts: ['b'] }))];
  const { findings, silenced } = run([{ apiVersion: 'v1', kind: 'List', items }]);
  assert.deepEqual([silenced, findings.map((one) => one.policy)], [1, [`shop/${items[1].metadata.name}`]]);
});

test('the workload flags narrow what is checked', () => {
  const hosts = [to({ hosts: ['a'] })];
  const resources = [
    policy('ALLOW', hosts, app('a')),
    policy('DENY', hosts, app('b')),
    policy('ALLOW', hosts, {}, { namespace: 'lab' }),
  ];
  assert.equal(checksOf(resources).length, 3);
  assert.equal(checksOf(resources, { namespace: 'shop' }).length, 2);
  assert.equal(checksOf(resources, { namespace: 'shop', labels: { app: 'a' } }).length, 1);
});

test('one shadowed rule is found among 600', () => {
  const rules = Array.from({ length: 600 }, (_, at) => ({
    ...from({ namespaces: [`team${at % 40}`] }),
    ...to({ paths: [`/service${Math.floor(at / 40)}/*`] }),
  }));
  rules.push({ ...from({ principals: ['cluster.local/ns/team7/sa/a'] }), ...to({ paths: ['/service9/b'] }) });
  const { findings, unsettled } = run([policy('ALLOW', rules)]);
  assert.deepEqual([unsettled, findings.map(({ rule }) => rule)], [0, [600]]);
  assert.match(findings[0].message, /rule 367 /);
});

test('a search that runs out of time is counted, and the other checks still run', () => {
  const { findings, unsettled } = run([allow(to({ hosts: ['a'] }))], {}, 0);
  assert.deepEqual([unsettled, findings.length], [1, 1]);
});
