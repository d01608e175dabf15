import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { loadAll } from 'js-yaml';
import { compile, Engine } from 'meshward';
import { readConfig } from '#dist/control-plane/config/config';
import { readCertificateSecret, readRootsSecret } from '#dist/identity/sds-secrets';
import { readKeySet } from '#dist/jwt/key-set';
import { parseToken } from '#dist/jwt/token';
import { findCluster } from '#dist/sources/kubernetes/find-cluster';
import { findBootstrap } from '#dist/sources/xds/bootstrap';
import { MessageDecoder, resourceName } from '#dist/xds/proto-json';
import { messageType, typeNameOf } from '#dist/xds/protos';
import { scratchFolder } from '../support/scratch.mjs';
import { PEMS } from './pki-targets.mjs';
import { growText, mutateJson, mutateText, savedAs } from './text.mjs';
import { encodeAll, fieldsIn, mutateTree, PROTOBUF } from './tlv.mjs';

const FIXTURES = new URL('../fixtures/istiod/', import.meta.url);
const fixture = (name) => readFileSync(new URL(name, FIXTURES));
const YAML = {
  words: [
    '- ',
    ': ',
    '? ',
    '\n  ',
    '\n---\n',
    '&a ',
    '*a',
    '<<: ',
    '!!binary ',
    '|\n',
    '>-\n',
    'k#: 1\n',
    '%YAML 1.2\n',
  ],
  brackets: ['[]', '{}', ['{a: ', '}'], ['- ', ''], ['&a [', ', *a]']],
};

/** YAML text that is changed as text, or its JSON form changed as a tree. */
function mutateYaml(random, text, options) {
  if (random.oneIn(3)) return savedAs(random, mutateText(random, text, YAML));
  return Buffer.from(mutateJson(random, random.pick(loadAll(text)), options));
}

/** Compiles one Envoy permission, and judges a call by it. */
function judge(permission) {
  const policies = { only: { permissions: [permission], principals: [{ any: true }] } };
  const typed_config = {
    '@type': 'type.googleapis.com/envoy.extensions.filters.http.rbac.v3.RBAC',
    rules: { policies },
  };
  const engine = Engine.load(
    compile(JSON.stringify({ name: 'envoy.filters.http.rbac', typed_config }), { onWarning() {} }),
  );
  engine.check({ path: '/orders/aab', local: { ip: '10.0.0.1', port: 80 } });
  engine.close();
}

const REGEXES = [
  '^/orders/(?P<id>[0-9a-f]{2,8}|new)(?:/[^/]+)*$',
  String.raw`(?i).*\b[[:alpha:]\pL\x41-\x{5a}]+?\Q.*\E|a|`,
  'a',
];
const REGEX_GRAMMAR = {
  words:
    String.raw`a . | * + ? {0} {2} {1000} {0,1000} () (|) (a|b) (?i) *(?i) ?\Q\E (?:) \Q\E \b ^ $ [ab] [ [: \p{ \pL \p{Greek} \x{ a#| (?P<a#>)`.split(
      ' ',
    ),
  brackets: [
    '()',
    '[]',
    ['(', ')*'],
    ['(', ')*(?i)*'],
    ['(', ')?'],
    ['(', '){0}'],
    ['(', '){1}'],
    ['(a|', ')'],
    ['(', '|b)c'],
    ['(?i:a', ')+'],
  ],
  maxLength: 2 ** 18,
  maxDepth: 100,
};

const RESOURCES = ['orders.sidecar', 'orders.proxyless', 'clusters.sidecar'].flatMap((name) => {
  const { resources } = messageType('envoy.service.discovery.v3.DiscoveryResponse').decode(
    gunzipSync(fixture(`${name}.pb.gz`)),
  );
  return resources.map(({ type_url, value }) => ({ type: typeNameOf(type_url), children: fieldsIn(value) }));
});

const field = (number, ...children) => ({ tag: 8 * number + 2, children });
const string = (number, text) => ({ tag: 8 * number + 2, bytes: Buffer.from(text) });
const inline = (number, text) => field(number, string(2, text));
const VALIDATOR = 'type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.SPIFFECertValidatorConfig';
const validator = field(
  12,
  field(2, string(1, VALIDATOR), field(2, field(1, string(1, 'home.example'), inline(2, PEMS.root)))),
);
const SECRETS = [
  [string(1, 'default'), field(2, inline(1, PEMS.chain), inline(2, PEMS.key))],
  [string(1, 'ROOTCA'), field(4, inline(1, PEMS.root), inline(7, PEMS.crl))],
  [string(1, 'ALL'), field(4, validator)],
];
const mutateMessage = (random, children) => encodeAll(PROTOBUF, mutateTree(random, PROTOBUF, { children }).children);

// It names no file and no plugin, and no mutation can add one: a case must read and run nothing of this machine's.
const KUBECONFIG = `current-context: a
contexts:
- {name: a, context: {cluster: a, user: a, namespace: shop}}
clusters:
- name: a
  cluster: {server: "https://127.0.0.1:6443/k", tls-server-name: api, certificate-authority-data: ${btoa(PEMS.root)}}
users:
- name: a
  user:
    token: abc
    as: me
    as-groups: [a, b]
    client-certificate-data: ${btoa(PEMS.chain)}
    client-key-data: ${btoa(PEMS.key)}
`;
const kubeconfig = join(scratchFolder(), 'config');

