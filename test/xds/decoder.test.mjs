import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { job } from '#dist/sources/xds/listener-job';
import { MessageDecoder } from '#dist/xds/proto-json';
import { LDS } from '../support/ads-server.mjs';
import { encode, typed, typeUrl } from '../support/envoy-protos.mjs';
import { allow, caller, FRONT, inbound, rules } from './resources.mjs';

const RBAC = 'envoy.extensions.filters.http.rbac.v3.RBAC';
const PRINCIPAL = 'envoy.config.rbac.v3.Principal';
const FILTER = 'envoy.config.listener.v3.Filter';
/** Field 1000, a varint. */
const FROM_THE_FUTURE = Buffer.of(0xc0, 0x3e, 1);

const decode = (type, ...parts) => new MessageDecoder().decode(type, Buffer.concat(parts));

test('a message reads as its proto-JSON', () => {
  const json = { rules: rules({ action: 'DENY', from: caller(''), to: { destinationPort: 0 } }) };
  assert.deepEqual(decode(RBAC, encode(RBAC, json)), json);
});

test('an unknown field is skipped only where it cannot change a verdict', () => {
  assert.deepEqual(decode(LDS, encode(LDS, { name: 'a', statPrefix: 'b' }), FROM_THE_FUTURE), { name: 'a' });
  for (const type of [
    RBAC,
    PRINCIPAL,
    'envoy.config.rbac.v3.Policy',
    'envoy.config.rbac.v3.Permission',
    'envoy.config.listener.v3.FilterChainMatch',
    'envoy.config.route.v3.RouteMatch',
    'envoy.config.route.v3.HeaderMatcher',
    'envoy.type.matcher.v3.StringMatcher',
    'envoy.extensions.filters.http.jwt_authn.v3.JwtProvider',
    'envoy.extensions.transport_sockets.tls.v3.CertificateValidationContext',
  ]) {
    assert.throws(() => decode(type, FROM_THE_FUTURE), { message: new RegExp(`field 1000 of ${type} is unknown`) });
  }
});

test('a known field of another wire type is refused', () => {
  assert.throws(() => decode(LDS, Buffer.of(3 << 3, 1)), /field 3 of .*Listener has the wrong type/);
});

test('a TypedStruct reads as the message that it stands for', () => {
  const wrapped = (wrapper, value) =>
    encode(FILTER, { typedConfig: typed(wrapper, { typeUrl: typeUrl(RBAC), value }) });
  for (const wrapper of ['xds.type.v3.TypedStruct', 'udpa.type.v1.TypedStruct']) {
    const { typedConfig } = decode(FILTER, wrapped(wrapper, { shadow_rules: { action: 'DENY' } }));
    assert.deepEqual(typedConfig, typed(RBAC, { shadowRules: { action: 'DENY' } }));
    assert.throws(() => decode(FILTER, wrapped(wrapper, { rule: {} })), /rule/);
  }
});

test('nesting without end is refused, and does not overflow the stack', () => {
  const notId = 8;
  let bytes = encode(PRINCIPAL, { any: true });
  for (let depth = 0; depth < 5000; depth++) {
    const length = bytes.length < 128 ? [bytes.length] : [(bytes.length & 127) | 128, bytes.length >> 7];
    bytes = Buffer.concat([Buffer.of((notId << 3) | 2, ...length), bytes]);
  }
  assert.throws(() => decode(PRINCIPAL, bytes), { code: 'ERR_POLICY_INVALID', message: /depth/ });
});

test('a damaged listener compiles or is refused, and breaks nothing', () => {
  const whole = encode(LDS, inbound([allow(FRONT)]));
  const edits = fc.array(fc.tuple(fc.nat(whole.length - 1), fc.nat(255)), { minLength: 1, maxLength: 3 });
  const outcomes = new Set();
  for (const list of fc.sample(edits, { seed: 4, numRuns: 600, unbiased: true })) {
    const listener = Buffer.from(whole);
    for (const [place, byte] of list) listener[place] = byte;
    try {
      job.run({ listener, routes: new Map(), compiled: new Set(), ignoredFilters: [] }, () => {});
      outcomes.add('compiled');
    } catch (error) {
      outcomes.add(error.code ?? error.stack);
    }
  }
  assert.deepEqual([...outcomes].sort(), ['ERR_POLICY_INVALID', 'compiled']);
});
