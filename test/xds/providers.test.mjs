import assert from 'node:assert/strict';
import { test } from 'node:test';
import { LDS } from '../support/ads-server.mjs';
import { guarded } from './guarded.mjs';
import { filter, inbound, rules } from './resources.mjs';

const SERVICE = 'opa.istio-system.svc.cluster.local';

/** A CUSTOM policy for every call. istiod 1.29 starts its rules' names with `istio-ext-authz`, and 1.30 adds `-opa`. */
function custom(prefix) {
  const shadowRules = rules({ action: 'DENY', name: `${prefix}-ns[shop]-policy[p]-rule[0]` });
  return inbound([
    filter('rbac', 'http.rbac.v3.RBAC', { shadowRules, shadowRulesStatPrefix: 'istio_ext_authz_' }),
    filter('authz', 'http.ext_authz.v3.ExtAuthz', {
      grpcService: { envoyGrpc: { clusterName: `outbound|9191||${SERVICE}` } },
      filterEnabledMetadata: {
        filter: 'envoy.filters.http.rbac',
        path: [{ key: 'istio_ext_authz_shadow_effective_policy_id' }],
        value: { stringMatch: { prefix } },
      },
    }),
  ]);
}

for (const [prefix, registered, asked] of [
  ['istio-ext-authz', [SERVICE], SERVICE],
  ['istio-ext-authz-opa', [SERVICE], SERVICE],
  ['istio-ext-authz-opa', ['opa'], 'opa'],
  ['istio-ext-authz-opa', [SERVICE, 'opa'], 'opa'],
  ['istio-ext-authz-opa', ['other'], undefined],
]) {
  test(`under the prefix ${prefix}, of the providers ${registered.join(' and ')}, ${asked ?? 'none'} is asked`, async (t) => {
    const calls = [];
    const providers = Object.fromEntries(registered.map((name) => [name, () => calls.push(name) > 0]));
    const { call } = await guarded(t, { [LDS]: [custom(prefix)] }, {}, { providers });
    assert.deepEqual([(await call()).status, calls], asked ? [200, [asked]] : [403, []]);
  });
}
