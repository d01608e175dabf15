// What each permission, principal and matcher of Envoy's RBAC filter matches.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { assertVerdicts, decider, lower, rbacFilter, refusalOf } from '../support/policies.mjs';

const ANY = { any: true };
const policy = (permission, principal = ANY) => ({ permissions: [permission], principals: [principal] });
const allowing = (...parts) => rbacFilter({ rules: { policies: { p: policy(...parts) } } });

const header = (matcher) => ({ header: { name: 'X', ...matcher } });
const sent = (...values) => values.map((x) => ({ headers: x === undefined ? {} : { x } }));
const paths = (...texts) => texts.map((path) => ({ path }));
const urlPath = (path) => ({ url_path: { path } });
const peers = (...ids) => ids.map((principal) => ({ peer: { principal } }));
const metadata = (value, rest) => ({
  filter: 'envoy.filters.http.jwt_authn',
  path: [{ key: 'payload' }, { key: 'c' }],
  value,
  ...rest,
});
const claim = (...parts) => ({ metadata: metadata(...parts) });
const holding = (...values) => values.map((c) => ({ claims: { c } }));
const typed = (type, config) => ({ name: 'x', typed_config: { '@type': `type.googleapis.com/${type}`, ...config } });
const template = (path_template) => ({
  uri_template: typed('envoy.extensions.path.match.uri_template.v3.UriTemplateMatchConfig', { path_template }),
});
const attribute = (value) => ({ metadata: { filter: 'meshward.attributes', path: [{ key: 'pod' }], value } });
const TEN = { address_prefix: '10.1.2.3', prefix_len: 8 };
const EXACT_A = { string_match: { exact: 'a' } };
const AS_EMPTY = { treat_missing_header_as_empty: true };

const EITHER = [
  [header(EXACT_A), sent('a', ['b', 'a']), sent('A', 'b,a', undefined)],
  [header({ ...EXACT_A, invert_match: true }), sent('b', ''), sent('a', ['b', 'a'], undefined)],
  [header({ ...EXACT_A, invert_match: true, ...AS_EMPTY }), sent('b', undefined), sent('a')],
  [header({ string_match: { exact: '' }, ...AS_EMPTY }), sent('', undefined), sent('a')],
  [header({ string_match: { exact: '' }, invert_match: true, ...AS_EMPTY }), sent('a'), sent('', undefined)],
  [header({}), sent(''), sent(undefined)],
  [header({ present_match: false }), sent(undefined), sent('')],
  [header({ present_match: true, invert_match: true }), sent(undefined), sent('a')],
  [header({ exact_match: '' }), sent('a', ''), sent(undefined)],
  [header({ prefix_match: 'a' }), sent('ab'), sent('ba')],
  [header({ suffix_match: 'a' }), sent('ba'), sent('ab')],
  [header({ contains_match: 'a' }), sent('bab'), sent('b')],
  [header({ safe_regex_match: { google_re2: {}, regex: 'a+' } }), sent('aa'), sent('aab')],
  [header({ range_match: { start: -1, end: '10' } }), sent('-1', '+9'), sent('10', '-2', '1.0', '', undefined)],
  [header({ string_match: { contains: 'Ab', ignore_case: true } }), sent('xaBx'), sent('a b')],
  [{ header: { name: ':path', string_match: { suffix: '?x' } } }, paths('/a?x'), paths('/a')],
  [{ header: { name: 'host', ...EXACT_A } }, [{ host: 'a' }], [{}]],
  [urlPath({ exact: '/a' }), paths('/a?x'), paths('/a/')],
  [urlPath({ safe_regex: { regex: '/.' } }), paths('/a'), paths('/ab')],
  [claim(EXACT_A), holding('a'), holding(['a'], undefined)],
  [claim(EXACT_A, { invert: true }), holding('b', undefined), holding('a')],
  [claim({ bool_match: false }), holding(false), holding('false', 0, undefined)],
  [claim({ null_match: {} }), holding(null), holding(undefined, '')],
  [claim({ double_match: { exact: 1.5 } }), holding(1.5), holding('1.5', 1)],
  [claim({ double_match: { range: { start: 1, end: 2 } } }), holding(1, 1.9), holding(2)],
  [claim({ present_match: true }), holding('', [], {}, null), holding(undefined)],
  [claim({ present_match: false }), [], holding('a', undefined)],
  [claim({ list_match: { one_of: EXACT_A } }), holding(['b', 'a']), holding('a', [['a']])],
  [claim({ or_match: { value_matchers: [EXACT_A, { bool_match: true }] } }), holding('a', true), holding('b')],
  [claim(EXACT_A, { filter: 'envoy.filters.http.lua' }), [], holding('a')],
  [{ sourced_metadata: { metadata_matcher: metadata(EXACT_A) } }, holding('a'), holding('b')],
  [{ sourced_metadata: { metadata_matcher: metadata(EXACT_A), metadata_source: 'ROUTE' } }, [], holding('a')],
  [attribute(EXACT_A), [{ attributes: { pod: 'a' } }], [{ attributes: { pod: 'b' } }, {}]],
  [attribute({ present_match: true }), [{ attributes: { pod: '' } }], [{}]],
];

