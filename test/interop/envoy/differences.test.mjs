// Rows of docs/differences.md that a call can show, each with both outcomes.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { envoyFilter, rbacFilter } from '../../support/policies.mjs';
import { idOf, mesh } from '../../support/ward.mjs';
import { CALLER, outcomesOf, summaryOf } from './compare.mjs';
import { admitting, bearing, DENIED, exactly, header, permitting, rulesOf, sending } from './rows.mjs';
import { envoySides, ourSide } from './sides.mjs';
import { ANY_ISSUER, tokenOf } from './tokens.mjs';

const OPEN = permitting({ any: true });
const FROM_OFFICE = admitting({ remote_ip: { address_prefix: '203.0.113.0', prefix_len: 24 } });
const NO_CONNECTION = envoyFilter('network.rbac.v3.RBAC', {
  stat_prefix: 'tcp',
  rules: rulesOf([{ destination_port: 1 }]),
});
const denying = (permission) => rbacFilter({ rules: { ...rulesOf([permission]), action: 'DENY' } });
const denyingPath = (exact) => denying({ url_path: { path: { exact } } });
const ADMIN = idOf('admin');
const issued = (options) => ({ svid: mesh.issue(idOf('front'), options) });

const ROWS = {
  'x-forwarded-for from a plaintext peer': {
    filters: [FROM_OFFICE],
    caller: { svid: undefined },
    call: sending('x-forwarded-for', '203.0.113.9'),
    outcomes: ['allowed', DENIED],
  },
  'an IPv4 address in IPv6 form in x-forwarded-for': {
    filters: [FROM_OFFICE],
    call: sending('x-forwarded-for', '::ffff:203.0.113.9'),
    outcomes: [DENIED, 'allowed'],
  },
  'two SPIFFE IDs in a certificate': {
    caller: issued({ uris: [idOf('front'), ADMIN] }),
    outcomes: ['allowed', 'cut off'],
  },
  'a SPIFFE ID with a dot segment': { caller: issued({ uris: [`${ADMIN}/../x`] }), outcomes: ['allowed', 'cut off'] },
  'a DNS name that reads as a SPIFFE ID': {
    filters: [admitting({ authenticated: { principal_name: { exact: ADMIN } } })],
    caller: issued({ hosts: [ADMIN] }),
    outcomes: ['allowed', DENIED],
  },
  'a lower-case method': { call: { method: 'delete' }, outcomes: ['allowed', '400'] },
  'OPTIONS *': { call: { method: 'OPTIONS', path: '*' }, outcomes: ['404', '400'] },
  'an escape that routers decode': {
    filters: [denyingPath('/caf%C3%A9')],
    call: { path: '/caf%c3%a9' },
    outcomes: ['allowed', DENIED],
  },
  'a path that starts as a host does': {
    filters: [denyingPath('/admin')],
    call: { path: '//x/admin' },
    outcomes: ['allowed', DENIED],
  },
  'HEAD where GET is denied': {
    filters: [denying(header(':method', exactly('GET')))],
    call: { method: 'HEAD' },
    outcomes: ['allowed', '403'],
  },
  'a list of hosts': {
    filters: [denying(header(':authority', exactly('admin')))],
    call: { host: 'admin,x' },
    outcomes: ['allowed', DENIED],
  },
  "a method's name that Dubbo's headers complete": {
    filters: [denyingPath('/shop.Orders/Delete')],
    call: { path: '/shop.Orders/Del', ...sending('tri-service-version', 'ete') },
    outcomes: ['allowed', DENIED],
  },
  'the order of a query that held a token': {
    filters: [ANY_ISSUER, permitting(header(':path', exactly('/?a=&z=')))],
    call: { path: `/?z=&access_token=${tokenOf({})}&a=` },
    outcomes: ['allowed', DENIED],
  },
  'an unknown critical header in a token': {
    filters: [ANY_ISSUER],
    call: bearing({}, { crit: ['x'], x: 1 }),
    outcomes: ['allowed', '401 Jwt verification fails'],
  },
  'a network filter that refuses': { networkFilters: [NO_CONNECTION], outcomes: ['cut off', DENIED] },
};

test('deliberate differences: Envoy, then meshward', async (t) => {
  const configs = Object.values(ROWS).map((row) => ({ filters: [OPEN], networkFilters: [], ...row }));
  const envoys = await envoySides(t, configs);
  for (const [place, name] of Object.keys(ROWS).entries()) {
    await t.test(name, async (t) => {
      const { filters, networkFilters, caller, call = {}, outcomes } = configs[place];
      const sides = [envoys[place], await ourSide(t, [...networkFilters, ...filters], { trustedProxies: undefined })];
      const got = await Promise.all(sides.map((side) => outcomesOf(side, { ...CALLER, ...caller }, [call])));
      assert.deepEqual(got.flat().map(summaryOf), outcomes);
    });
  }
});

test('a target with the byte a0 reaches the handler raw behind Envoy, and escaped behind meshward', async (t) => {
  const config = { filters: [OPEN], pathNormalization: 'NONE' };
  const sides = [
    ...(await envoySides(t, [config])),
    await ourSide(t, [OPEN], { options: { pathNormalization: 'NONE' } }),
  ];
  const got = await Promise.all(sides.map((side) => outcomesOf(side, CALLER, [{ path: '/a\xa0?\xc3\xa0' }])));
  assert.deepEqual(
    got.flat().map(({ seen }) => seen.path),
    ['/a\xa0?\xc3\xa0', '/a%A0?%C3%A0'],
  );
});
