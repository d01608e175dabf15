import assert from 'node:assert/strict';
import { test } from 'node:test';
import { mtlsModeAt, selectChain } from '#dist/sources/select-chain';
import { LDS } from '../support/ads-server.mjs';
import { admitted, decide, joined } from './client.mjs';
import {
  allow,
  BATCH,
  caller,
  FRONT,
  filter,
  header,
  inbound,
  listenerOf,
  manager,
  mtlsChain,
  networkRbac,
  opaqueFilter,
  path,
  plainChain,
  rbac,
  rules,
  serverTls,
  tcpProxy,
} from './resources.mjs';

const HTTP = [manager([allow(FRONT)])];
const TCP = [networkRbac({ from: caller(BATCH) }), tcpProxy()];
const ISTIO_HTTP = { applicationProtocols: ['istio-http/1.0', 'istio-http/1.1', 'istio-h2'] };
const ISTIO_TCP = { applicationProtocols: ['istio-peer-exchange', 'istio'] };
const PLAIN_HTTP = { applicationProtocols: ['http/1.1', 'h2c'] };
const PASSTHROUGH = { filterChainMatch: { transportProtocol: 'tls' }, filters: TCP };
const REMOTE = rbac({ from: { remoteIp: { addressPrefix: '203.0.113.0', prefixLen: 24 } } });
const withTls = (...settings) => listenerOf([mtlsChain(HTTP, {}, serverTls(...settings))]);

test("a port's TLS mode and rules follow from its chains", async (t) => {
  const { accepts } = await joined(t);
  for (const [chains, mode, callers] of [
    [[mtlsChain(HTTP)], 'STRICT', [FRONT]],
    [[mtlsChain(HTTP, ISTIO_HTTP), plainChain(HTTP)], 'PERMISSIVE', [FRONT]],
    [[plainChain(HTTP)], 'DISABLE', []],
    [[mtlsChain(TCP)], 'STRICT', [BATCH]],
    [[PASSTHROUGH, mtlsChain(TCP, ISTIO_TCP), plainChain(TCP)], 'PERMISSIVE', [BATCH]],
    [[mtlsChain(TCP), mtlsChain(HTTP, ISTIO_HTTP)], 'STRICT', [FRONT]],
    [
      [PASSTHROUGH, mtlsChain(TCP, ISTIO_TCP), mtlsChain(HTTP, ISTIO_HTTP), plainChain(HTTP, PLAIN_HTTP)],
      'PERMISSIVE',
      [FRONT],
    ],
    [[PASSTHROUGH, plainChain(HTTP, PLAIN_HTTP), plainChain(TCP)], 'DISABLE', []],
    [[{ filters: [tcpProxy('BlackHoleCluster')] }], undefined, []],
    [[{ name: 'no filters' }], undefined, []],
  ]) {
    // The catch-all chains are the most lenient there can be, and must never stand in for the port's own.
    const own = chains.map((chain) => ({
      ...chain,
      filterChainMatch: { ...chain.filterChainMatch, destinationPort: 8080 },
    }));
    const snapshot = await accepts(LDS, listenerOf([mtlsChain([manager([])]), plainChain([manager([])]), ...own]));
    assert.deepEqual([mtlsModeAt(snapshot, { port: 8080 }), admitted(snapshot)], [mode, callers]);
    assert.equal(mtlsModeAt(snapshot, { port: 9090 }), 'PERMISSIVE');
  }
});

test('the most specific chain is chosen, step by step, and no step is taken back', async (t) => {
  const { accepts } = await joined(t);
  const range = (addressPrefix, prefixLen) => [{ addressPrefix, prefixLen }];
  const matches = {
    port: { destinationPort: 1 },
    narrow: { destinationPort: 2, sourcePorts: [9] },
    net: { prefixRanges: range('10.9.0.0', 16) },
    subnet: { prefixRanges: range('10.9.9.0', 24) },
    six: { prefixRanges: range('2001:db8::', 32) },
    name: { serverNames: ['a.b.shop'] },
    wild: { serverNames: ['*.shop'] },
    longer: { serverNames: ['*.b.shop'] },
    direct: { directSourcePrefixRanges: range('10.1.0.0', 16) },
    local: { sourceType: 'SAME_IP_OR_LOOPBACK' },
    source: { sourcePrefixRanges: range('10.0.0.0', 8) },
    sourcePort: { sourcePrefixRanges: range('10.0.0.0', 8), sourcePorts: [7] },
  };
  const named = (name, match) => mtlsChain([manager([rbac({ name })])], match);
  const chains = Object.entries(matches).map(([name, match]) => named(name, match));
  const peer = (ip, port = 5) => ({ peer: { principal: FRONT, ip, port } });
  const cases = [
    ['port', { local: { ip: '10.9.9.9', port: 1 }, sni: 'a.b.shop' }],
    ['default', { local: { ip: '10.9.9.9', port: 2 } }],
    ['net', { local: { ip: '10.9.0.1', port: 3 }, sni: 'a.b.shop' }],
    ['subnet', { local: { ip: '::ffff:10.9.9.9', port: 3 } }],
    ['six', { local: { ip: '2001:db8::1', port: 3 } }],
    ['name', { sni: 'A.b.shop' }],
    ['longer', { sni: 'x.y.b.shop' }],
    ['wild', { sni: 'b.shop' }],
    ['source', { sni: '.shop' }],
    ['direct', peer('10.1.0.1', 7)],
    ['local', peer('127.0.0.1')],
    ['local', peer('10.0.1.2')],
    ['sourcePort', peer('10.2.0.1', 7)],
    ['default', peer('192.0.2.1')],
  ];
  for (const order of [chains, chains.toReversed()]) {
    const snapshot = await accepts(LDS, listenerOf(order, { defaultFilterChain: named('default') }));
    assert.deepEqual(
      cases.map(([, request]) => [decide(snapshot, request).policy, request]),
      cases,
    );
    assert.equal(decide(snapshot, { from: null }).reason, 'closed');
  }
  const closing = [{ filterChainMatch: ISTIO_HTTP }];
  assert.deepEqual(admitted(await accepts(LDS, listenerOf(closing, { defaultFilterChain: named('default') }))), []);
});

