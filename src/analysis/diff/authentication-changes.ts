import { isDeepStrictEqual } from 'node:util';
import type { Lowered } from '../../policy/lower.js';
import { quote } from '../../policy/nearest.js';
import type { AuthenticationSettings, JwtProvider } from '../../rules/authentication.js';
import type { Interner } from '../conditions.js';

/** These decide who gets as far as the rules, so they change what is let in without changing any verdict of the rules. */
export function authenticationChanges(before: Lowered, after: Lowered, interner: Interner): string[] {
  const changes = [
    ...mtlsChanges(before.authentication, after.authentication),
    ...issuerChanges(providersOf(before), providersOf(after)),
  ];
  const requirementsOf = ({ ruleSet, authentication: { jwt } }: Lowered): unknown => [
    jwt?.requirements,
    jwt?.bypassCorsPreflight,
    ruleSet.stages
      .filter(({ action }) => action === 'AUTHENTICATE')
      .flatMap(({ rules }) => rules.map(({ index, condition }) => [index, interner.intern(condition)])),
  ];
  const hasSameIssuers = issuersOf(providersOf(before)).join() === issuersOf(providersOf(after)).join();
  if (!isDeepStrictEqual(requirementsOf(before), requirementsOf(after)) && (hasSameIssuers || !after.workload)) {
    changes.push('the rules for which calls need which token have changed');
  }
  return changes;
}

function mtlsChanges(before: AuthenticationSettings, after: AuthenticationSettings): string[] {
  const ports = new Set([...before.portMtls, ...after.portMtls].map(({ port }) => port));
  return [undefined, ...ports].flatMap((port) => {
    const [was, is] = [before, after].map(
      ({ mtls, portMtls }) => portMtls.find((one) => one.port === port)?.mode ?? mtls,
    );
    return was === is ? [] : `mTLS${port === undefined ? '' : ` on port ${port}`} goes from ${was} to ${is}`;
  });
}

function issuerChanges(before: readonly JwtProvider[], after: readonly JwtProvider[]): string[] {
  return [...new Set(issuersOf([...before, ...after]))].flatMap((issuer) => {
    const [was = [], is = []] = [before, after].map((providers) => providers.filter((one) => one.issuer === issuer));
    const tokens = `tokens of ${issuer ? quote(issuer) : 'any issuer'}`;
    if (was.length === 0) return `${tokens} are now accepted`;
    if (is.length === 0) return `${tokens} are no longer accepted`;
    const settings = new Set([...was, ...is].flatMap((one) => Object.keys(one) as (keyof JwtProvider)[]));
    const changed = [...settings].filter(
      (key) =>
        key !== 'name' &&
        !isDeepStrictEqual(
          was.map((one) => one[key]),
          is.map((one) => one[key]),
        ),
    );
    return changed.length === 0 ? [] : `${tokens} have other settings: ${changed.join(', ')}`;
  });
}

function providersOf({ authentication }: Lowered): readonly JwtProvider[] {
  return authentication.jwt?.providers ?? [];
}

function issuersOf(providers: readonly JwtProvider[]): string[] {
  return providers.map(({ issuer }) => issuer);
}
