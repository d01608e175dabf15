// Seeded meshes. Each feature guards a path of its own, so what a call should get follows from the settings alone.
import fc from 'fast-check';
import { PROVIDER_HOST, resource, workload } from '../support/example-mesh.mjs';
import { denyPath } from './pod-ward.mjs';

const pick = (...values) => fc.constantFrom(...values);
const TIER = pick('a', 'b', 'c');
const REVISION_LABEL = 'istio.io/rev';

const POD = fc.record({
  tier: TIER,
  nextTier: TIER,
  hasService: pick(true, true, false),
  hasPodName: fc.boolean(),
  hasBoundToken: fc.boolean(),
  passesLabels: fc.boolean(),
  knowsCluster: fc.boolean(),
  team: pick('red', 'blue'),
  providerName: pick('gate', PROVIDER_HOST),
});

const MESH = fc.record({
  clusterId: pick('Kubernetes', 'east'),
  revision: pick('default', 'canary'),
  trustDomain: pick('cluster.local', 'corp.example'),
  normalization: pick('BASE', 'MERGE_SLASHES'),
  clientCert: pick('UNDEFINED', 'SANITIZE', 'FORWARD_ONLY', 'APPEND_FORWARD', 'SANITIZE_SET', 'ALWAYS_FORWARD_ONLY'),
  deniedTier: TIER,
  strictTier: TIER,
  policyRevision: pick(undefined, 'default', 'canary'),
  patchMatch: pick({}, { proxyVersion: '^1\\..*' }, { proxyVersion: '^0\\..*' }, { metadata: { TEAM: 'red' } }),
  hasPlugin: pick(false, false, true),
  keyFetcher: pick('istiod', 'envoy'),
  keyFormat: pick('jwks', 'certificates'),
  keyTls: pick('DISABLE', 'SIMPLE', 'ISTIO_MUTUAL'),
  pods: fc.array(POD, { minLength: 2, maxLength: 2 }),
});

export function generatedMeshes(options) {
  return fc.sample(MESH, { ...options, unbiased: true });
}

export function podOf({ revision }, { tier, hasService }, place) {
  const labels = { tier, [REVISION_LABEL]: revision };
  return workload('shop', `pod${place}`, `127.0.1.${place + 1}`, hasService ? { 8080: 'HTTP' } : undefined, labels);
}

export function istiodSettingsOf({ clusterId, revision, trustDomain, normalization, clientCert, keyFetcher }) {
  const mesh = {
    trustDomain,
    pathNormalization: { normalization },
    defaultConfig: { proxyHeaders: { forwardedClientCert: clientCert } },
    extensionProviders: [{ name: 'gate', envoyExtAuthzGrpc: { service: PROVIDER_HOST, port: 9191 } }],
  };
  return { clusterId, revision, mesh, env: { PILOT_JWT_ENABLE_REMOTE_JWKS: keyFetcher } };
}

/** The resources that every source reads. The keys of `issuer` are served in plaintext at `keysPort`. */
export function policiesOf({ deniedTier, strictTier, policyRevision }, { issuer, keysPort }) {
  const selecting = (tier) => ({ selector: { matchLabels: { tier } } });
  const { metadata, ...revised } = denyPath('revised', '/revised');
  const front = { from: [{ source: { principals: ['cluster.local/ns/web/sa/front'] } }] };
  const [onPath] = denyPath('', '/front').spec.rules;
  return [
    denyPath('selected', '/selected', selecting(deniedTier)),
    { ...revised, metadata: { ...metadata, labels: { [REVISION_LABEL]: policyRevision } } },
    denyPath('front', '/front', { rules: [{ ...front, ...onPath }] }),
    denyPath('custom', '/custom', { action: 'CUSTOM', provider: { name: 'gate' } }),
    resource('PeerAuthentication', 'shop', 'strict', { ...selecting(strictTier), mtls: { mode: 'STRICT' } }),
    resource('RequestAuthentication', 'shop', 'users', {
      jwtRules: [{ issuer, jwksUri: `http://localhost:${keysPort}/jwks` }],
    }),
  ];
}

/** The resources that only istiod reads. */
export function meshResourcesOf({ patchMatch, hasPlugin, keyTls }, { keysPort }) {
  const policies = { p: { principals: [{ any: true }], permissions: [{ url_path: { path: { exact: '/patched' } } }] } };
  const typed_config = {
    '@type': 'type.googleapis.com/envoy.extensions.filters.http.rbac.v3.RBAC',
    rules: { action: 'DENY', policies },
  };
  const patch = {
    applyTo: 'HTTP_FILTER',
    match: { context: 'SIDECAR_INBOUND', proxy: patchMatch },
    patch: { operation: 'INSERT_FIRST', value: { name: 'own.rbac', typed_config } },
  };
  const plugin = resource('WasmPlugin', 'istio-system', 'audit', { url: 'file:///plugin.wasm' });
  return [
    resource('EnvoyFilter', 'shop', 'patch', { configPatches: [patch] }),
    resource('ServiceEntry', 'shop', 'keys', {
      hosts: ['localhost'],
      ports: [{ number: keysPort, name: 'http', protocol: 'HTTP' }],
      resolution: 'DNS',
      endpoints: [{ address: '127.0.0.1' }],
    }),
    // A host without a dot would stand for a Service of the namespace.
    resource('DestinationRule', 'shop', 'keys', { host: '*', trafficPolicy: { tls: { mode: keyTls } } }),
    ...(hasPlugin ? [{ ...plugin, apiVersion: 'extensions.istio.io/v1alpha1' }] : []),
  ];
}

/** What each probe should get from a pod of this tier: through any source, and where only xDS knows, through that. */
export function expectedOf(mesh, pod, tier) {
  const denies = (holds) => (holds ? 403 : 200);
  const { proxyVersion = '', metadata } = mesh.patchMatch;
  const anySource = {
    selector: denies(tier === mesh.deniedTier),
    revision: denies([undefined, mesh.revision].includes(mesh.policyRevision)),
    trustDomain: 403,
    normalization: mesh.normalization === 'MERGE_SLASHES' ? '/a/b' : '/a//b',
    provider: [200, 403],
    plaintext: tier === mesh.strictTier ? 'closed' : 200,
    token: 200,
  };
  const throughXds = {
    ...anySource,
    token: mesh.keyFetcher === 'envoy' && mesh.keyTls !== 'DISABLE' ? 401 : 200,
    envoyFilter: denies(!proxyVersion.startsWith('^0') && (!metadata || metadata.TEAM === pod.team)),
    clientCert: {
      keepsPeers: !mesh.clientCert.startsWith('SANITIZE'),
      addsOurs: ['UNDEFINED', 'APPEND_FORWARD', 'SANITIZE_SET'].includes(mesh.clientCert),
    },
  };
  return { anySource, throughXds };
}