test('network RBAC comes first, then each HTTP filter in order', async (t) => {
  const { accepts } = await joined(t);
  const deny = (name, where) => rbac({ action: 'DENY', name, to: path(where) });
  const dryRun = filter('rbac', 'http.rbac.v3.RBAC', { shadowRules: rules({ action: 'DENY', name: 'trial' }) });
  const http = [
    rbac({ action: 'LOG', name: 'log' }),
    dryRun,
    deny('first', '/a'),
    deny('second', '/a'),
    deny('third', '/b'),
  ];
  const filters = [
    networkRbac({ action: 'DENY', name: 'network', from: caller(BATCH) }),
    manager([...http, allow(FRONT)]),
  ];
  const snapshot = await accepts(LDS, listenerOf([mtlsChain(filters)]));
  const requests = [{ from: BATCH, path: '/a' }, { path: '/a' }, { path: '/b' }];
  assert.deepEqual(
    requests.map((request) => decide(snapshot, request).policy),
    ['network', 'first', 'third'],
  );
  const { allowed, audit, dryRun: trials } = decide(snapshot);
  assert.deepEqual([allowed, audit.policy, trials[0].policy, trials[0].allowed], [true, 'log', 'trial', false]);
});

test('ext_authz goes to the provider of that name, or denies', async (t) => {
  const { accepts } = await joined(t);
  const grpcService = { envoyGrpc: { clusterName: 'outbound|9191||opa' } };
  const snapshot = await accepts(
    LDS,
    inbound([filter('authz', 'http.ext_authz.v3.ExtAuthz', { grpcService, failureModeAllow: true })]),
  );
  assert.deepEqual(admitted(snapshot, { providers: { opa: ({ peer }) => peer.principal === BATCH } }), [BATCH]);
  assert.equal(decide(snapshot).reason, 'provider-missing');
});

test('the path is normalised as the connection manager says', async (t) => {
  const { accepts } = await joined(t);
  const paths = ['/admin', '/x/../admin', '//admin', '/x%2F..%2Fadmin'];
  for (const [settings, refused] of [
    [{}, [0]],
    [{ normalizePath: true }, [0, 1]],
    [{ mergeSlashes: true }, [0, 2]],
    [{ normalizePath: true, mergeSlashes: true, pathWithEscapedSlashesAction: 'UNESCAPE_AND_FORWARD' }, [0, 1, 2, 3]],
    [{ pathWithEscapedSlashesAction: 'REJECT_REQUEST' }, [0, 3]],
    [{ pathWithEscapedSlashesAction: 'UNESCAPE_AND_REDIRECT' }, [0, 3]],
  ]) {
    const snapshot = await accepts(LDS, inbound([rbac({ action: 'DENY', to: path('/admin') })], settings));
    assert.deepEqual(
      [settings, paths.flatMap((one, n) => (decide(snapshot, { path: one }).allowed ? [] : [n]))],
      [settings, refused],
    );
  }
});

test('use_remote_address makes the peer the remote address', async (t) => {
  const { accepts } = await joined(t);
  for (const useRemoteAddress of [false, true]) {
    const snapshot = await accepts(LDS, inbound([REMOTE], { useRemoteAddress }));
    assert.equal(decide(snapshot, { remoteIp: '203.0.113.9' }).allowed, !useRemoteAddress);
  }
});

