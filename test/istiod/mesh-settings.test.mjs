// What real meshes turn on beside their policies. None of it may cause a NACK or move a verdict.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { CLUSTER, LISTENER } from '#dist/sources/xds/messages';
import { capturedPolicies, MESH_CONFIG, PROVIDER, resource, WORKLOADS } from '../support/example-mesh.mjs';
import { assertSameSecurity, fromFiles } from '../support/same-security.mjs';
import { startIstiod } from './istiod.mjs';
import { resourcesFor, watchIstiod } from './xds-client.mjs';

const { orders, billing } = WORKLOADS;
const COLLECTOR = { service: 'opa.istio-system.svc.cluster.local', port: 9191 };
const HOST = 'orders.store.svc.cluster.local';

const providers = (...more) => ({ extensionProviders: [...MESH_CONFIG.extensionProviders, ...more] });
const telemetry = (spec) => ({ ...resource('Telemetry', 'store', 'all', spec), apiVersion: 'telemetry.istio.io/v1' });
const trafficPolicy = (host, trafficPolicy) => resource('DestinationRule', 'store', 'rule', { host, trafficPolicy });
const external = (name, spec) =>
  resource('ServiceEntry', 'store', name, {
    hosts: [`${name}.example`],
    ports: [
      { number: 443, name: 'tls', protocol: 'TLS' },
      { number: 80, name: 'http', protocol: 'HTTP' },
    ],
    ...spec,
  });

/** Text that the listeners and clusters must hold (`sends`) or not (`lacks`) shows that a setting took effect. */
const SETTINGS = {
  "the chart's metrics, and an access log": {
    sends: 'istio.stats',
    mesh: { defaultProviders: { metrics: ['prometheus'] }, enablePrometheusMerge: true, accessLogFile: '/dev/stdout' },
  },
  'tracing and log collectors': {
    sends: 'envoy.tracers.opentelemetry',
    mesh: {
      ...providers({ name: 'traces', opentelemetry: COLLECTOR }, { name: 'logs', envoyOtelAls: COLLECTOR }),
      enableEnvoyAccessLogService: true,
    },
    resources: [
      telemetry({
        tracing: [{ providers: [{ name: 'traces' }], customTags: { team: { literal: { value: 'a' } } } }],
        accessLogging: [{ providers: [{ name: 'logs' }], filter: { expression: 'response.code >= 400' } }],
        metrics: [{ providers: [{ name: 'prometheus' }] }],
      }),
    ],
  },
  'an HTTP provider for CUSTOM': {
    sends: '/check',
    mesh: {
      extensionProviders: [
        {
          name: 'opa',
          envoyExtAuthzHttp: {
            ...COLLECTOR,
            pathPrefix: '/check',
            includeRequestHeadersInCheck: ['authorization'],
            headersToUpstreamOnAllow: ['x-user'],
            includeRequestBodyInCheck: { maxRequestBytes: 1024 },
          },
        },
      ],
    },
  },
  'TLS 1.3 alone': { mesh: { meshMTLS: { minProtocolVersion: 'TLSV1_3' } }, minTlsVersion: 'TLSv1.3' },
  'chosen ciphers': {
    sends: 'ECDHE-ECDSA-CHACHA20-POLY1305',
    mesh: { meshMTLS: { cipherSuites: ['ECDHE-ECDSA-CHACHA20-POLY1305'] } },
  },
  FIPS: { sends: 'P-256', env: { COMPLIANCE_POLICY: 'fips-140-2' } },
  'proxy headers, timeouts and keepalive': {
    sends: 'preserve_case',
    mesh: {
      protocolDetectionTimeout: '5s',
      tcpKeepalive: { time: '60s' },
      h2UpgradePolicy: 'UPGRADE',
      outboundTrafficPolicy: { mode: 'REGISTRY_ONLY' },
      inboundTrafficPolicy: { mode: 'LOCALHOST' },
      defaultConfig: {
        proxyHeaders: {
          forwardedClientCert: 'SANITIZE',
          server: { disabled: true },
          requestId: { disabled: true },
          metadataExchangeHeaders: { mode: 'IN_MESH' },
          preserveHttp1HeaderCase: true,
        },
      },
    },
    env: { PILOT_HTTP10: 'true' },
  },
  'two IP families': { sends: '\x12\x02::', env: { ISTIO_DUAL_STACK: 'true' }, ip: `${orders.ip},2001:db8::11` },
  'a Sidecar resource': {
    lacks: 'billing.legacy',
    resources: [
      resource('Sidecar', 'store', 'orders', {
        workloadSelector: { labels: { app: 'orders' } },
        ingress: Object.entries(orders.ports).map(([port, protocol]) => ({
          port: { number: Number(port), name: `p${port}`, protocol },
          defaultEndpoint: `127.0.0.1:${port}`,
        })),
        inboundConnectionPool: { http: { http2MaxRequests: 100 } },
        egress: [{ hosts: ['./*', 'istio-system/*'] }],
      }),
    ],
  },
  'traffic rules and outside services': {
    sends: 'outbound|443||dns.example',
    outside: [
      external('dns', { resolution: 'DNS' }),
      external('any', { hosts: ['*.any.example'], resolution: 'NONE' }),
    ],
    resources: [
      trafficPolicy(HOST, {
        connectionPool: { tcp: { maxConnections: 10 }, http: { maxConcurrentStreams: 5, idleTimeout: '9s' } },
        outlierDetection: { consecutive5xxErrors: 3 },
        loadBalancer: { consistentHash: { httpHeaderName: 'x-user' } },
      }),
      resource('VirtualService', 'store', 'orders', {
        hosts: [HOST],
        http: [{ fault: { abort: { httpStatus: 500 } }, route: [{ destination: { host: HOST } }] }],
      }),
      { ...trafficPolicy('dns.example', { tls: { mode: 'SIMPLE' } }), metadata: { namespace: 'store', name: 'dns' } },
    ],
  },
};

for (const [name, setting] of Object.entries(SETTINGS)) {
  test(name, async (t) => {
    const { env, resources = [], outside, ip = orders.ip, sends, lacks, minTlsVersion } = setting;
    const mesh = { ...MESH_CONFIG, ...setting.mesh };
    const policies = [...capturedPolicies(), ...resources];
    const istiod = await startIstiod(t, { policies, workloads: [PROVIDER, orders, billing], outside, mesh, env });
    const workload = { ...orders, ip };
    const sent = await Promise.all([LISTENER, CLUSTER].map((type) => resourcesFor(istiod, workload, { type })));
    if (sends) assert.ok(Buffer.concat(sent.flat()).includes(sends));
    if (lacks) assert.ok(!Buffer.concat(sent.flat()).includes(lacks));

    const snapshot = await (await watchIstiod(t, istiod, workload)).next();
    assertSameSecurity(snapshot, fromFiles(capturedPolicies(), orders, { mesh, count: 200 }));
    const versions = snapshot.chains.filter(({ serves }) => serves === 'mtls').map((chain) => chain.minTlsVersion);
    assert.deepEqual(new Set(versions), new Set([minTlsVersion]));
    assert.doesNotMatch(istiod.log(), /ACK ERROR/);
  });
}
