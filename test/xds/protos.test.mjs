import assert from 'node:assert/strict';
import { test } from 'node:test';
import { messageTypes } from '#dist/xds/protos';
import { TOLERATED } from '#dist/xds/tolerated';
import { upstream } from '../support/envoy-protos.mjs';

/** Newer than the definitions that npm has. The interop suite holds them, and Istio's and SPIFFE's, against Go's. */
const NEWER = [
  'envoy.config.cluster.v3.Cluster.transportSocketMatcher',
  'envoy.config.listener.v3.Listener.fcdsConfig',
  'envoy.config.rbac.v3.Permission.sourcedMetadata',
  'envoy.config.rbac.v3.Principal.sourcedMetadata',
  'envoy.config.rbac.v3.SourcedMetadata.metadataMatcher',
  'envoy.config.rbac.v3.SourcedMetadata.metadataSource',
  'envoy.config.route.v3.Route.routeSpecifiers',
  'envoy.config.route.v3.RouteConfiguration.routeSpecifiers',
  'envoy.config.route.v3.RouteConfiguration.vhostHeader',
  'envoy.config.route.v3.VirtualHost.routeSpecifiers',
  'envoy.extensions.filters.http.jwt_authn.v3.JwtAuthentication.statPrefix',
  'envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager.forwardClientCertMatcher',
  'envoy.extensions.filters.network.rbac.v3.RBAC.delayDeny',
  'envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext.autoSniSanValidation',
];

const fields = [...messageTypes()]
  .filter(([name]) => /^(envoy|xds|udpa|google\.rpc)\./.test(name))
  .flatMap(([name, type]) =>
    type.fieldsArray.map((ours) => ({
      name: `${name}.${ours.name}`,
      ours,
      theirs: upstream.lookup(`.${name}`)?.fieldsArray.find(({ id }) => id === ours.id),
    })),
  );

function shapeOf({ name, repeated, map, keyType, type, resolvedType }) {
  return { name, repeated, map, keyType, type: resolvedType?.fullName ?? type };
}

test("each field has upstream's name, number and type", () => {
  const known = fields.filter(({ theirs }) => theirs);
  assert.ok(known.length > 300, `only ${known.length} fields were found`);
  for (const { name, ours, theirs } of known) {
    const presenceOnly = ours.type === 'google.protobuf.Empty' && theirs.resolvedType?.fields;
    const expected = { ...shapeOf(theirs), ...(presenceOnly && { type: '.google.protobuf.Empty' }) };
    assert.deepEqual(shapeOf(ours), expected, name);
    for (const [value, number] of Object.entries(ours.resolvedType?.values ?? {})) {
      assert.equal(number, theirs.resolvedType.values[value], `${name}: ${value}`);
    }
  }
  const unknown = fields.filter(({ theirs }) => !theirs).map(({ name }) => name);
  assert.deepEqual(unknown.sort(), NEWER);
});

test('a kind of match is present even at its default value', () => {
  // A oneof member at its default value, such as `exact: ""`, still says something.
  const lost = fields.filter(
    ({ ours, theirs }) => theirs?.partOf?.name.includes('match') && !ours.hasPresence && !ours.resolvedType,
  );
  assert.deepEqual(
    lost.map(({ name }) => name),
    [],
  );
});

test('only messages that exist are tolerated, and none that says what matches', () => {
  for (const name of TOLERATED) {
    assert.ok(messageTypes().has(name), name);
    assert.doesNotMatch(name, /rbac|jwt_authn|matcher|Match$|\.CertificateValidationContext/i);
  }
});
