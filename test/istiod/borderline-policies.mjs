// Resources at the edge of validity, as [kind, spec, annotations?]. Which side each falls on is left to istiod.
const rule = (rule, rest) => ['AuthorizationPolicy', { rules: [rule], ...rest }];
const source = (source, rest) => rule({ from: [{ source }] }, rest);
const operation = (operation) => rule({ to: [{ operation }] });
const when = (key, value, rest) => rule({ when: [{ key, values: [value] }] }, rest);
const CUSTOM = { action: 'CUSTOM', provider: { name: 'opa' } };

const ADDRESSES = [
  ...['1.2.3.4', '1.2.3.4/0', '1.2.3.4/32', '1.2.3.4/33', '1.2.3.4/08', '1.2.3.4/+8', '1.2.3.4/', '01.2.3.4', '1.2.3'],
  ...[
    '1.2.3.256',
    '0x1.2.3.4',
    ' 1.2.3.4',
    '::',
    '::1/128',
    '::1/129',
    '::ffff:1.2.3.4',
    '::ffff:1.2.3.4/120',
    '[::1]',
  ],
  ...['fe80::1%eth0', 'fe80::1%eth0/64', '1::2::3', '1:2:3:4:5:6:7::', '00001::', '*', ''],
];
const PORTS = ['0', '80', '080', '+80', '-1', '65535', '65536', '8 0', '80.0', '0x50', '*', '80-90', ''];
const PATHS = [
  ...[
    '',
    'a',
    '*',
    '/a*b',
    '/{*}',
    '/{**}',
    '{*}',
    '{*}/a',
    '/{*}{*}',
    '/{*}a',
    '/a{*}',
    '/{*}.txt',
    '/{**}/{*}',
    '/{**}/{**}',
  ],
  ...[
    '/{*}/{**}',
    '/{**}/a',
    '/{*}/*',
    '/*/{*}',
    '/{*}/a*',
    '/{a}',
    '/{',
    '/}',
    '/{}',
    '/{***}',
    '/{*}//a',
    '/{*}/a b',
  ],
  ...['/{*}/é', '/{*}/a?b', '/{*}/a=b', `/{*}/${'a'.repeat(260)}`],
];
const SERVICE_ACCOUNTS = ['a', 'a/b', 'a/b/c', '/b', 'a/', '/', '*', 'a/*', '', 'a'.repeat(320), 'a'.repeat(321)];
const KEYS = [
  ...[
    '',
    'source.principal',
    'source.Principal',
    'source.user',
    'source.namespace',
    'connection.sni',
    'destination.name',
  ],
  ...['destination.namespace', 'destination.labels[a]', 'request.headers', 'request.headers[]', 'request.headers[a]'],
  ...[
    'request.headers[a',
    'request.headers[a][b]',
    'request.headers[a b]',
    'request.headersx[a]',
    'request.headers[:path]',
  ],
  ...['request.auth.principal', 'request.auth.audiences', 'request.auth.presenter', 'request.auth.claims'],
  ...['request.auth.claims[]', 'request.auth.claims[a]', 'request.auth.claims[a][b]', 'request.auth.claims[a][]'],
  ...[
    'request.auth.claims[a]b]',
    'request.auth.claims[a]x[b]',
    'request.auth.claims[[a]]',
    'experimental.envoy.filters.a[b]',
  ],
  ...['experimental.envoy.filters.a', 'experimental.other[b]'],
];
const SELECTIONS = [
  ...[{}, { a: 'b' }, { a: '' }, { '': 'b' }, { 'a*': 'b' }, { a: '*' }].map((matchLabels) => ({
    selector: { matchLabels },
  })),
  ...[
    { group: 'gateway.networking.k8s.io', kind: 'Gateway', name: 'g' },
    { kind: 'Service', name: 's' },
    { group: 'core', kind: 'Service', name: 's' },
    { kind: 'Gateway', name: 'g' },
    { kind: 'Pod', name: 'p' },
    { kind: 'Service' },
    { kind: 'Service', name: 's', namespace: 'other' },
  ].flatMap((target) => [{ targetRef: target }, { targetRefs: [target] }]),
  { selector: { matchLabels: { a: 'b' } }, targetRefs: [{ kind: 'Service', name: 's' }] },
  { targetRef: { kind: 'Service', name: 's' }, targetRefs: [{ kind: 'Service', name: 's' }] },
];

