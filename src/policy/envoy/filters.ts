import type { JwtAuthentication } from '../../rules/authentication.js';
import type { Condition, PathSteps, RuleSet, Stage } from '../../rules/tree.js';
import { anyOf } from '../conditions.js';
import { Field, type Fields } from '../field.js';
import { limitExceeded, MAX_FILTERS, RuleCounter } from '../limits.js';
import { nearestName, quote } from '../nearest.js';
import { onceEach, readEach, type Warn } from '../problems.js';
import { spaceDelimitedClaims } from '../tokens.js';
import { readExtAuthz } from './ext-authz.js';
import { type JwtFilter, readJwtAuthn } from './jwt-authn.js';
import { message, typeNameOf, typeOf } from './message.js';
import { NO_TOKEN_METADATA, type TokenMetadata } from './metadata-matcher.js';
import { type RuleGroup, readRbac } from './rbac.js';
import { EVERY_CALL, type Route } from './routes.js';

/** One Envoy filter, validated and lowered. */
export interface Filter {
  readonly network: boolean;
  readonly groups: readonly RuleGroup[];
  /** For ext_authz: an earlier filter's group that it has taken over. */
  readonly gate?: RuleGroup | undefined;
  readonly authentication?: JwtFilter | undefined;
}

/** A filter whose config depends on the route. Where no `when` holds, it does not run. */
export class RoutedFilter {
  constructor(
    readonly filter: unknown,
    /** The conditions exclude each other. An absent config means the filter's own. */
    readonly routes: readonly { readonly when: Condition; readonly config: object | 'disabled' | undefined }[],
  ) {}
}

type Kind = 'rbac' | 'jwt' | 'extAuthz' | 'router';

const KINDS: ReadonlyMap<string, Kind> = new Map([
  ['envoy.extensions.filters.http.rbac.v3.RBAC', 'rbac'],
  ['envoy.extensions.filters.network.rbac.v3.RBAC', 'rbac'],
  ['envoy.extensions.filters.http.jwt_authn.v3.JwtAuthentication', 'jwt'],
  ['envoy.extensions.filters.http.ext_authz.v3.ExtAuthz', 'extAuthz'],
  ['envoy.extensions.filters.network.ext_authz.v3.ExtAuthz', 'extAuthz'],
  ['envoy.extensions.filters.http.router.v3.Router', 'router'],
]);

/** With no jwt_authn filter in the input, the caller supplies the claims, under the key that Istio uses. */
const CALLERS_CLAIMS: TokenMetadata = { payloadKeys: new Set(['payload']), otherKeys: new Set() };

export function isSecurityFilter(typeUrl: string): boolean {
  return (KINDS.get(typeNameOf(typeUrl)) ?? 'router') !== 'router';
}

/**
 * Lowers filters that are given as proto-JSON objects or as `RoutedFilter`s: network filters, then HTTP filters.
 * `providers` holds the names that the application has registered, by which an ext_authz filter's name is chosen.
 */
export function lowerEnvoyFilters(
  filters: readonly unknown[],
  pathSteps: PathSteps,
  warn: Warn,
  providers: readonly string[] = [],
): { ruleSet: RuleSet; jwt: JwtAuthentication | undefined } {
  const opened = readEach(filters.entries(), ([place, filter]) => {
    const name = `filters[${place}]`;
    if (!(filter instanceof RoutedFilter)) return open(Field.of(filter, name), EVERY_CALL);
    return open(Field.of(filter.filter, name), routesOf(filter, name));
  });
  return joinFilters(readChain(opened, onceEach(warn), new RuleCounter(), providers), pathSteps);
}

export function readFilters(filters: readonly Field[], warn: Warn, counter: RuleCounter): Filter[] {
  return readChain(
    readEach(filters, (filter) => open(filter, EVERY_CALL)),
    warn,
    counter,
    [],
  );
}

/** Routes that share a config become one, so that its rules are not repeated for each. */
function routesOf({ routes }: RoutedFilter, name: string): Route[] {
  const byConfig = new Map<object | undefined, Condition[]>();
  for (const { when, config } of routes) {
    if (config !== 'disabled' && !byConfig.get(config)?.push(when)) byConfig.set(config, [when]);
  }
  return [...byConfig].map(([config, whens]) => ({
    when: anyOf(whens),
    config: config && Field.of(config, `${name}.typedPerFilterConfig`),
  }));
}

