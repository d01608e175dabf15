import type { JwtAuthentication, JwtKeys, JwtRequirement } from '../../rules/authentication.js';
import type { SpaceDelimitedClaim } from '../../rules/tree.js';
import type { Field, Fields } from '../field.js';
import { sortedByName } from '../text.js';
import {
  checkCompleteJwks,
  DEFAULT_CLOCK_SKEW_SECONDS,
  headerName,
  ISTIO_SPACE_DELIMITED,
  jwksTimeout,
  jwksUri,
  spaceDelimitedClaims,
} from '../tokens.js';
import { ATTACHMENT_FIELDS, readAttachment, readSpec } from './attachment.js';
import type { JwtRule, RequestAuthentication } from './resources.js';
import { oldestFirst } from './select.js';

const JWT_RULE = [
  'issuer',
  'audiences',
  'jwksUri',
  'jwks',
  'fromHeaders',
  'fromParams',
  'fromCookies',
  'outputPayloadToHeader',
  'forwardOriginalToken',
  'outputClaimToHeaders',
  'timeout',
  'spaceDelimitedClaims',
] as const;

export function readRequestAuthentication(document: Field): RequestAuthentication {
  const attachment = readAttachment(document);
  const { jwtRules } = readSpec(document, [...ATTACHMENT_FIELDS, 'jwtRules']);
  return { kind: 'RequestAuthentication', ...attachment, jwtRules: jwtRules?.list(readJwtRule) ?? [] };
}

function readJwtRule(rule: Field): JwtRule {
  // Istio's schema has this one field in both spellings.
  const given = rule.fields(JWT_RULE, (key) => (key === 'jwks_uri' ? 'jwksUri' : key));
  const issuer = given.issuer?.string() ?? '';
  if (!issuer && !given.jwksUri) rule.fail('needs "issuer" or "jwksUri"');
  const payload = given.outputPayloadToHeader;
  return {
    provider: {
      issuer,
      audiences: given.audiences?.strings() ?? [],
      keys: readKeys(given),
      fromHeaders:
        given.fromHeaders?.list((location) => {
          const { name = location.missing('name'), prefix } = location.fields(['name', 'prefix']);
          return { name: headerName(name), prefix: prefix?.string() ?? '' };
        }) ?? [],
      fromParams: given.fromParams?.strings() ?? [],
      fromCookies: given.fromCookies?.strings() ?? [],
      forwardToken: given.forwardOriginalToken?.boolean() ?? false,
      ...(payload?.string() && { payloadHeader: { name: headerName(payload), padded: false } }),
      claimHeaders:
        given.outputClaimToHeaders?.list((output) => {
          const { header = output.missing('header'), claim = output.missing('claim') } = output.fields([
            'header',
            'claim',
          ]);
          return { name: headerName(header), claim: claim.nonEmptyString() };
        }) ?? [],
      clockSkewSeconds: DEFAULT_CLOCK_SKEW_SECONDS,
      suppliesClaims: true,
    },
    spaceDelimitedClaims: [...ISTIO_SPACE_DELIMITED, ...(given.spaceDelimitedClaims?.strings() ?? [])],
    position: rule.position,
  };
}

function readKeys(given: Fields<(typeof JWT_RULE)[number]>): JwtKeys {
  const timeoutMs = jwksTimeout(given.timeout);
  if (given.jwksUri) {
    given.jwks?.fail('only one of "jwks" and "jwksUri" may be set');
    return { kind: 'uri', uri: jwksUri(given.jwksUri), timeoutMs };
  }
  if (given.jwks?.string()) return { kind: 'inline', jwks: checkCompleteJwks(given.jwks) };
  return { kind: 'discovery', timeoutMs };
}

/** What istiod's jwt_authn filter says: a call may have no token, but one that it has must verify. */
export function lowerRequestAuthentications(
  selected: readonly RequestAuthentication[],
  rootNamespace: string,
): { jwt: JwtAuthentication | undefined; spaceDelimitedClaims: SpaceDelimitedClaim[] } {
  const isRoot = ({ namespace }: RequestAuthentication): number => Number(namespace === rootNamespace);
  const resources = oldestFirst(selected).sort((a, b) => isRoot(a) - isRoot(b));
  const rules = sortedByName(
    resources.flatMap(({ jwtRules }) => jwtRules),
    ({ provider }) => provider.issuer,
  );
  const each = rules.map((_, provider): JwtRequirement => ({ kind: 'provider', provider }));
  const optional = each.map((one): JwtRequirement => ({ kind: 'any', requirements: [one, { kind: 'allowMissing' }] }));
  const jwt: JwtAuthentication = {
    providers: rules.map(({ provider }, place) => ({ name: `origins-${place}`, ...provider })),
    requirements:
      rules.length === 1
        ? optional
        : [{ kind: 'any', requirements: [...each, { kind: 'all', requirements: optional }] }],
    bypassCorsPreflight: true,
  };
  return {
    jwt: rules.length > 0 ? jwt : undefined,
    spaceDelimitedClaims: spaceDelimitedClaims(rules.map((rule) => ({ ...rule, issuer: rule.provider.issuer }))),
  };
}
