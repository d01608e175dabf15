// Corners of RBAC and jwt_authn that Envoy's documentation leaves open. Both sides must give each row's outcomes.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { compile } from 'meshward';
import { JOINED_HEADERS } from '#dist/rules/headers';
import { textOf } from '../../support/policies.mjs';
import { mesh } from '../../support/ward.mjs';
import { assertAgreement, CALLER, summaryOf } from './compare.mjs';
import { admitting, bearing, claim, DENIED, exactly, header, permitting, sending, template } from './rows.mjs';
import { envoySides, ourSide } from './sides.mjs';
import { ANY_ISSUER, jwtFilter, tokenOf } from './tokens.mjs';

const at = (...paths) => paths.map((path) => ({ path }));
const regex = (text) => ({ string_match: { safe_regex: { regex: text } } });
const tenant = (...values) => sending('x-tenant', ...values);
const overHttp1 = (call) => ({ ...call, http1: true });
const named = (exact) => admitting({ authenticated: { principal_name: { exact } } });
const withNames = mesh.issue(CALLER.svid.spiffeId, { hosts: ['a.example'], subject: { commonName: 'a' } });
const PUNCTUATION = [...'!"$%&\'()*+,-.:;<=>@[\\]^_`{|}~\xe9'];
const IN_SEGMENT = /[-._~%!$&'()+,;:@*=]/;
const LITERAL = "a-._~%20!$&'()+,;:@=";
const good = tokenOf({ sub: 'u1' });

/** `[name, filters, calls that are allowed, calls that RBAC denies, more]` */
const VERDICTS = [
  ...['*', '**'].map((operator) => [
    `the characters that the template ${operator} matches`,
    permitting(template(`/${operator}`)),
    at(...PUNCTUATION.filter((each) => IN_SEGMENT.test(each)).map((each) => `/a${each}`)),
    at(...PUNCTUATION.filter((each) => !IN_SEGMENT.test(each)).map((each) => `/a${each}`)),
    { pathNormalization: 'NONE' },
  ]),
  ['the characters that a template can hold', permitting(template(`/${LITERAL}/*`)), at(`/${LITERAL}/a`), at('/a/a')],
  ['** needs the slash before it', permitting(template('/a/**')), at('/a/', '/a/b/c?d'), at('/a')],
  ['url_path keeps parameters', permitting({ url_path: { path: { exact: '/a' } } }), at('/a?b', '/a#b'), at('/a;b')],
  [
    'each value of a repeated header is tested alone',
    permitting(header('x-tenant', exactly('a'))),
    [tenant('a', 'b'), tenant('b', 'a'), overHttp1(tenant('b', 'a'))],
    [tenant('a,b'), tenant('b', 'c')],
  ],
  [
    'the joined values are not tested',
    permitting(header('x-tenant', exactly('a,b'))),
    [tenant('a,b')],
    [tenant('a', 'b')],
  ],
  [
    'an inverted match needs a value, and none that matches',
    permitting(header('x-tenant', { ...exactly('a'), invert_match: true })),
    [tenant('b'), tenant('b', 'c')],
    [tenant(), tenant('a'), tenant('a', 'b'), tenant('b', 'a')],
  ],
  ...[...JOINED_HEADERS]
    .filter((name) => !['expect', 'grpc-timeout'].includes(name))
    .map((name) => [
      `a repeated ${name} is joined`,
      permitting(header(name, exactly('a,b'))),
      [sending(name, 'a', 'b')],
      [sending(name, 'a')],
    ]),
  [
    'cookies are joined on HTTP/2 alone',
    permitting(header('cookie', exactly('a=1; b=2'))),
    [sending('cookie', 'a=1', 'b=2'), sending('cookie', '', 'a=1', 'b=2')],
    [overHttp1(sending('cookie', 'a=1', 'b=2'))],
  ],
  [
    'an empty cookie is absent on HTTP/2 alone',
    permitting(header('cookie', { present_match: true })),
    [overHttp1(sending('cookie', ''))],
    [sending('cookie', ''), sending('cookie', '', '')],
  ],
  [
    'a range takes a sign and zeros, and the whole value',
    permitting(header('x-tenant', { range_match: { start: -1, end: 8 } })),
    ['-1', '+7', '007', '-0'].map((value) => tenant(value)),
    ['8', '-2', '7x', '0x1', '1.0', '', '+', '+-1', '- 1', '18446744073709551617'].map((value) => tenant(value)),
  ],
  [
    'a regex matches bytes',
    permitting(header('x-tenant', regex('..'))),
    [tenant('\xc3\xa9'), tenant('\xff\xfe')],
    [tenant('\xe9')],
  ],
  ['a regex is spelt in UTF-8', permitting(header('x-tenant', regex('é'))), [tenant('\xc3\xa9')], [tenant('\xe9')]],
  ['(?i) folds ASCII alone', permitting(header('x-tenant', regex('(?i)k\\xe9'))), [tenant('K\xe9')], [tenant('k\xc9')]],
  [
    'x-forwarded-proto is added before the rules, and internal headers are removed',
    permitting({
      and_rules: {
        rules: [header('x-forwarded-proto', exactly('https')), header('x-envoy-internal', { present_match: false })],
      },
    }),
    [{}, sending('x-envoy-internal', 'true')],
    [sending('x-forwarded-proto', 'http')],
  ],
  [
    'present_match holds of a claim of any type',
    [ANY_ISSUER, permitting(claim('a', { present_match: true }))],
    [[], ['b'], {}, { b: 1 }, null, false, 0, ''].map((a) => bearing({ a })),
    [bearing({ b: 1 }), {}],
  ],
  [
    'present_match false holds of none',
    [ANY_ISSUER, permitting(claim('a', { present_match: false }))],
    [],
    [bearing({ a: 1 }), bearing({ b: 1 }), {}],
  ],
  [
    'a space-delimited claim becomes a list, unless it has no word',
    [
      jwtFilter({ normalize_payload_in_metadata: { space_delimited_claims: ['scope'] } }),
      permitting(
        claim('scope', { or_match: { value_matchers: [{ list_match: { one_of: exactly('a') } }, exactly(' ')] } }),
      ),
    ],
    ['a', 'b  a ', ' '].map((scope) => bearing({ scope })),
    ['ab', 'b\ta'].map((scope) => bearing({ scope })),
  ],
  [
    'a token is gone before the rules run',
    [ANY_ISSUER, permitting(header('authorization', { present_match: true }))],
    [sending('authorization', 'Basic dTpw')],
    [bearing({})],
  ],
  [
    'the rules see the query without its token',
    [ANY_ISSUER, permitting(header(':path', exactly('/p?a=2&z=1')))],
    at(`/p?a=2&access_token=${good}&z=1`),
    at('/p?z=1&a=2'),
  ],
  [
    "a caller's own value in an output header never reaches the rules",
    [
      jwtFilter({ claim_to_headers: [{ header_name: 'x-tenant', claim_name: 'tenant' }] }),
      permitting(header('x-tenant', exactly('a'))),
    ],
    [bearing({ tenant: 'a' })],
    [tenant('a'), { headers: [...tenant('a').headers, ...bearing({}).headers] }],
  ],
  ['x5t has no effect', ANY_ISSUER, [bearing({}, { x5t: 'AAAA' }), bearing({}, { 'x5t#S256': 'AAAA' })], []],
  [
    'the server name is in lower case',
    permitting({ requested_server_name: { exact: 'a.b' } }),
    [{}],
    [],
    { sni: 'A.b' },
  ],
  ['a DNS name is a principal too', named('a.example'), [{}], [], { svid: withNames }],
  ['so is the subject', named('CN=a'), [{}], [], { svid: withNames }],
  ['even an empty one', named(''), [{}], []],
  ['but not on plaintext', named(''), [], [{}], { svid: undefined }],
];

const FORM = 'Jwt is not in the form of Header.Payload.Signature with two dots and 3 sections';
const audience = jwtFilter({ audiences: ['orders'] });

/** `[name, filter, call, status, message]`. Each is also tried as a gRPC call. */
const REFUSALS = [
  ['RBAC', permitting({ not_rule: { any: true } }), {}, 403, 'RBAC: access denied'],
  ['an expired token', ANY_ISSUER, bearing({ exp: 1 }), 401, 'Jwt is expired'],
  ['a malformed token', ANY_ISSUER, { path: '/a/../b?access_token=x' }, 401, FORM],
  ['text after a token', ANY_ISSUER, sending('authorization', `Bearer ${good} abcd`), 401, 'Jwt verification fails'],
  ['another audience', audience, bearing({ aud: 'billing' }), 403, 'Audiences in Jwt are not allowed'],
];

const REFUSED_CONFIGS = {
  'ignore_case beside a regex': { url_path: { path: { safe_regex: { regex: 'a' }, ignore_case: true } } },
  'an empty prefix': { url_path: { path: { prefix: '' } } },
  'any: false': { any: false },
  'an empty set': { and_rules: { rules: [] } },
  'an empty port range': { destination_port_range: { start: 80, end: 80 } },
  'a template of 257 characters': template(`/${'a'.repeat(256)}`),
  'a lookahead': header('x-tenant', regex('(?=a)a')),
};

test('verdicts', async (t) => {
  const configs = VERDICTS.map(([, filters, , , more]) => ({ ...more, filters: [filters].flat() }));
  const envoys = await envoySides(t, configs);
  for (const [place, [name, , allowed, denied]] of VERDICTS.entries()) {
    await t.test(name, async (t) => {
      const { filters, pathNormalization, ...caller } = configs[place];
      const sides = [envoys[place], await ourSide(t, filters, { options: { pathNormalization } })];
      const outcomes = await assertAgreement(sides, { ...CALLER, ...caller }, [...allowed, ...denied]);
      assert.deepEqual(outcomes.map(summaryOf), [...allowed.map(() => 'allowed'), ...denied.map(() => DENIED)]);
    });
  }
});

test('refusals', async (t) => {
  const envoys = await envoySides(
    t,
    REFUSALS.map(([, filter]) => ({ filters: [filter] })),
  );
  for (const [place, [name, filter, call, status, message]] of REFUSALS.entries()) {
    await t.test(name, async (t) => {
      const calls = [call, overHttp1(call), { ...call, method: 'POST', grpc: true }];
      const outcomes = await assertAgreement([envoys[place], await ourSide(t, filter)], CALLER, calls);
      const [plain, grpc] = [`${status} ${message}`, `gRPC ${status === 401 ? 16 : 7} ${message}`];
      assert.deepEqual(outcomes.map(summaryOf), [plain, plain, grpc]);
      assert.equal(outcomes[2].status, 200);
    });
  }
});

for (const [name, permission] of Object.entries(REFUSED_CONFIGS)) {
  test(`both refuse ${name}`, async (t) => {
    const filters = [permitting(permission)];
    assert.throws(() => compile(textOf(filters)), { code: 'ERR_POLICY_INVALID' });
    await assert.rejects(envoySides(t, [{ filters }]), /\[critical\]\[main\].* initializing config/s);
  });
}
