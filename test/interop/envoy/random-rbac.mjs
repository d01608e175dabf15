// Seeded RBAC filters and calls. Matchers are cut from the values that calls carry, so that they often nearly match.
import { createHash } from 'node:crypto';
import { rbacFilter } from '../../support/policies.mjs';
import { mesh } from '../../support/ward.mjs';
import { extension } from './config.mjs';
import { ANY_ISSUER, tokenOf } from './tokens.mjs';

export const TRUST_DOMAINS = ['old.example'];
const SVIDS = [
  mesh.issue('spiffe://cluster.local/ns/web/sa/front'),
  mesh.issue('spiffe://cluster.local/ns/web/sa/admin'),
  mesh.issue('spiffe://cluster.local/ns/ops/sa/Admin', { subject: { organization: 'ops', commonName: 'admin' } }),
  mesh.issue('spiffe://old.example/ns/web/sa/front', { hosts: ['front.web', 'admin.ops'] }),
];
const PEER_NAMES = [...SVIDS.map(({ spiffeId }) => spiffeId), 'front.web', 'admin.ops', 'CN=admin,O=ops', ''];
const PEER_IPS = ['127.0.0.1', '127.0.0.7', '127.0.9.7', '127.200.0.1'];
const LOCAL_IPS = ['10.0.1.2', '10.0.1.3', '192.168.0.1'];
const FORWARDED = ['203.0.113.9', '10.0.1.2', '2001:db8::1', '2001:db8:1::', '::1'];
const PORTS = [80, 8080, 8081, 65535];
const SERVER_NAMES = ['orders.shop', 'billing.shop', 'Orders.Shop', 'outbound_.8080_._.orders.shop'];
const HOSTS = ['orders.shop', 'orders.shop:8080', 'Orders.Shop', 'billing.shop', '[::1]:80'];
const METHODS = ['GET', 'POST', 'POST', 'PUT', 'DELETE', 'OPTIONS'];
const SEGMENTS = ['admin', 'Admin', 'v1', 'items', '7', 'shop.Orders', 'Get', 'a-rather-long-segment-of-a-path'];
const ODD_SEGMENTS = ['', '.', '..', '%2e%2E', '..;x', 'a;b=c', '%61dmin', 'a%2Fb', 'a\\b', '*', '\xc3\xa9', '[x]'];
const WORDS = ['acme', 'ACME', 'acme-test', 'a,b', 'read write', 'read', '', '7', '-7', '+42', '007', '7x', 'é', 'É'];
const HEADERS = ['x-tenant', 'x-level', 'user-agent', 'cookie', 'tri-service-group'];
const PSEUDO = { ':method': METHODS, ':authority': HOSTS, host: HOSTS, ':scheme': ['http', 'https'] };
const CLAIMS = [['sub'], ['roles'], ['level'], ['org'], ['org', 'team'], ['org.team'], ['roles', '0']];
const NUMBERS = [0, 7, -7, 1.5, 42];
const REGEX_PIECES = ['.', '.*', '.+', '[^/]*', '\\w+', '[a-m]?', '(?:x|.)', '\\d{0,3}', '[[:alpha:]]*', '\\b', '\\C'];

const onWire = (text) => Buffer.from(text).toString('latin1');

/** `{ filters, pathNormalization, visits }`, where a visit is `{ caller, calls }`. Each place has its own stream. */
export function randomCase({ seed, place, callers, callsEach }) {
  const draw = new Draw(`${seed} ${place}`);
  const visit = () => ({ caller: draw.caller(), calls: Array.from({ length: callsEach }, () => draw.call()) });
  return { ...draw.config(), visits: Array.from({ length: callers }, visit) };
}

