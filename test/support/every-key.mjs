const WILDCARDS = ['a', 'b*', '*c', '*'];
const VALUES = {
  'source.ip': ['10.0.0.1', '10.1.0.0/16', '::ffff:10.2.0.0/112', '0.0.0.0/0'],
  'remote.ip': ['2001:db8::/32', '10.0.0.9/8'],
  'destination.ip': ['10.0.1.2', '::1'],
  'destination.port': ['1', '8080', '65535'],
  'source.principal': ['cluster.local/ns/web/sa/front', 'old.example/*', '*/sa/admin', '*'],
  'source.namespace': WILDCARDS,
  'source.serviceAccount': ['front', 'web/admin'],
  'source.trustDomain': ['cluster.local', '*.example'],
  'request.auth.principal': ['https://id.example/u1', 'https://id.example/*', '*/u2', '*'],
  'request.auth.audiences': WILDCARDS,
  'request.auth.presenter': WILDCARDS,
  'request.auth.claims[scope]': WILDCARDS,
  'request.auth.claims[org][team]': ['é*'],
  'request.headers[X-Tenant]': WILDCARDS,
  'request.attributes[pod]': WILDCARDS,
  'connection.sni': WILDCARDS,
  'dubbo.service': WILDCARDS,
  'dubbo.method': WILDCARDS,
  'dubbo.version': ['1.0.0', '2.*'],
  'dubbo.group': WILDCARDS,
  'dubbo.application': WILDCARDS,
  'experimental.envoy.filters.a[b]': ['c'],
};

/** Rules for each `when` key and value, as it is and negated, behind a host of its own so that no rule hides another. */
export const EVERY_KEY = Object.entries(VALUES)
  .flatMap(([key, values]) =>
    values.flatMap((value) => [
      { key, values: [value] },
      { key, notValues: [value] },
    ]),
  )
  .map((when, place) => ({ to: [{ operation: { hosts: [`h${place}`] } }], when: [when] }));
