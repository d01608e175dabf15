import assert from 'node:assert/strict';
import { test } from 'node:test';
import { interpret } from '#dist/rules/interpreter';
import { authorizationPolicy, lower, rbacFilter, textOf } from '../support/policies.mjs';
import { requestsFor } from '../support/requests.mjs';

const ISTIO = textOf([
  authorizationPolicy({
    rules: [
      {
        from: [
          { source: { namespaces: ['web', 'ops*'], notPrincipals: ['*/sa/guest'], ipBlocks: ['10.0.0.0/8'] } },
          { source: { serviceAccounts: ['lab/probe'], remoteIpBlocks: ['2001:db8::/32'] } },
        ],
        to: [
          { operation: { methods: ['PUT'], paths: ['/api/*', '/v1/{*}/items'], notPaths: ['*.bak'], ports: ['9090'] } },
        ],
        when: [
          { key: 'request.auth.claims[org][roles]', values: ['admin', 'owner'] },
          { key: 'request.headers[x-team]', values: ['blue*'], notValues: ['blue-old'] },
          { key: 'request.attributes[pod]', values: ['café'] },
        ],
      },
    ],
  }),
  authorizationPolicy(
    { action: 'DENY', rules: [{ to: [{ operation: { hosts: ['*.internal'] } }] }] },
    { name: 'deny' },
  ),
]);

const ENVOY = textOf(
  rbacFilter({
    rules: {
      policies: {
        p: {
          permissions: [{ url_path: { path: { safe_regex: { regex: '/v[12]/(a|bc)+' } } } }],
          principals: [{ header: { name: 'x-n', range_match: { start: 5, end: 70 } } }],
        },
      },
    },
  }),
);

for (const [text, before, after] of [
  [ISTIO, '"web"', '"web*"'],
  [ISTIO, 'ops*', 'ops'],
  [ISTIO, '*/sa/guest', '*/sa/guests'],
  [ISTIO, '/8', '/9'],
  [ISTIO, 'lab/probe', 'lab/prob'],
  [ISTIO, '/32', '/31'],
  [ISTIO, 'PUT', 'PU*'],
  [ISTIO, '/api/*', '/api*'],
  [ISTIO, '{*}/items', '{*}/items/'],
  [ISTIO, '*.bak', '*bak'],
  [ISTIO, '9090', '9091'],
  [ISTIO, 'owner', '*owner'],
  [ISTIO, 'blue-old', 'blue-old*'],
  [ISTIO, 'café', 'cafe'],
  [ISTIO, '*.internal', '*internal'],
  [ENVOY, '[12]', '[1]'],
  [ENVOY, '70', '71'],
]) {
  test(`the samples of the old rules notice ${before} becoming ${after}`, () => {
    const [old, changed] = [text, text.replace(before, after)].map((each) => lower(each).ruleSet);
    assert.ok(
      requestsFor(old).some((request) => interpret(old, request).allowed !== interpret(changed, request).allowed),
    );
  });
}

test('the seed fixes the samples', () => {
  const { ruleSet } = lower(ISTIO);
  assert.deepEqual(requestsFor(ruleSet, { seed: 2 }), requestsFor(ruleSet, { seed: 2 }));
  assert.notDeepEqual(requestsFor(ruleSet, { seed: 2 }), requestsFor(ruleSet, { seed: 3 }));
});
