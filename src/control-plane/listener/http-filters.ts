import type { Lowered } from '../../policy/lower.js';
import { HTTP_RBAC_FILTER, JWT_FILTER } from '../../policy/metadata.js';
import type { Warn } from '../../policy/problems.js';
import { CUSTOM_RULE_PREFIX } from '../../policy/rule-names.js';
import type { Stage } from '../../rules/tree.js';
import { jwtAuthnOf, type KeyUris } from './jwt.js';
import { duration, extension } from './messages.js';
import { policiesOf } from './rbac.js';

const PROVIDER_TIMEOUT_MS = 5000;

/** One workload's HTTP filters in a sidecar's order. */
export function httpFiltersOf({ ruleSet, authentication: { jwt } }: Lowered, keyUris: KeyUris, warn: Warn): object[] {
  const { stages, spaceDelimitedClaims } = ruleSet;
  const jwtAuthn = jwt && jwtAuthnOf(jwt, spaceDelimitedClaims, keyUris, warn);
  return [
    ...stages.filter((stage) => stage.beforeAuthentication).flatMap(filtersOf),
    ...(jwtAuthn ? [filter(JWT_FILTER, 'jwt_authn.v3.JwtAuthentication', jwtAuthn)] : []),
    ...stages.filter((stage) => !stage.beforeAuthentication).flatMap(filtersOf),
    filter('envoy.filters.http.router', 'router.v3.Router', {}),
  ];
}

function filtersOf({ action, dryRun, provider, rules }: Stage, place: number): object[] {
  if (provider === undefined) {
    const config = { action: action === 'AUDIT' ? 'LOG' : action, policies: policiesOf(rules) };
    const shadowRulesStatPrefix = `istio_dry_run_${action.toLowerCase()}_`;
    return [rbacFilter(dryRun ? { shadowRules: config, shadowRulesStatPrefix } : { rules: config })];
  }
  // Shadow rules note a match, and that note switches ext_authz on.
  const prefix = `${CUSTOM_RULE_PREFIX}-${provider}`;
  const notePrefix = `istio_ext_authz_${place}_`;
  return [
    rbacFilter({
      shadowRules: { action: 'DENY', policies: policiesOf(rules, `${prefix}-`) },
      shadowRulesStatPrefix: notePrefix,
    }),
    filter('envoy.filters.http.ext_authz', 'ext_authz.v3.ExtAuthz', {
      grpcService: { envoyGrpc: { clusterName: provider }, timeout: duration(PROVIDER_TIMEOUT_MS) },
      transportApiVersion: 'V3',
      filterEnabledMetadata: {
        filter: HTTP_RBAC_FILTER,
        path: [{ key: `${notePrefix}shadow_effective_policy_id` }],
        value: { stringMatch: { prefix } },
      },
    }),
  ];
}

function rbacFilter(config: object): object {
  return filter(HTTP_RBAC_FILTER, 'rbac.v3.RBAC', config);
}

function filter(name: string, type: string, config: object): object {
  return extension(name, `envoy.extensions.filters.http.${type}`, config);
}