/** For each single test in these filters, a config that allows what that test matches. */
export function singleTests({ filters, pathNormalization }) {
  const leaves = (node) => {
    const [inner] = Object.entries(node).flatMap(([key, value]) => (/^(and|or|not)_/.test(key) ? value : []));
    return inner ? (inner.rules ?? inner.ids ?? [inner]).flatMap(leaves) : [node];
  };
  const policies = filters
    .flatMap(({ typed_config: { rules, shadow_rules } }) => [rules, shadow_rules])
    .flatMap((rules) => Object.values(rules?.policies ?? {}));
  return ['permissions', 'principals'].flatMap((part) =>
    policies
      .flatMap((policy) => policy[part].flatMap(leaves))
      .map((leaf) => {
        const only = { permissions: [{ any: true }], principals: [{ any: true }], [part]: [leaf] };
        const tokens = filters.filter((filter) => filter === ANY_ISSUER);
        return { leaf, pathNormalization, filters: [...tokens, rbacFilter({ rules: { policies: { only } } })] };
      }),
  );
}

class Draw {
  #pool = Buffer.alloc(0);
  #refills = 0;

  constructor(seed) {
    this.seed = seed;
    this.paths = this.some(6, 6, () => `/${this.some(0, 4, () => this.segment()).join('/')}`);
    this.tokens = this.some(6, 6, () => tokenOf(this.claims()));
    this.hasTokens = this.oneIn(2);
  }

  below(limit) {
    if (this.#pool.length === 0) {
      this.#pool = createHash('shake128', { outputLength: 4096 })
        .update(`${this.seed} ${this.#refills++}`)
        .digest();
    }
    const value = this.#pool.readUInt32LE();
    this.#pool = this.#pool.subarray(4);
    return value % limit;
  }

  oneIn = (count) => this.below(count) === 0;
  pick = (list) => list[this.below(list.length)];
  run = (...choices) => this.pick(choices)();
  some = (least, most, make) => Array.from({ length: least + this.below(most - least + 1) }, (_, at) => make(at));

  segment() {
    return this.pick(this.oneIn(6) ? ODD_SEGMENTS : SEGMENTS);
  }

  claims() {
    const scalar = () => this.pick(this.oneIn(3) ? [...NUMBERS, true, false, null] : WORDS);
    const list = () => this.some(0, 3, () => (this.oneIn(8) ? [scalar()] : scalar()));
    const value = () => this.run(scalar, scalar, list, () => undefined);
    const org = this.oneIn(4) ? value() : { team: value() };
    return { iss: 'id', sub: this.pick(WORDS), roles: value(), level: value(), org, 'org.team': value() };
  }

  caller() {
    const svid = this.oneIn(8) ? undefined : this.pick(SVIDS);
    const sni = svid && !this.oneIn(4) ? this.pick(SERVER_NAMES) : undefined;
    return { svid, sni, ip: this.pick(PEER_IPS), local: { ip: this.pick(LOCAL_IPS), port: this.pick(PORTS) } };
  }

  call() {
    const headers = this.some(0, 6, () => [this.pick(HEADERS), onWire(this.pick(WORDS))]);
    if (this.oneIn(3))
      headers.push(['x-forwarded-for', this.some(1, 2, () => this.pick([...FORWARDED, 'x'])).join(', ')]);
    if (this.hasTokens && !this.oneIn(5)) headers.push(['authorization', `Bearer ${this.pick(this.tokens)}`]);
    const tail = this.oneIn(3) ? this.pick(['/', `/${this.segment()}`, 'x', '?a=/admin', '?']) : '';
    const path = this.pick(this.paths) + tail;
    // Both HTTP/1 parsers refuse raw bytes over 7f in a path.
    const http1 = this.oneIn(50) && !/[\x80-\xff]/.test(path);
    return { method: this.pick(METHODS), host: this.pick(HOSTS), path, headers, http1, grpc: !http1 && this.oneIn(4) };
  }

