// Rules that test a credential which nothing makes a caller show, or which a caller can choose.
import { allOf, anyOf, not, PRINCIPAL, present } from '../../policy/conditions.js';
import type { AuthorizationPolicy, Clause } from '../../policy/istio/resources.js';
import type { Condition } from '../../rules/tree.js';
import { remembered } from '../conditions.js';
import type { Problem } from './finding.js';
import { allowedIn, clausesOf, deniedIn, type Review, sourcesOf, testsHeader } from './review.js';
import type { Scope, WrittenSubject } from './scopes.js';

const PEER_KEYS = ['source.principal', 'source.namespace', 'source.serviceAccount', 'source.trustDomain'];
const PLAINTEXT = not(present(PRINCIPAL));

const isOfPeer = ({ key }: Clause): boolean => PEER_KEYS.includes(key);
const hasWildcard = ({ values }: Clause): boolean => values.some(({ value }) => value === '*');

/** Holds of a call on a port that takes plaintext. */
const openPortIn = remembered(({ modes: { mtls, portMtls } }: Scope): Condition => {
  const exceptions = portMtls.filter(({ mode }) => (mode === 'STRICT') !== (mtls === 'STRICT'));
  const listed = anyOf(exceptions.map(({ port }) => ({ kind: 'port', start: port, end: port + 1 })));
  return mtls === 'STRICT' ? listed : not(listed);
});

const hasPeerAuthentication = remembered(({ resources }: Scope) =>
  resources.some(({ kind }) => kind === 'PeerAuthentication'),
);

const plaintextPastDenyIn = remembered((scope: Scope) => allOf([openPortIn(scope), PLAINTEXT, not(deniedIn(scope))]));
const allowedPlaintextIn = remembered((scope: Scope) => allOf([openPortIn(scope), PLAINTEXT, allowedIn(scope)]));

export function checkPlaintext(subject: WrittenSubject, review: Review): Problem[] {
  const { policy, written, scope, condition } = subject;
  const identity = clausesOf(written).find(isOfPeer);
  if (!identity || policy.action === 'AUDIT' || policy.targetRefs.length > 0) return [];
  if (!review.isPossible(plaintextPastDenyIn(scope))) return [];

  const isStated = scope.around.some(hasPeerAuthentication);
  const sources = sourcesOf(written).map((clauses) => clauses.filter(isOfPeer));
  let clause: Clause | undefined;
  let effect: string;
  if (policy.action === 'DENY') {
    clause = sources.flat().find(({ negated }) => !negated);
    if (clause && !review.isPossible(allowedPlaintextIn(scope))) return [];
    effect = 'a peer gets round this DENY by calling in plaintext';
  } else {
    // Excluding "*" says in so many words that plaintext is meant.
    clause = sources.find((all) => all.length > 0 && all.every((one) => one.negated && !hasWildcard(one)))?.[0];
    effect = 'a peer that this excludes gets in by calling in plaintext';
    // This case fails closed, and the PeerAuthentication is often kept elsewhere; so it counts only if that is in sight.
    // One open port, as for metrics, counts only for a rule that names ports.
    const isAboutOpenPort =
      scope.modes.mtls !== 'STRICT' || clausesOf(written).some(({ key }) => key === 'destination.port');
    if (!clause && isStated && isAboutOpenPort) {
      clause = sources.flat().find(({ negated }) => !negated);
      effect = 'a peer that calls in plaintext has no identity, and is refused';
    }
  }
  if (!clause || !review.isPossible(openPortIn(scope), condition)) return [];
  const { mtls, portMtls } = scope.modes;
  const port = mtls === 'STRICT' ? portMtls.find(({ mode }) => mode !== 'STRICT') : undefined;
  const stated = port ? `mTLS is ${port.mode} on port ${port.port}` : `mTLS is ${mtls}`;
  return [
    {
      check: 'plaintext-identity',
      position: clause.position,
      message: `${clause.field} needs mTLS, but ${isStated ? stated : 'no PeerAuthentication requires it'}: ${effect}`,
      fix: 'give the workload a PeerAuthentication with "mtls: {mode: STRICT}", or DENY notPrincipals: ["*"]',
    },
  ];
}

export function checkClaims({ written, scope }: WrittenSubject): Problem[] {
  const clause = clausesOf(written).find(({ key }) => key.startsWith('request.auth.'));
  if (!clause || scope.verifiesTokens) return [];
  return [
    {
      check: 'claims-without-authentication',
      position: clause.position,
      message: `${clause.field} tests a token, but no RequestAuthentication verifies one here, so no call has claims`,
      fix: "add a RequestAuthentication for this workload, with the token's issuer in jwtRules",
    },
  ];
}

export function checkRemoteIp({ written, policy }: WrittenSubject): Problem[] {
  const namesCaller = (clause: Clause): boolean =>
    !clause.negated && !hasWildcard(clause) && (isOfPeer(clause) || clause.key === 'source.ip');
  const clause = sourcesOf(written)
    .filter((clauses) => !clauses.some(namesCaller))
    .flat()
    .find(
      (one) => testsHeader(one, 'x-forwarded-for', 'x-real-ip') || (one.key === 'remote.ip' && !isForGateway(policy)),
    );
  if (!clause || policy.action === 'AUDIT') return [];
  const how =
    clause.key === 'remote.ip'
      ? 'follows the x-forwarded-for header, which any mesh peer'
      : 'is a header that any caller';
  return [
    {
      check: 'steerable-remote-ip',
      position: clause.position,
      message: `${clause.field} ${how} can set as it likes`,
      fix: "name the proxy that sets the header in the same source, by principals; or test the peer's own address with ipBlocks",
    },
  ];
}

/** A gateway is told how many proxies to trust, and is where such rules belong. */
function isForGateway({ selector, targetRefs }: AuthorizationPolicy): boolean {
  return targetRefs.some(({ kind }) => kind === 'Gateway') || /gateway/.test(Object.entries(selector).join());
}