const ports = (...numbers) => numbers.map((port) => ({ local: { port } }));
const PERMISSIONS = [
  [{ and_rules: { rules: [urlPath({ prefix: '/a' }), urlPath({ suffix: 'z' })] } }, paths('/az'), paths('/a', '/z')],
  [{ or_rules: { rules: [urlPath({ exact: '/a' }), urlPath({ exact: '/z' })] } }, paths('/a', '/z'), paths('/az')],
  [{ not_rule: header(EXACT_A) }, sent('b', undefined), sent('a')],
  [{ destination_ip: TEN }, [{ local: { ip: '10.9.9.9' } }], [{ local: { ip: '11.0.0.0' } }, {}]],
  [{ destination_port: '80' }, ports(80), ports(81, undefined)],
  [{ destination_port_range: { start: 80, end: 82 } }, ports(80, 81), ports(79, 82)],
  [{ requested_server_name: { exact: '' } }, [{}], [{ sni: 'a' }]],
  [template('/a/{id}/**'), paths('/a/1/', '/a/1/b/c'), paths('/a/1')],
];

const FORWARDED = { peer: { ip: '10.0.0.1' }, remoteIp: '192.0.2.1' };
const PROXIED = { peer: { ip: '192.0.2.1' }, remoteIp: '10.0.0.1' };
const WITH_DNS_NAME = { peer: { principal: 'b', otherNames: ['a'] } };
const mtls = (config) => ({ custom: typed('envoy.extensions.rbac.principals.mtls_authenticated.v3.Config', config) });
const PRINCIPALS = [
  [{ and_ids: { ids: [header({}), { not_id: header(EXACT_A) }] } }, sent('b'), sent('a', undefined)],
  [{ or_ids: { ids: [header(EXACT_A), { authenticated: {} }] } }, [...sent('a'), ...peers('b')], [{}]],
  [{ authenticated: { principal_name: { exact: 'a' } } }, [...peers('a'), WITH_DNS_NAME], [...peers('b'), {}]],
  [{ source_ip: TEN }, [FORWARDED], [PROXIED]],
  [{ direct_remote_ip: TEN }, [FORWARDED], [PROXIED]],
  [{ remote_ip: TEN }, [PROXIED], [FORWARDED]],
  [{ remote_ip: { address_prefix: '0.0.0.0' } }, [PROXIED], [{ remoteIp: '::1' }]],
  [{ filter_state: { key: 'io.istio.peer_principal', ...EXACT_A } }, peers('a'), [WITH_DNS_NAME]],
  [{ filter_state: { key: 'other', ...EXACT_A } }, [], peers('a')],
  [mtls({ any_validated_client_certificate: true }), peers('a'), [{}]],
  [mtls({ san_matcher: { san_type: 'URI', matcher: { exact: 'a' } } }), peers('a'), [WITH_DNS_NAME]],
];

function inCamelCase(filter) {
  return JSON.stringify(filter).replace(/"\w+":/g, (key) => key.replace(/_(.)/g, (_, letter) => letter.toUpperCase()));
}