  config() {
    const actions = this.pick([['ALLOW'], ['DENY'], ['DENY', 'ALLOW'], ['LOG', 'DENY', 'ALLOW'], ['ALLOW', 'ALLOW']]);
    const filters = actions.map((action, at) =>
      rbacFilter({
        rules: this.rules(action),
        shadow_rules: this.oneIn(2) ? this.rules(this.pick(['ALLOW', 'DENY'])) : undefined,
        shadow_rules_stat_prefix: `dry_run_${at}_`,
      }),
    );
    return {
      filters: this.hasTokens ? [ANY_ISSUER, ...filters] : filters,
      pathNormalization: this.pick(['NONE', 'BASE', 'BASE', 'MERGE_SLASHES', 'DECODE_AND_MERGE_SLASHES']),
    };
  }

  /** Some sets are large and plain, as the matcher indexes those. */
  rules(action) {
    const policy = () => ({
      permissions: this.some(1, 2, () => this.permission(2)),
      principals: this.some(1, 2, () => this.principal(2)),
    });
    const plain = () => ({
      permissions: [{ and_rules: { rules: [this.urlPath(), this.permission(0)] } }],
      principals: [this.oneIn(2) ? this.authenticated() : this.principal(0)],
    });
    const policies = this.oneIn(5) ? this.some(10, 40, plain) : this.some(1, action === 'ALLOW' ? 5 : 2, policy);
    return { action, policies: Object.fromEntries(policies.map((each, at) => [`p${at}`, each])) };
  }

  permission(depth) {
    const rules = () => ({ rules: this.some(1, 3, () => this.permission(depth - 1)) });
    if (depth > 0 && this.oneIn(2)) {
      return this.run(
        () => ({ and_rules: rules() }),
        () => ({ or_rules: rules() }),
        () => ({ not_rule: this.permission(depth - 1) }),
      );
    }
    const start = this.pick(PORTS) - this.below(2);
    return this.run(
      () => this.either(),
      () => this.either(),
      () => this.either(),
      () => this.template(),
      () => ({ requested_server_name: this.string(this.pick([...SERVER_NAMES, ''])) }),
      () =>
        this.run(
          () => ({ destination_ip: this.range(LOCAL_IPS) }),
          () => ({ destination_port: this.pick(PORTS) }),
          () => ({ destination_port_range: { start, end: Math.min(start + 1 + this.below(2), 65536) } }),
        ),
    );
  }

  principal(depth) {
    const ids = () => ({ ids: this.some(1, 3, () => this.principal(depth - 1)) });
    if (depth > 0 && this.oneIn(2)) {
      return this.run(
        () => ({ and_ids: ids() }),
        () => ({ or_ids: ids() }),
        () => ({ not_id: this.principal(depth - 1) }),
      );
    }
    const san_matcher = { san_type: 'URI', matcher: this.string(this.pick(PEER_NAMES)) };
    const validated = this.oneIn(3) ? { any_validated_client_certificate: true } : { san_matcher };
    return this.run(
      () => this.either(),
      () => this.either(),
      () => this.authenticated(),
      () => ({ remote_ip: this.range([...PEER_IPS, ...FORWARDED]) }),
      () =>
        this.run(
          () => ({ [this.pick(['direct_remote_ip', 'source_ip'])]: this.range(PEER_IPS) }),
          () => ({ custom: extension('rbac.principals.mtls_authenticated.v3.Config', validated) }),
        ),
    );
  }

  /** What can be a permission or a principal. */
  either() {
    if (this.oneIn(12)) return { any: true };
    if (this.hasTokens && this.oneIn(2)) return this.metadata();
    return this.oneIn(3) ? this.urlPath() : { header: this.header() };
  }

  authenticated() {
    return { authenticated: this.oneIn(8) ? {} : { principal_name: this.string(this.pick(PEER_NAMES)) } };
  }

  urlPath() {
    return { url_path: { path: this.string(this.pathText()) } };
  }

  pathText() {
    return Buffer.from(this.pick(this.paths), 'latin1').toString();
  }