const BOOTSTRAP = {
  xds_servers: [
    {
      server_uri: 'unix:///a',
      channel_creds: [{ type: 'tls', config: { ca_certificate_file: 'a' } }],
      server_features: ['xds_v3'],
    },
  ],
  node: { id: 'a', cluster: 'b', locality: { zone: 'c' }, metadata: { LABELS: { app: 'a' } } },
  server_listener_resource_name_template: 'inbound/%s',
};
const POLICIES = readdirSync(new URL('policies/', FIXTURES)).map((name) => String(fixture(`policies/${name}`)));
const CONTROL_PLANE = `trustDomain: home.example
inboundAddress: 0.0.0.0:15006
ca: {keyType: p256, certificateLifetime: 1h30m}
issuers:
- {issuer: "https://id.example", audiences: [istio-ca], jwksUri: "https://id.example/keys"}
entries:
- {spiffeId: "spiffe://home.example/ns/shop/sa/orders", selectors: {sub: orders}, labels: {app: orders}}
`;
const KEY_SETS = [JSON.parse(fixture('jwks.json')), { id: PEMS.root }];

export const CONFIG_TARGETS = {
  regexes: {
    cases: 250,
    make: (random) =>
      random.oneIn(2) ? growText(random, REGEX_GRAMMAR) : mutateText(random, random.pick(REGEXES), REGEX_GRAMMAR),
    read: (regex) => judge({ url_path: { path: { safe_regex: { regex } } } }),
  },
  'path templates': {
    cases: 150,
    make: (random) =>
      mutateText(random, '/orders/*/{id=a/*}/**.txt', { words: ['/', '**', '{a#}', '=', '/*'], maxLength: 300 }),
    read(path_template) {
      const type = 'type.googleapis.com/envoy.extensions.path.match.uri_template.v3.UriTemplateMatchConfig';
      judge({ uri_template: { name: 'template', typed_config: { '@type': type, path_template } } });
    },
  },
  'IP addresses': {
    cases: 150,
    make: (random) =>
      mutateText(random, random.pick(['10.0.0.1', 'fe80::1:2', '::ffff:10.0.0.1']), {
        words: ['::', '1:', '0.', '255'],
      }),
    read: (address_prefix) => judge({ destination_ip: { address_prefix, prefix_len: 8 } }),
  },
  'Istio resources': {
    cases: 150,
    make: (random) =>
      mutateYaml(random, random.pick(POLICIES), {
        names: ['when', 'rules', 'selector'],
        words: ['*', '{*}', '{**}', '[a]', '/24'],
      }),
    read: (bytes) =>
      Engine.load(compile(bytes, { namespace: 'store', labels: { app: 'orders' }, onWarning() {} })).close(),
  },
  'xDS resources': {
    cases: 100,
    make(random) {
      const { type, children } = random.pick(RESOURCES);
      return [type, mutateMessage(random, children)];
    },
    read: ([type, bytes]) => [resourceName(bytes), JSON.stringify(new MessageDecoder().decode(type, bytes))],
  },
  'SDS secrets': {
    cases: 200,
    make(random) {
      const place = random.int(SECRETS.length);
      return [place, mutateMessage(random, SECRETS[place])];
    },
    read: ([place, bytes]) => (place === 0 ? readCertificateSecret : readRootsSecret)(bytes),
  },
  kubeconfigs: {
    cases: 150,
    make: (random) =>
      mutateYaml(random, KUBECONFIG, {
        names: ['name', 'extensions', 'insecure-skip-tls-verify', 'as-uid'],
        words: ['://', '[::1]', '@'],
      }),
    read(bytes) {
      writeFileSync(kubeconfig, bytes);
      return findCluster({ kubeconfig }, {}).access(new AbortController().signal);
    },
  },
  'gRPC bootstraps': {
    cases: 100,
    make: (random) => mutateJson(random, BOOTSTRAP, { names: ['call_creds', 'type', 'config'] }),
    read: (text) => findBootstrap({}, { GRPC_XDS_BOOTSTRAP_CONFIG: text }),
  },
  "the control plane's config": {
    cases: 100,
    make: (random) =>
      mutateYaml(random, CONTROL_PLANE, { names: ['ca', 'federation', 'inboundAddress'], words: ['{a}', '1h', '*'] }),
    read: (bytes) => readConfig('config.yaml', [{ file: 'config.yaml', bytes }]),
  },
  'key sets': {
    cases: 150,
    make: (random) =>
      mutateJson(random, random.pick(KEY_SETS), { names: ['keys', 'kty', 'alg', 'use', 'd', 'k', 'n', 'e'] }),
    read: readKeySet,
  },
  tokens: {
    cases: 200,
    // A bad token is a verdict, not an error.
    refusesSome: false,
    make(random) {
      const parts = [
        { alg: 'RS256', kid: 'a' },
        { iss: 'a', sub: 'b', aud: ['c'], exp: 4e9, nested: { list: ['d'] } },
      ];
      const token = parts.map((part) =>
        Buffer.from(random.oneIn(2) ? JSON.stringify(part) : mutateJson(random, part, { maxLength: 40_000 })).toString(
          'base64url',
        ),
      );
      return random.oneIn(4) ? mutateText(random, `${token.join('.')}.c2ln`) : `${token.join('.')}.c2ln`;
    },
    read: parseToken,
  },
};
