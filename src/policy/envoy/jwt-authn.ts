import type { JwtAuthentication, JwtRequirement } from '../../rules/authentication.js';
import { ALWAYS, type Condition, type Rule, type SpaceDelimitedClaim } from '../../rules/tree.js';
import type { Field } from '../field.js';
import type { RuleCounter } from '../limits.js';
import { unknownName } from '../nearest.js';
import { readEach } from '../problems.js';
import { sortedByName } from '../text.js';
import { spaceDelimitedClaims } from '../tokens.js';
import { readJwtProvider } from './jwt-provider.js';
import { choice, message, nonEmptyList, optionalChoice, sole } from './message.js';
import type { TokenMetadata } from './metadata-matcher.js';
import type { RuleGroup } from './rbac.js';
import { routeCondition } from './route-match.js';
import { onlyWhen, type Route, routeConfig } from './routes.js';

export interface JwtFilter {
  readonly jwt: JwtAuthentication;
  readonly groups: readonly RuleGroup[];
  readonly tokens: TokenMetadata;
  readonly spaceDelimitedClaims: readonly SpaceDelimitedClaim[];
}

const PER_ROUTE = 'envoy.extensions.filters.http.jwt_authn.v3.PerRouteConfig';
const FIELDS = [
  '@type',
  'providers',
  'rules',
  'requirementMap',
  'bypassCorsPreflight',
  'filterStateRules',
  'stripFailureResponse',
  'statPrefix',
] as const;
const REQUIREMENTS = [
  'providerName',
  'providerAndAudiences',
  'requiresAny',
  'requiresAll',
  'allowMissing',
  'allowMissingOrFailed',
] as const;
const NOTHING_REQUIRED: JwtRequirement = { kind: 'all', requirements: [] };

export function readJwtAuthn(name: string, config: Field, routes: readonly Route[], counter: RuleCounter): JwtFilter {
  const given = message(config, FIELDS);
  given.filterStateRules?.fail('rules that depend on filter state are not supported');
  counter.add(given.rules?.children.length ?? 0, given.rules?.position);
  const providers = readEach(
    sortedByName(given.providers?.entries() ?? [], (entry) => entry.name),
    readJwtProvider,
  );
  const places = new Map(providers.map(({ provider }, place) => [provider.name, place]));

  const requirements: JwtRequirement[] = [];
  const add = (field: Field | undefined): number => requirements.push(readRequirement(field, places)) - 1;
  const named = new Map(readEach(given.requirementMap?.entries() ?? [], (entry) => [entry.name, add(entry)]));
  const own =
    given.rules?.list((rule): Rule => {
      const fields = message(rule, ['match', 'requires', 'requirementName']);
      const [kind, requirement] = optionalChoice(fields, ['requires', 'requirementName']) ?? [];
      const index =
        requirement && kind === 'requirementName' ? lookUp(named, requirement, 'requirement') : add(requirement);
      return {
        policy: name,
        index,
        condition: routeCondition(fields.match ?? rule.missing('match')),
        position: rule.position,
      };
    }) ?? [];
  const rules = routes.flatMap(({ when, config: override }) => {
    if (!override) return onlyWhen(when, own);
    const fields = message(routeConfig(override, PER_ROUTE), ['@type', 'disabled', 'requirementName']);
    const [kind, value] = choice(override, ['disabled', 'requirementName'], fields);
    if (kind === 'disabled') return value.boolean() ? [] : value.fail('must be true');
    return [{ policy: name, index: lookUp(named, value, 'requirement'), condition: when }];
  });

  const keys = (all: readonly string[]): Set<string> => new Set(all.filter(Boolean));
  const [first] = rules;
  return {
    jwt: {
      providers: providers.map(({ provider }) => provider),
      requirements,
      bypassCorsPreflight: given.bypassCorsPreflight?.boolean() ?? false,
    },
    // Without the stage, the first requirement always applies. That is all that istiod ever asks for.
    groups:
      first?.index === 0 && fitsEveryPath(first.condition) ? [] : [{ action: 'AUTHENTICATE', dryRun: false, rules }],
    tokens: {
      payloadKeys: keys(providers.map(({ payloadKey }) => payloadKey)),
      otherKeys: keys(providers.flatMap(({ otherKeys }) => otherKeys)),
    },
    spaceDelimitedClaims: spaceDelimitedClaims(providers),
  };
}

function fitsEveryPath(condition: Condition): boolean {
  if (condition.kind !== 'string') return condition === ALWAYS;
  return condition.attribute.kind === 'path' && condition.match.kind === 'prefix' && condition.match.text === '/';
}

function lookUp(places: ReadonlyMap<string, number>, name: Field, what: string): number {
  return places.get(name.string()) ?? name.fail(unknownName(what, name.text, [...places.keys()]));
}

function readRequirement(field: Field | undefined, providers: ReadonlyMap<string, number>): JwtRequirement {
  const chosen = field && optionalChoice(message(field, REQUIREMENTS), REQUIREMENTS);
  if (!chosen) {
    // `allow_missing:` with nothing after it would otherwise read as "verify no token".
    return field?.children[0]?.fail('needs a value, such as {}') ?? NOTHING_REQUIRED;
  }
  const [kind, value] = chosen;
  switch (kind) {
    case 'providerName':
      return { kind: 'provider', provider: lookUp(providers, value, 'provider') };
    case 'providerAndAudiences': {
      const { providerName = value.missing('provider_name'), audiences } = message(value, [
        'providerName',
        'audiences',
      ]);
      return {
        kind: 'provider',
        provider: lookUp(providers, providerName, 'provider'),
        audiences: audiences?.strings() ?? [],
      };
    }
    case 'requiresAny':
    case 'requiresAll': {
      const requirements = nonEmptyList(sole(value, 'requirements'), (item) => readRequirement(item, providers));
      return { kind: kind === 'requiresAny' ? 'any' : 'all', requirements };
    }
    default:
      message(value, []);
      return { kind };
  }
}