test('a chain carries the peers and the TLS version that it accepts', async (t) => {
  const { accepts } = await joined(t);
  const matchTypedSubjectAltNames = [
    { sanType: 'DNS', matcher: { exact: 'front.web' } },
    { sanType: 'URI', matcher: { suffix: '/sa/front' } },
  ];
  const tlsParams = { tlsMinimumProtocolVersion: 'TLSv1_3' };
  const chain = selectChain(await accepts(LDS, withTls({ matchTypedSubjectAltNames }, { tlsParams })), {
    transport: 'tls',
  });
  assert.deepEqual([chain.acceptedPeers, chain.minTlsVersion], [[{ kind: 'suffix', text: '/sa/front' }], 'TLSv1.3']);
});

test('filters that do not judge the caller are left out', async (t) => {
  const { accepts, client } = await joined(t, { ignoredFilters: ['mine'] });
  const snapshot = await accepts(
    LDS,
    inbound([
      opaqueFilter('cors', 'http.cors.v3.Cors'),
      opaqueFilter('mine', 'http.lua.v3.Lua'),
      { ...opaqueFilter('optional', 'http.lua.v3.Lua'), isOptional: true },
      opaqueFilter('limit', 'http.local_ratelimit.v3.LocalRateLimit'),
      allow(BATCH),
    ]),
  );
  assert.deepEqual(admitted(snapshot), [BATCH]);
  assert.deepEqual(
    client.warnings.map((warning) => /"(\w+)".* is not applied$/.exec(warning)?.[1]),
    ['optional', 'limit'],
  );
});

test('what could change a verdict, and is not applied, is NACKed', async (t) => {
  const { refuses } = await joined(t);
  const policy = (more) =>
    filter('rbac', 'http.rbac.v3.RBAC', { rules: { policies: { p: { ...rules().policies.p, ...more } } } });
  const otherRoots = { combinedValidationContext: { validationContextSdsSecretConfig: { name: 'file-root:/ca.pem' } } };
  for (const [reason, listener] of [
    [/"wasm" \(by ECDS\) is unknown/, inbound([{ name: 'wasm', configDiscovery: { typeUrls: ['wasm'] } }])],
    [/"bare" \(with no config\) is unknown/, inbound([{ name: 'bare' }])],
    [/network filter "echo"/, listenerOf([mtlsChain([opaqueFilter('echo', 'network.echo.v3.Echo'), ...HTTP])])],
    [
      /listener filter "proxy"/,
      { ...inbound([]), listenerFilters: [opaqueFilter('proxy', 'listener.proxy_protocol.v3.ProxyProtocol')] },
    ],
    [/cannot be among the http filters/, inbound([networkRbac()])],
    [/condition/, inbound([policy({ condition: { constExpr: { boolValue: false } } })])],
    [/matcher/, inbound([filter('rbac', 'http.rbac.v3.RBAC', { matcher: {} })])],
    [/action/, inbound([rbac({ action: 7 })])],
    [/regex/i, inbound([rbac({ to: { urlPath: { path: { safeRegex: { regex: '(' } } } } })])],
    [/filterChainMatcher/, { ...inbound([]), filterChainMatcher: {} }],
    [/no filter chain/, listenerOf([])],
    [/chain 1: an earlier chain has the same match/, listenerOf([mtlsChain(HTTP), mtlsChain(TCP)])],
    [/FilterChainMatch is unknown/, listenerOf([mtlsChain(HTTP, { addressSuffix: '0.0.0.1' })])],
    [/partial wildcard/, listenerOf([mtlsChain(HTTP, { serverNames: ['a*.shop'] })])],
    [/useProxyProto/, listenerOf([{ ...mtlsChain(HTTP), useProxyProto: true }])],
    [/"alts" is not supported/, listenerOf([mtlsChain(HTTP, {}, { name: 'alts' })])],
    [/verifyCertificateSpki/, withTls({ verifyCertificateSpki: ['pin'] })],
    [/crl/, withTls({ crl: { filename: 'crl.pem' } })],
    [/only the mesh's own roots/, withTls({}, otherRoots)],
    [/safeRegex/, withTls({ matchSubjectAltNames: [{ safeRegex: { regex: '.*' } }] })],
    [/scopedRoutes/, inbound([], { routeConfig: null, scopedRoutes: {} })],
    [/earlyHeaderMutationExtensions/, inbound([], { earlyHeaderMutationExtensions: [{ name: 'edit' }] })],
    [/upgradeConfigs/, inbound([], { upgradeConfigs: [{ upgradeType: 'websocket', filters: [allow(FRONT)] }] })],
    [/stripAnyHostPort.*the host/, inbound([rbac({ to: header(':authority', 'orders') })], { stripAnyHostPort: true })],
    [/stripAnyHostPort.*the host/, inbound([rbac({ to: header('Host', 'orders') })], { stripAnyHostPort: true })],
    [/xffNumTrustedHops/, inbound([REMOTE], { xffNumTrustedHops: 1 })],
    [
      /"x_role"/,
      inbound([rbac({ to: header('x_role', 'a') })], {
        commonHttpProtocolOptions: { headersWithUnderscoresAction: 'DROP_HEADER' },
      }),
    ],
  ]) {
    await refuses(reason, LDS, listener);
  }
});
