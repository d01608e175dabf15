import { ALWAYS, type Rule } from '../../rules/tree.js';
import { anyOf, matchesConstant } from '../conditions.js';
import type { Field } from '../field.js';
import { HTTP_RBAC_FILTER, NETWORK_RBAC_FILTER } from '../metadata.js';
import { nearestName, unknownName } from '../nearest.js';
import { CUSTOM_RULE_PREFIX } from '../rule-names.js';
import { stringMatch } from './matchers.js';
import { camelCase, message, sole } from './message.js';
import { readMetadataMatcher } from './metadata-matcher.js';
import type { RuleGroup } from './rbac.js';
import { onlyWhen, type Route, routeConfig } from './routes.js';

const PER_ROUTE = 'envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute';
const READ = ['filterEnabled', 'filterEnabledMetadata', 'denyAtDisable', 'grpcService', 'httpService'];

export interface ExtAuthz {
  readonly group: RuleGroup;
  /** The shadow rules that say which calls the provider is asked about. They are no dry run. */
  readonly gate: RuleGroup | undefined;
}

/**
 * A provider function takes the server's place, so the fields that say how to talk to the server are left unread.
 * That includes `failure_mode_allow`: a provider that is missing or fails always refuses.
 */
export function readExtAuthz(
  name: string,
  config: Field,
  routes: readonly Route[],
  network: boolean,
  earlier: readonly RuleGroup[],
  registered: readonly string[],
): ExtAuthz {
  for (const entry of config.entries()) {
    const key = camelCase(entry.name);
    if (!READ.includes(key) && nearestName(key, READ, 2)) entry.fail(unknownName('field', entry.name, READ));
  }
  (member(config, 'filterEnabled') ?? member(config, 'denyAtDisable'))?.fail('runtime switches are not supported');
  const switchedBy = member(config, 'filterEnabledMetadata');
  const { gate, provider } = switchedBy ? findGate(switchedBy, network, earlier) : {};
  const rules: readonly Rule[] = gate?.rules ?? [
    { policy: name, index: 0, condition: ALWAYS, position: config.position },
  ];
  const enabled = routes.filter(
    (route) =>
      !route.config ||
      !message(routeConfig(route.config, PER_ROUTE), ['@type', 'disabled', 'checkSettings']).disabled?.boolean(),
  );
  // istiod sends a provider's own name only since 1.30. Before that, its service was all that there was to go by.
  const names = [provider, serverName(config)].filter((known) => known);
  return {
    gate,
    group: {
      action: 'CUSTOM',
      dryRun: false,
      provider: names.find((known) => known && registered.includes(known)) ?? names[0] ?? name,
      rules: onlyWhen(anyOf(enabled.map(({ when }) => when)), rules),
    },
  };
}

/** istiod writes a CUSTOM policy as shadow rules, and an ext_authz filter that runs if one of them matched. */
function findGate(
  field: Field,
  network: boolean,
  earlier: readonly RuleGroup[],
): { gate?: RuleGroup; provider?: string } {
  const { filter, path, value, invert } = readMetadataMatcher(field);
  const gate = earlier.findLast(({ result }) => result?.key === path[0]);
  if (!gate || invert || path.length > 1 || filter !== (network ? NETWORK_RBAC_FILTER : HTTP_RBAC_FILTER)) {
    return field.fail('only the shadow_effective_policy_id of an earlier RBAC filter can switch this filter on');
  }
  const match = stringMatch(sole(value, 'stringMatch'));
  if (!gate.result?.names.every((name) => matchesConstant(match, name))) {
    value.fail("this must match the name of every policy in the RBAC filter's shadow rules");
  }
  const prefix = `${CUSTOM_RULE_PREFIX}-`;
  return { gate, provider: match.text.startsWith(prefix) ? match.text.slice(prefix.length) : '' };
}

/** The cluster's name, or the host in one of Istio's `outbound|port|subset|host`. */
function serverName(config: Field): string | undefined {
  const server =
    member(config, 'grpcService', 'envoyGrpc', 'clusterName') ??
    member(config, 'grpcService', 'googleGrpc', 'targetUri') ??
    member(config, 'httpService', 'serverUri', 'cluster');
  return server?.string().split('|').at(-1);
}

function member(field: Field | undefined, ...[name, ...rest]: string[]): Field | undefined {
  if (!field || !name) return field;
  return member(
    field.entries().find((entry) => entry.kind !== 'null' && camelCase(entry.name) === name),
    ...rest,
  );
}
