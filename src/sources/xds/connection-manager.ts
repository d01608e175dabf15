import { Field } from '../../policy/field.js';
import { quote } from '../../policy/nearest.js';
import type { Warn } from '../../policy/problems.js';
import type { PathSteps } from '../../rules/tree.js';
import type { ForwardClientCert } from '../snapshot.js';
import type { ConnectionManager, RouteConfiguration } from './messages.js';
import type { Reads } from './reads.js';
import { refuse, refuseFields } from './refuse.js';

/** A redirect, like a rejection, keeps the call from the application. */
const ESCAPED_SLASHES = {
  IMPLEMENTATION_SPECIFIC_DEFAULT: 'keep',
  KEEP_UNCHANGED: 'keep',
  REJECT_REQUEST: 'refuse',
  UNESCAPE_AND_REDIRECT: 'refuse',
  UNESCAPE_AND_FORWARD: 'decode',
} as const;

const CLIENT_CERT_MODES = [
  'SANITIZE',
  'FORWARD_ONLY',
  'APPEND_FORWARD',
  'SANITIZE_SET',
  'ALWAYS_FORWARD_ONLY',
] as const;
const CLIENT_CERT_DETAILS = ['cert', 'chain', 'subject', 'uri', 'dns'] as const;

/** What Envoy does to a request before its filters see it. Plain data. */
export interface Preparation {
  readonly pathSteps: PathSteps;
  /** The remote address is the peer's, whatever `x-forwarded-for` says. */
  readonly remoteIsPeer: boolean;
  // meshward applies none of the rest. The first two hold the name of the field that asks for it.
  readonly editsHost: string | undefined;
  readonly findsRemoteIp: string | undefined;
  readonly bansUnderscores: boolean;
  readonly internalHeaders: readonly string[];
}

/** `unstated` is the normalisation for a manager that says nothing of it. */
export function preparationOf(
  manager: ConnectionManager,
  routes: RouteConfiguration,
  unstated?: PathSteps,
): Preparation {
  refuseFields(manager, [
    'scopedRoutes',
    'pathNormalizationOptions',
    'typedHeaderValidationConfig',
    'earlyHeaderMutationExtensions',
  ]);
  if (manager.upgradeConfigs?.some(({ filters }) => filters)) {
    refuse('filters of their own for upgrades are not supported', 'upgradeConfigs');
  }
  const firstSet = (...names: (keyof ConnectionManager)[]) => names.find((name) => manager[name]);
  const underscores = manager.commonHttpProtocolOptions?.headersWithUnderscoresAction ?? 'ALLOW';
  return {
    pathSteps: pathStepsOf(manager, unstated),
    remoteIsPeer: manager.useRemoteAddress === true,
    editsHost: firstSet('stripAnyHostPort', 'stripMatchingHostPort', 'stripTrailingHostDot'),
    findsRemoteIp: firstSet('xffNumTrustedHops', 'originalIpDetectionExtensions'),
    bansUnderscores: underscores !== 'ALLOW',
    internalHeaders: routes.internalOnlyHeaders?.map((name) => name.toLowerCase()) ?? [],
  };
}

function pathStepsOf(manager: ConnectionManager, unstated: PathSteps | undefined): PathSteps {
  const { normalizePath, mergeSlashes = false, pathWithEscapedSlashesAction: action } = manager;
  if (unstated && normalizePath === undefined && !mergeSlashes && !action) return unstated;
  const actions = Object.keys(ESCAPED_SLASHES) as (keyof typeof ESCAPED_SLASHES)[];
  const known = Field.of(action ?? 'KEEP_UNCHANGED', 'pathWithEscapedSlashesAction').oneOf(actions);
  return { escapedSlashes: ESCAPED_SLASHES[known], canonicalize: normalizePath ?? false, mergeSlashes };
}

/** Envoy's default is `SANITIZE`. With `optional`, a manager that says nothing of the header gives `undefined`. */
export function forwardClientCertOf(manager: ConnectionManager, optional: boolean): ForwardClientCert | undefined {
  refuseFields(manager, ['forwardClientCertMatcher']);
  const { forwardClientCertDetails: mode, setCurrentClientCertDetails: details } = manager;
  if (optional && !mode && !details) return undefined;
  return {
    mode: Field.of(mode ?? 'SANITIZE', 'forwardClientCertDetails').oneOf(CLIENT_CERT_MODES),
    details: CLIENT_CERT_DETAILS.filter((name) => details?.[name]),
  };
}

/** A step that meshward does not take is refused where a rule would see the difference. */
export function checkPreparation(preparation: Preparation, reads: Reads, warn: Warn): void {
  const { editsHost, findsRemoteIp, bansUnderscores, internalHeaders } = preparation;
  const clash = (field: string, what: string) =>
    refuse(`is not supported together with a rule that tests ${what}`, field);
  if (editsHost && reads.headers.has(':authority')) clash(editsHost, 'the host');
  if (findsRemoteIp && reads.remoteIp) clash(findsRemoteIp, 'the remote address');

  const headerSteps = {
    headersWithUnderscoresAction: bansUnderscores && ((name: string) => name.includes('_')),
    internalOnlyHeaders: internalHeaders.length > 0 && ((name: string) => internalHeaders.includes(name)),
  };
  for (const [field, affects] of Object.entries(headerSteps)) {
    if (!affects) continue;
    const tested = [...reads.headers].find(affects);
    if (tested) clash(field, `the header ${quote(tested)}`);
    warn({ message: `${field} is not applied, so such headers reach the application` });
  }
}
