// Whatever a caller sends, no handler that the policy guards runs.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { runs } from '../../engine/rule-sets.mjs';
import { authorizationPolicy } from '../../support/policies.mjs';
import { allow, deny, startWard, WORKLOAD } from '../../support/ward.mjs';
import { FRAMEWORKS, ROUTES } from './apps.mjs';
import { choices, recording, Tally } from './calls.mjs';
import { oddCall } from './odd-calls.mjs';

const NORMALIZATIONS = ['NONE', 'BASE', 'MERGE_SLASHES', 'DECODE_AND_MERGE_SLASHES'];
const [OPEN_HOST, GUARDED_HOST] = ['www.shop.example', 'admin.internal'];
const GUARDED_HOSTS = [GUARDED_HOST, `${GUARDED_HOST}:*`];
const CALLS_EACH = 200;

const to = (operation) => ({ to: [{ operation }] });
const naming = ({ rule, method }) => ({ paths: [rule], methods: [method] });
const guarding = (guarded) => [...guarded.map((route) => to(naming(route))), to({ hosts: GUARDED_HOSTS })];

/** Each way to guard these routes, and the guarded host. */
const POLICIES = {
  DENY: (guarded) => deny(...guarding(guarded)),
  CUSTOM: (guarded) => authorizationPolicy({ action: 'CUSTOM', provider: { name: 'no' }, rules: guarding(guarded) }),
  ALLOW: (guarded) =>
    allow(
      ...ROUTES.filter((route) => !guarded.includes(route)).map((route) =>
        to({ ...naming(route), hosts: ['*.example'] }),
      ),
    ),
  'ALLOW all but': (guarded) =>
    allow(
      ...['GET', 'DELETE'].map((method) => {
        const notPaths = ['/none', ...guarded.filter((route) => route.method === method).map(({ rule }) => rule)];
        return to({ methods: [method], notPaths, notHosts: GUARDED_HOSTS });
      }),
    ),
};

const honestCall = ({ method, path }, host = OPEN_HOST) => ({ method, path, host, headers: [] });

for (const [framework, serverOf] of Object.entries(FRAMEWORKS)) {
  test(framework, async (t) => {
    const tally = new Tally();
    for (const pathNormalization of NORMALIZATIONS) {
      const options = { workload: { ...WORKLOAD, pathNormalization }, providers: { no: () => false } };
      const { ward, policy } = await startWard(t, [deny({})], options);
      const { send, ran } = recording();
      const target = { port: await ward.listen(await serverOf(ward, ran), '127.0.0.1:0') };
      const random = choices(`${framework} ${pathNormalization}`);

      for (let round = 0; round < runs(4).numRuns; round++) {
        const [form, policyFor] = Object.entries(POLICIES)[round % 4];
        const kept = random.pick(ROUTES);
        const guarded = ROUTES.filter((route) => route !== kept && random.oneIn(2));
        const open = ROUTES.filter((route) => !guarded.includes(route));
        policy.set([policyFor(guarded)]);

        const served = await send(
          target,
          open.map((route) => honestCall(route)),
        );
        assert.deepEqual(
          served.map(({ ran }) => ran?.route),
          open,
          `${pathNormalization}, ${form}: honest calls`,
        );

        const honest = [
          ...ROUTES.map((route) => honestCall(route)),
          ...[1, 2].map(() => honestCall(kept, GUARDED_HOST)),
        ];
        const calls = Array.from({ length: CALLS_EACH }, () => oddCall(random, honest));
        const isGuarded = ({ route, hostname }) => guarded.includes(route) || hostname?.toLowerCase() === GUARDED_HOST;
        tally.add(await send(target, calls), isGuarded, { pathNormalization, form });
      }
    }
    tally.conclude(t);
  });
}