/** `keys` is a key server on loopback: every issuer and URI points there. */
export function borderlinePolicies({ url, jwksUri, jwks }) {
  const jwtRule = (fields) => ['RequestAuthentication', { jwtRules: [{ issuer: url, ...fields }] }];
  const selector = { matchLabels: { a: 'b' } };
  return [
    ...ADDRESSES.map((value) => source({ ipBlocks: [value] })),
    ...['source.ip', 'remote.ip', 'destination.ip', 'destination.port', 'source.serviceAccount'].map((key) =>
      when(key, '*'),
    ),
    ...PORTS.map((value) => operation({ notPorts: [value] })),
    ...PATHS.map((value) => operation({ paths: [value] })),
    ...SERVICE_ACCOUNTS.map((value) => source({ serviceAccounts: [value] })),
    ...[16, 17].map((length) => source({ notServiceAccounts: Array.from({ length }, (_, index) => `a${index}`) })),
    ...['principals', 'notNamespaces', 'requestPrincipals', 'remoteIpBlocks'].flatMap((field) => [
      ...[[], [''], ['*'], ['**'], ['a(b']].map((values) => source({ [field]: values })),
      source({ [field]: ['1.2.3.4'], serviceAccounts: ['a'] }),
      source({ [field]: ['1.2.3.4'] }, CUSTOM),
    ]),
    ...['hosts', 'notMethods'].flatMap((field) =>
      [[], [''], ['**'], ['a b']].map((values) => operation({ [field]: values })),
    ),
    ...KEYS.map((key) => when(key, 'a')),
    ...['source.principal', 'request.auth.claims[a]', 'request.headers[a]', 'connection.sni'].map((key) =>
      when(key, 'a', CUSTOM),
    ),
    ...[{}, { values: [] }, { values: [''] }, { values: [], notValues: ['a'] }].map((values) =>
      rule({ when: [{ key: 'connection.sni', ...values }] }),
    ),
    ...['from', 'to', 'when'].flatMap((field) => [[], [{}], null].map((value) => rule({ [field]: value }))),
    source({}),
    operation({}),
    ...[undefined, 'ALLOW', 'DENY', 'AUDIT', 'CUSTOM', 'allow', 1].flatMap((action) => [
      ...[{}, { rules: [] }, { rules: [{}] }].map((rules) => ['AuthorizationPolicy', { action, ...rules }]),
      rule({}, { action, provider: { name: 'opa' } }),
    ]),
    rule({}, { ...CUSTOM, provider: {} }),
    ...['true', 'T', '0', 'yes', ''].flatMap((value) =>
      [{ action: 'DENY' }, { action: 'AUDIT' }, CUSTOM].map((rest) => [
        ...rule({}, rest),
        { 'istio.io/dry-run': value },
      ]),
    ),
    source({ not_principals: ['a'] }),
    source({ principal: ['a'], namespaces: ['a'] }),
    operation({ ports: [80] }),
    ...SELECTIONS.map((selection) => ['AuthorizationPolicy', selection]),
    ...SELECTIONS.slice(0, 8).map((selection) => ['RequestAuthentication', selection]),
    ...[{}, { mode: 'UNSET' }, { mode: 'strict' }, { mode: 3 }, null].map((mtls) => ['PeerAuthentication', { mtls }]),
    ...['0', '80', '65535', '65536', '-1', 'http'].map((port) => [
      'PeerAuthentication',
      { selector, portLevelMtls: { [port]: { mode: 'STRICT' } } },
    ]),
    ['PeerAuthentication', { selector, portLevelMtls: {} }],
    ['PeerAuthentication', { selector, portLevelMtls: { 80: {} } }],
    ['PeerAuthentication', { portLevelMtls: { 80: { mode: 'STRICT' } } }],
    ['PeerAuthentication', { selector: {}, portLevelMtls: { 80: { mode: 'STRICT' } } }],
    ...[
      {},
      { issuer: '' },
      { issuer: '', jwks },
      { issuer: '', jwksUri },
      { jwks, jwksUri },
      ...[jwks, '{}', '{"keys":[]}', '{"keys":[{"kty":"RSA"}]}', 'text'].map((jwks) => ({ jwks })),
      ...[jwksUri.replace('http', 'ftp'), '/keys', 'http://127.0.0.1:port/'].map((jwksUri) => ({ jwksUri })),
      ...['audiences', 'fromParams', 'fromCookies'].flatMap((field) => [{ [field]: [''] }, { [field]: [] }]),
      ...[{}, { name: 'a' }, { name: 'a b' }, { prefix: 'a' }].map((header) => ({ fromHeaders: [header] })),
      ...['', 'a', 'a b', ':path', 'host', 'A_b'].map((header) => ({ outputClaimToHeaders: [{ header, claim: 'c' }] })),
      { outputClaimToHeaders: [{ header: 'a' }] },
      { outputPayloadToHeader: 'a b' },
      ...['5s', '0.5s', '500ms', '1m', '0s', '-1s', '0.0001s', '5', 5].map((timeout) => ({ timeout })),
    ].map(jwtRule),
  ];
}
