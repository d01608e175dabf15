import { lowerEnvoyFilters, RoutedFilter } from '../../policy/envoy/filters.js';
import { quote } from '../../policy/nearest.js';
import type { Warn } from '../../policy/problems.js';
import type { JwtAuthentication } from '../../rules/authentication.js';
import { type Condition, NEVER, PATH_STEPS, type RuleSet, type Stage } from '../../rules/tree.js';
import { checkPreparation, type Preparation } from './connection-manager.js';
import { JWT_AUTHN, typeOf } from './filter-types.js';
import type { Filter, JwtAuthn } from './messages.js';
import { readsOf, withPeerAsRemote } from './reads.js';
import { refuse } from './refuse.js';
import { RouteChoices, unless } from './route-choices.js';
import type { Override, RouteTable } from './routes.js';

/** Each config of a filter gets a condition that rules out every earlier route. */
const MAX_OVERRIDE_WORK = 1_000_000;

/** All of a filter chain that its program depends on. */
export interface ChainFilters {
  readonly network: readonly Filter[];
  readonly http?:
    | { readonly filters: readonly Filter[]; readonly routes: RouteTable; readonly preparation: Preparation }
    | undefined;
}

export interface LoweredChain {
  readonly ruleSet: RuleSet;
  readonly jwt: JwtAuthentication | undefined;
}

export function lowerChain(
  { network, http }: ChainFilters,
  { warn, providers }: { readonly warn: Warn; readonly providers: readonly string[] },
): LoweredChain {
  if (!http) return lowerEnvoyFilters(network.map(bare), PATH_STEPS.NONE, warn, providers);
  const { filters, routes, preparation } = http;
  const choices = new RouteChoices(routes);
  const choiceCount = routes.reduce((sum, host) => sum + host.domains.length + host.routes.length, 0);
  const routed = filters.map((filter, place) => {
    const overrides = new Set<Override>(routes.flatMap((host) => host.routes.map((route) => route.overrides[place])));
    if ([...overrides].every((override) => override === undefined)) return bare(filter);
    if (overrides.size * choiceCount > MAX_OVERRIDE_WORK) {
      const counts = `${overrides.size} configs for ${choiceCount} routes and domains`;
      refuse(`${quote(filter.name ?? '')} has ${counts}, and their product is over the limit of 1,000,000`);
    }
    const where = (config: Override) => choices.where((effect) => effect.overrides[place] === config);
    return new RoutedFilter(
      bare(filter),
      [...overrides].map((config) => ({ when: where(config), config })),
    );
  });
  const { ruleSet, jwt } = lowerEnvoyFilters([...network.map(bare), ...routed], preparation.pathSteps, warn, providers);
  const unrouted = unless(choices.where(({ forwards }) => forwards));
  if (ruleSet.stages.length === 0) warn({ message: 'a filter chain has no rules, so it allows every call' });

  const stages = unrouted === NEVER ? ruleSet.stages : [...ruleSet.stages, refusal(unrouted)];
  const conditions = stages.flatMap(({ rules }) => rules.map(({ condition }) => condition));
  checkPreparation(preparation, readsOf(conditions), warn);
  if (jwt) checkRoutesAgainst(jwt, choices);
  return {
    ruleSet: { ...ruleSet, stages: preparation.remoteIsPeer ? stages.map(ignoreForwarding) : stages },
    jwt: jwt && withClusterNames(jwt, filters),
  };
}

/** Gives each remote key set the name of its cluster, which `KeyClusters` looks up for each snapshot. */
function withClusterNames(jwt: JwtAuthentication, filters: readonly Filter[]): JwtAuthentication {
  const config = filters.find((filter) => typeOf(filter) === JWT_AUTHN)?.typedConfig as JwtAuthn;
  const providers = jwt.providers.map((provider) => {
    const name = config.providers?.[provider.name]?.remoteJwks?.httpUri?.cluster;
    return name && provider.keys.kind === 'uri'
      ? { ...provider, keys: { ...provider.keys, cluster: { name } } }
      : provider;
  });
  return { ...jwt, providers };
}

/** Whether a filter is on is already in the route table. */
function bare({ name, typedConfig }: Filter): Filter {
  return { name, typedConfig } as Filter;
}

/** Envoy answers these calls itself: with a 404, a redirect or a fixed response. */
function refusal(condition: Condition): Stage {
  const rules = [{ policy: '(no route to the application)', index: 0, condition }];
  return { action: 'DENY', dryRun: false, beforeAuthentication: false, rules };
}

function ignoreForwarding(stage: Stage): Stage {
  return { ...stage, rules: stage.rules.map((rule) => ({ ...rule, condition: withPeerAsRemote(rule.condition) })) };
}

/** Envoy chooses a route once. Here each stage chooses, so authentication must not change what the choice rests on. */
function checkRoutesAgainst({ providers }: JwtAuthentication, choices: RouteChoices): void {
  const { headers } = readsOf(choices.tests());
  for (const { payloadHeader, claimHeaders, fromHeaders, forwardToken } of providers) {
    const tokens = fromHeaders.length > 0 ? fromHeaders : [{ name: 'authorization' }];
    const edited = [...(payloadHeader ? [payloadHeader] : []), ...claimHeaders, ...(forwardToken ? [] : tokens)];
    const clash = edited.find(({ name }) => headers.has(name.toLowerCase()));
    if (clash) refuse(`a route matches the header ${quote(clash.name)}, which jwt_authn changes`);
  }
}
