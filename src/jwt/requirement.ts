import { PolicyError } from '../errors.js';
import type { JwtRequirement } from '../rules/authentication.js';
import type { Attempt, Found } from './attempt.js';
import { locationsOf } from './locations.js';
import { REJECTIONS, type Rejected } from './outcome.js';
import type { Provider } from './provider.js';
import { comparableAudience } from './token.js';

/** Undefined when the requirement is met. A promise ends the attempt: make another once it resolves. */
type Status = Rejected | Promise<void> | undefined;

export type Check = (attempt: Attempt) => Status;

export function compileRequirement(requirement: JwtRequirement, providers: readonly Provider[]): Check {
  switch (requirement.kind) {
    case 'provider': {
      const provider = providers[requirement.provider];
      if (!provider) throw new PolicyError([{ message: 'a JWT requirement names a provider that does not exist' }]);
      const { audiences } = requirement;
      return requireProvider(provider, audiences?.length ? audiences.map(comparableAudience) : undefined);
    }
    case 'all':
      return requireAll(requirement.requirements.map((inner) => compileRequirement(inner, providers)));
    case 'any':
      return requireAny(requirement.requirements, providers);
    case 'allowMissing':
    case 'allowMissingOrFailed':
      return tryEveryToken(providers, requirement.kind === 'allowMissingOrFailed');
    default:
      throw new PolicyError([{ message: 'a JWT requirement is of an unknown kind' }]);
  }
}

/** Each token in the provider's locations must be good, or the application might use the bad one. */
function requireProvider(provider: Provider, audiences: readonly string[] | undefined): Check {
  return (attempt) => {
    attempt.clearOutputs(provider);
    const tokens = attempt.tokensAt(provider.locations);
    for (const found of tokens) {
      const status = verify(attempt, provider, found, audiences);
      if (status) return status;
    }
    return tokens.length === 0 ? REJECTIONS.missing : undefined;
  };
}

function requireAll(checks: readonly Check[]): Check {
  return (attempt) => {
    for (const check of checks) {
      const status = check(attempt);
      if (status) return status;
    }
    return undefined;
  };
}

/** Beside other requirements, the two `allow` kinds check nothing: they only forgive the others' failure. */
function requireAny(requirements: readonly JwtRequirement[], providers: readonly Provider[]): Check {
  const allowsFailed = requirements.some(({ kind }) => kind === 'allowMissingOrFailed');
  const allowsMissing = requirements.some(({ kind }) => kind === 'allowMissing');
  const checks = requirements
    .filter(({ kind }) => kind !== 'allowMissing' && kind !== 'allowMissingOrFailed')
    .map((inner) => compileRequirement(inner, providers));
  if (checks.length === 0 && (allowsFailed || allowsMissing)) return tryEveryToken(providers, allowsFailed);
  return (attempt) => {
    let worst = REJECTIONS.missing;
    for (const check of checks) {
      const status = check(attempt);
      if (!status || status instanceof Promise) return status;
      if (worst.missing || (!status.missing && status !== REJECTIONS.unknownIssuer)) worst = status;
    }
    return allowsFailed || (allowsMissing && worst.missing) ? undefined : worst;
  };
}

/** Gives each token to the first provider of its issuer. As in Envoy, the last token's status stands. */
function tryEveryToken(providers: readonly Provider[], allowsFailed: boolean): Check {
  const locations = locationsOf(providers.map(({ config }) => config));
  const providerOf = (issuer: string): Provider | undefined => providers.find(({ config }) => config.issuer === issuer);
  const verifyByIssuer = (attempt: Attempt, found: Found): Status => {
    const { token } = found.evidence;
    if (!token.ok) return token;
    const belongsHere = found.location?.issuers.some((issuer) => issuer === '' || issuer === token.issuer) ?? true;
    const provider = belongsHere && (providerOf(token.issuer) ?? providerOf(''));
    return provider ? verify(attempt, provider, found) : REJECTIONS.unknownIssuer;
  };
  return (attempt) => {
    for (const provider of providers) attempt.clearOutputs(provider);
    let status: Status;
    for (const found of attempt.tokensAt(locations)) {
      status = verifyByIssuer(attempt, found);
      if (status instanceof Promise) return status;
    }
    return allowsFailed ? undefined : status;
  };
}

function verify(attempt: Attempt, provider: Provider, found: Found, audiences?: readonly string[]): Status {
  const verdict = provider.verifier.judge(found.evidence, audiences);
  if (verdict instanceof Promise || !verdict.ok) return verdict;
  attempt.accept(provider, verdict, found.location);
  return undefined;
}