for (const [side, rows, filterOf] of [
  ['permission', [...EITHER, ...PERMISSIONS], (permission) => allowing(permission)],
  ['principal', [...EITHER, ...PRINCIPALS], (principal) => allowing(ANY, principal)],
]) {
  for (const [matcher, allow, deny] of rows) {
    test(`${side} ${JSON.stringify(matcher)}`, () => {
      assertVerdicts(filterOf(matcher), { allow, deny });
      assertVerdicts(inCamelCase(filterOf(matcher)), { allow, deny });
    });
  }
}

const ALL = { p: policy(ANY) };

for (const [config, allowed] of [
  [{}, true],
  [{ rules: {} }, false],
  [{ rules: { action: 'DENY' } }, true],
  [{ rules: { action: 1, policies: ALL } }, false],
  [{ rules: { action: 'LOG' } }, true],
  [{ shadow_rules: { action: 'DENY', policies: ALL } }, true],
]) {
  test(`${JSON.stringify(config)} ${allowed ? 'allows' : 'denies'}`, () => {
    assert.equal(decider(rbacFilter(config))({}).allowed, allowed);
  });
}

test('policies run in name order, after the shadow rules; LOG audits', () => {
  const { policy, audit, dryRun } = decider([
    rbacFilter({ rules: { action: 'LOG', policies: ALL } }),
    rbacFilter({ rules: { policies: { b: ALL.p, B: ALL.p, a: ALL.p } }, shadow_rules: {} }),
  ])({});
  assert.deepEqual([policy, audit.policy, dryRun[0].allowed], ['B', 'p', false]);
});

test('metadata that nothing sets, and filters without rules, are warned of', () => {
  assert.match(
    lower(allowing(claim(EXACT_A, { filter: 'lua' }))).warnings[0].message,
    /"lua\[payload\]".*always absent/,
  );
  assert.match(lower(rbacFilter({})).warnings[0].message, /EVERY CALL IS ALLOWED/);
});

for (const [filter, expected] of [
  [rbacFilter({ rules: { policies: { p: { ...ALL.p, condition: {} } } } }), 'a CEL condition is not supported'],
  [rbacFilter({ rules: { policies: { p: { ...ALL.p, checked_condition: {} } } } }), 'a CEL condition'],
  [rbacFilter({ matcher: {} }), 'the "matcher" tree is not supported'],
  [rbacFilter({ rule: {} }), 'did you mean "rules"?'],
  [rbacFilter({ shadow_rules: {}, shadowRules: {} }), 'in two spellings'],
  [rbacFilter({ rules: { policies: { p: { permissions: [ANY] } } } }), '"principals" is required'],
  [
    allowing({ matcher: typed('envoy.extensions.rbac.matchers.Upstream') }),
    '"envoy.extensions.rbac.matchers.Upstream" is not supported',
  ],
  [allowing(urlPath({ custom: typed('envoy.Lua') })), '"envoy.Lua" is not supported'],
  [allowing({}), 'needs one of'],
  [allowing({ any: false }), 'must be true'],
  [allowing({ ...ANY, destination_port: 1 }), 'only one of'],
  [allowing({ and_rules: { rules: [] } }), 'must not be empty'],
  [allowing({ authenticated: {} }), 'unknown field "authenticated"'],
  [allowing(urlPath({ prefix: '' })), 'must not be empty'],
  [allowing(urlPath({ safe_regex: { regex: '(?=a)' } })), 'not a valid RE2 regular expression'],
  [allowing(urlPath({ safe_regex: { regex: 'a' }, ignore_case: true })), 'start the regex with (?i)'],
  [allowing(template('/**/*')), 'not a valid template'],
  [allowing({ destination_port: 65536 }), 'from 0 to 65535'],
  [allowing({ destination_port_range: { start: 2, end: 2 } }), 'below the end'],
  [allowing({ destination_ip: { address_prefix: '10.0.0.0/8' } }), 'not an IP address'],
  [allowing(header({ range_match: { end: '9223372036854775808' } })), '64 bits'],
  [allowing(claim(EXACT_A, { filter: 'envoy.filters.http.rbac' })), "another RBAC filter's result"],
  [allowing(attribute({ bool_match: true })), 'unknown field "bool_match"'],
]) {
  test(`refused: ${expected}`, () => {
    const { code, message } = refusalOf(filter);
    assert.equal(code, 'ERR_POLICY_INVALID');
    assert.ok(message.includes(expected), message);
  });
}