interface Opened {
  readonly name: string;
  readonly kind: Kind;
  readonly network: boolean;
  readonly config: Field;
  readonly routes: readonly Route[];
}

function open(filter: Field, routes: readonly Route[]): Opened {
  const given = filter.get('@type')
    ? { typedConfig: filter }
    : message(filter, ['name', 'typedConfig', 'disabled', 'isOptional']);
  const { name, disabled, typedConfig: config = filter.missing('typed_config') }: Fields<string> = given;
  const type = typeOf(config);
  const kind = KINDS.get(type);
  if (!kind) {
    const nearest = nearestName(type, [...KINDS.keys()], 3);
    const advice = nearest ? `did you mean "${nearest}"?` : 'those that are: RBAC, jwt_authn, ext_authz and the router';
    return config.fail(`the filter ${quote(type)} is not supported; ${advice}`);
  }
  return {
    name: name?.string() || type,
    kind,
    network: type.includes('.network.'),
    config,
    // A disabled filter runs only on the routes that have a config for it.
    routes: disabled?.boolean() ? routes.filter((route) => route.config) : routes,
  };
}

function readChain(chain: readonly Opened[], warn: Warn, counter: RuleCounter, providers: readonly string[]): Filter[] {
  const extra = chain[MAX_FILTERS];
  if (extra) throw limitExceeded(extra.config.diagnostic('the chain is over the limit of 1,000 filters'));
  const [jwt, secondJwt] = chain.filter(({ kind }) => kind === 'jwt');
  secondJwt?.config.fail('only one jwt_authn filter is supported; put all the providers in it');
  const authentication = jwt && readJwtAuthn(jwt.name, jwt.config, jwt.routes, counter);
  let tokens = jwt ? NO_TOKEN_METADATA : CALLERS_CLAIMS;
  const earlier: Record<'network' | 'http', RuleGroup[]> = { network: [], http: [] };

  return readEach(chain.entries(), ([place, { name, kind, network, config, routes }]): Filter => {
    const previous = chain[place - 1];
    if (network && previous?.network === false) config.fail('network filters must come before HTTP filters');
    if (previous?.kind === 'router') config.fail('Envoy runs no filter after the router');
    const layer = earlier[network ? 'network' : 'http'];
    switch (kind) {
      case 'router':
        return { network, groups: [] };
      case 'jwt':
        tokens = authentication?.tokens ?? tokens;
        return { network, groups: authentication?.groups ?? [], authentication };
      case 'rbac': {
        const groups = readRbac(
          config,
          routes,
          { network, tokens: network ? NO_TOKEN_METADATA : tokens, warn },
          counter,
        );
        layer.push(...groups);
        return { network, groups };
      }
      case 'extAuthz': {
        const { group, gate } = readExtAuthz(name, config, routes, network, layer, providers);
        return { network, groups: [group], gate };
      }
    }
  });
}

/** Puts the filters' stages in one rule set, and marks those that run before a token is verified. */
export function joinFilters(
  filters: readonly Filter[],
  pathNormalization: PathSteps,
): { ruleSet: RuleSet; jwt: JwtAuthentication | undefined } {
  const gates = new Set(filters.map(({ gate }) => gate));
  const jwtPlace = filters.findIndex(({ authentication }) => authentication);
  const authentication = filters[jwtPlace]?.authentication;
  const stages: Stage[] = [];
  for (const [place, { network, groups }] of filters.entries()) {
    for (const { action, dryRun, provider, rules } of groups.filter((group) => !gates.has(group))) {
      // With no jwt_authn filter to go by, a leading ext_authz stands where Istio puts it.
      const leads = action === 'CUSTOM' && stages.at(-1)?.beforeAuthentication !== false;
      const beforeAuthentication = authentication
        ? place <= jwtPlace
        : network || (leads && !rules.some(({ condition }) => readsClaims(condition)));
      stages.push({ action, dryRun, beforeAuthentication, ...(provider && { provider }), rules });
    }
  }
  const claims = authentication?.spaceDelimitedClaims ?? spaceDelimitedClaims([]);
  return { ruleSet: { stages, pathNormalization, spaceDelimitedClaims: claims }, jwt: authentication?.jwt };
}

function readsClaims(condition: Condition): boolean {
  if (condition.kind === 'and' || condition.kind === 'or') return condition.conditions.some(readsClaims);
  if (condition.kind === 'not') return readsClaims(condition.condition);
  return condition.kind !== 'port' && condition.kind !== 'ip' && condition.attribute.kind === 'claim';
}
