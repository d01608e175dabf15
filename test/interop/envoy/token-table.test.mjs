// The table that our authenticator is tested by, put to Envoy's jwt_authn filter and to a guarded server.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { CASES } from '../../jwt/cases.mjs';
import { envoyFilter, rbacFilter } from '../../support/policies.mjs';
import { assertAgreement, CALLER, outcomesOf } from './compare.mjs';
import { claim, exactly } from './rows.mjs';
import { envoySides, ourSide } from './sides.mjs';

/** A dry run whose matching rule is named after the subject that RBAC was given. */
const SUBJECT_PROBE = rbacFilter({
  shadow_rules_stat_prefix: 'dry_run_',
  shadow_rules: {
    policies: Object.fromEntries(
      ['u1', 'u2', 'ub'].map((sub) => [
        sub,
        { permissions: [{ any: true }], principals: [claim('sub', exactly(sub))] },
      ]),
    ),
  },
});

function providerOf(provider) {
  return {
    issuer: provider.issuer,
    audiences: provider.audiences,
    local_jwks: { inline_string: provider.keys.jwks },
    from_headers: provider.fromHeaders.map(({ name, prefix }) => ({ name, value_prefix: prefix })),
    from_params: provider.fromParams,
    from_cookies: provider.fromCookies,
    forward: provider.forwardToken,
    forward_payload_header: provider.payloadHeader?.name,
    pad_forward_payload_header: provider.payloadHeader?.padded,
    claim_to_headers: provider.claimHeaders.map(({ name, claim }) => ({ header_name: name, claim_name: claim })),
    payload_in_metadata: 'payload',
  };
}

function requirementOf({ kind, provider, audiences, requirements }) {
  if (requirements) return { [`requires_${kind}`]: { requirements: requirements.map(requirementOf) } };
  if (kind !== 'provider') return { [kind]: {} };
  const name = { provider_name: `p${provider}` };
  return audiences ? { provider_and_audiences: { ...name, audiences } } : name;
}

function filtersOf({ providers, requirements, bypassCorsPreflight }) {
  const config = {
    providers: Object.fromEntries(providers.map((provider, at) => [`p${at}`, providerOf(provider)])),
    rules: [{ match: { prefix: '/' }, requires: requirementOf(requirements[0]) }],
    bypass_cors_preflight: bypassCorsPreflight,
  };
  return [envoyFilter('http.jwt_authn.v3.JwtAuthentication', config, 'envoy.filters.http.jwt_authn'), SUBJECT_PROBE];
}

function asInTable({ status, message, seen, dryRuns }) {
  if (!seen) return { status, message };
  const { 'x-forwarded-client-cert': _, ...headers } = seen.headers;
  return { sub: /^allowed by (\w+)/.exec(dryRuns[0])?.[1], headers, path: seen.path };
}

test('the token table, over HTTP/2 and HTTP/1.1', async (t) => {
  const configs = [...new Set(CASES.map(({ config }) => config))];
  const chains = configs.map((config) => ({ filters: filtersOf(config) }));
  const envoys = await envoySides(t, chains);
  const ours = await Promise.all(chains.map(({ filters }) => ourSide(t, filters)));

  for (const { name, config, call, expected, differs } of CASES) {
    await t.test(differs ? `${name} (differs on purpose)` : name, async () => {
      const [envoy, our] = [envoys, ours].map((sides) => sides[configs.indexOf(config)]);
      const headers = Object.entries(call.headers).flatMap(([key, values]) => [values].flat().map((one) => [key, one]));
      const calls = [false, true].map((http1) => ({ ...call, headers, http1 }));
      const outcomes = await (differs ? outcomesOf(our, CALLER, calls) : assertAgreement([envoy, our], CALLER, calls));
      assert.deepEqual(outcomes.map(asInTable), [expected, expected]);
      if (!differs) return;
      const [theirs] = await outcomesOf(envoy, CALLER, calls);
      assert.notDeepEqual(asInTable(theirs), expected);
    });
  }
});