  template() {
    const given = this.pick(this.paths).split('/').slice(1);
    const segments = given.map((each) => (SEGMENTS.includes(each) && !this.oneIn(3) ? each : '*'));
    if (this.oneIn(2))
      segments.splice(this.below(segments.length), 9, '**', ...this.some(0, 1, () => this.pick(SEGMENTS)));
    const path_template = `/${segments.join('/')}`;
    return { uri_template: extension('path.match.uri_template.v3.UriTemplateMatchConfig', { path_template }) };
  }

  range(addresses) {
    const address_prefix = this.oneIn(12) ? '::' : this.pick(addresses);
    const lengths = address_prefix.includes(':') ? [0, 32, 47, 48, 96, 127, 128] : [0, 9, 16, 24, 29, 31, 32, 32];
    return { address_prefix, prefix_len: this.pick(lengths) };
  }

  header() {
    const name = this.pick([...HEADERS, ...HEADERS, 'X-Tenant', ':path', ...Object.keys(PSEUDO)]);
    const text = name === ':path' ? this.pathText() : this.pick(PSEUDO[name] ?? WORDS);
    const start = this.pick([-7, 0, 7, 8]);
    const legacy = () => {
      const { ignore_case: _, ...matcher } = this.string(text);
      const [[kind, value]] = Object.entries(matcher);
      return { [`${kind}_match`]: value };
    };
    const pattern = this.run(
      () => ({ string_match: this.string(text) }),
      () => ({ string_match: this.string(text) }),
      () => this.pick([{}, { present_match: true }, { present_match: false }]),
      () => ({ range_match: { start, end: start + this.pick([1, 7, 50]) } }),
      legacy,
    );
    return { name, ...pattern, invert_match: this.oneIn(5), treat_missing_header_as_empty: this.oneIn(5) };
  }

  metadata() {
    const path = ['payload', ...this.pick(CLAIMS)].map((key) => ({ key }));
    const matcher = { filter: 'envoy.filters.http.jwt_authn', path, value: this.value(2), invert: this.oneIn(6) };
    return this.oneIn(3) ? { sourced_metadata: { metadata_matcher: matcher } } : { metadata: matcher };
  }

  value(depth) {
    if (depth > 0 && this.oneIn(2)) {
      return this.run(
        () => ({ list_match: { one_of: this.value(depth - 1) } }),
        () => ({ or_match: { value_matchers: this.some(2, 3, () => this.value(depth - 1)) } }),
      );
    }
    const [start, end] = [this.pick(NUMBERS), this.pick(NUMBERS)];
    return this.run(
      () => ({ string_match: this.string(this.pick(WORDS)) }),
      () => ({ string_match: this.string(this.pick(WORDS)) }),
      () => ({ double_match: this.oneIn(2) ? { exact: start } : { range: { start, end } } }),
      () => this.pick([{ null_match: {} }, { bool_match: true }, { bool_match: false }]),
      () => ({ present_match: !this.oneIn(4) }),
    );
  }

  string(given) {
    const ignore_case = this.oneIn(4);
    const text = ignore_case && this.oneIn(2) ? given.toUpperCase() : given;
    const cut = this.below(text.length || 1);
    const parts = {
      prefix: text.slice(0, cut + 1),
      suffix: text.slice(cut),
      contains: text.slice(cut, cut + 1 + this.below(20)),
    };
    const kind = this.pick(['exact', 'exact', 'prefix', 'suffix', 'contains', 'regex']);
    if (kind === 'regex') return { safe_regex: { regex: (ignore_case ? '(?i)' : '') + this.regex(text) } };
    return parts[kind] ? { [kind]: parts[kind], ignore_case } : { exact: text, ignore_case };
  }

  regex(text) {
    const pieces = [...text].map((character) => character.replace(/[\\.*+?()[\]{}|^$]/, '\\$&'));
    for (let edits = 1 + this.below(2); edits > 0; edits--) {
      pieces.splice(this.below(pieces.length + 1), this.below(4), this.pick(REGEX_PIECES));
    }
    const body = pieces.join('');
    return this.pick([body, body, `^${body}$`, `${body}|acme`, `(${body})+`]);
  }
}
