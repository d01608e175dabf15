import type { MeterProvider } from '@opentelemetry/api';
import type { DubboService } from '../guard/dubbo-service.js';
import type { WardEvents } from '../guard/events.js';
import { proxyTest } from '../guard/forwarding.js';
import type { GuardSettings } from '../guard/guard.js';
import { type CredentialFactory, type CustomProvider, isPlainObject } from '../guard/hooks.js';
import type { RefusalShaper } from '../guard/refusal.js';
import type { IdentitySource } from '../identity/identity-source.js';
import { checkOptions, type OptionRule, oneOf, required, TEXT, TEXTS } from '../identity/options.js';
import type { TrustSource } from '../identity/trust-source.js';
import { PATH_STEPS } from '../rules/tree.js';
import type { PolicySource, Workload } from '../sources/policy-source.js';

/** Options of `Ward.start`. In an Istio pod none is needed. */
export interface WardOptions {
  /** The workload that policies must select. Default: the pod's namespace and labels. */
  readonly workload?: Workload | undefined;
  /** Default: the xDS server that the environment names. */
  readonly policy?: PolicySource | undefined;
  /** Default: what the environment offers. With `false` there is no certificate, so only plaintext can be served. */
  readonly identity?: IdentitySource | false | undefined;
  /** Further roots, such as those of federated trust domains. */
  readonly trust?: TrustSource | readonly TrustSource[] | undefined;
  /** What CUSTOM policies name. */
  readonly providers?: { readonly [name: string]: CustomProvider } | undefined;
  readonly credentials?: CredentialFactory | undefined;
  /** The addresses, CIDR ranges and SPIFFE IDs whose `x-forwarded-*` headers are believed. Default: every mTLS peer. */
  readonly trustedProxies?: readonly string[] | undefined;
  readonly shapeRefusal?: RefusalShaper | undefined;
  /** Each version and group that Dubbo's Node server serves. Needed unless its adapter is the server's own listener. */
  readonly dubboServices?: readonly DubboService[] | undefined;
  /** Judges open calls again when policy changes or their token or certificate expires. Default `false`. */
  readonly recheckStreams?: boolean | undefined;
  /** How long `start` and `listen` wait for config. Default 30,000. */
  readonly startTimeoutMs?: number | undefined;
  /** How long a new connection has to get through TLS and begin its protocol. Default 10,000. */
  readonly handshakeTimeoutMs?: number | undefined;
  /** How long a provider or the credential factory has to answer. Default 5,000. */
  readonly providerTimeoutMs?: number | undefined;
  /** How long a policy update may stand refused before `status().ready` turns false. Default: no limit. */
  readonly maxRefusedUpdateAgeMs?: number | undefined;
  /** Where metrics go. Default: OpenTelemetry's global provider, if one is registered by then. */
  readonly meterProvider?: MeterProvider | false | undefined;
  /** Makes `start` give up. It has no effect afterwards. */
  readonly signal?: AbortSignal | undefined;
  /** Listeners that must also hear what happens during the start. */
  readonly on?: { readonly [Name in keyof WardEvents]?: (...args: WardEvents[Name]) => void } | undefined;
}

export const DEFAULT_START_TIMEOUT_MS = 30_000;

export const DURATION: OptionRule = {
  mustBe: 'a number of milliseconds, from 1 to 2147483647',
  holds: (value) => typeof value === 'number' && value >= 1 && value < 2 ** 31,
};
const FUNCTION: OptionRule = { mustBe: 'a function', holds: (value) => typeof value === 'function' };
const OBJECT: OptionRule = { mustBe: 'a plain object', holds: isPlainObject };
const STRING: OptionRule = { mustBe: 'a string', holds: (value) => typeof value === 'string' };

const RULES = {
  workload: OBJECT,
  policy: { mustBe: "a PolicySource, such as policyFiles('policies/')", holds: isSource },
  identity: {
    mustBe: 'an IdentitySource, such as identityFiles({ cert, key, roots }), or false',
    holds: (value: unknown) => value === false || isSource(value),
  },
  trust: { mustBe: 'a TrustSource or a list of them', holds: (value: unknown) => [value].flat().every(isSource) },
  providers: objectOf('functions', FUNCTION.holds),
  credentials: {
    mustBe: 'an object with a method credentialsOf',
    holds: (value: unknown) => has(value, 'credentialsOf'),
  },
  trustedProxies: TEXTS,
  shapeRefusal: FUNCTION,
  dubboServices: {
    mustBe: 'a list of { name, version, group }',
    holds: (value: unknown) => Array.isArray(value) && value.every(isPlainObject),
  },
  recheckStreams: oneOf(true, false),
  startTimeoutMs: DURATION,
  handshakeTimeoutMs: DURATION,
  providerTimeoutMs: DURATION,
  maxRefusedUpdateAgeMs: DURATION,
  meterProvider: {
    mustBe: 'a MeterProvider or false',
    holds: (value: unknown) => value === false || has(value, 'getMeter'),
  },
  signal: { mustBe: 'an AbortSignal', holds: (value: unknown) => value instanceof AbortSignal },
  on: OBJECT,
};

const WORKLOAD_RULES = {
  namespace: TEXT,
  labels: objectOf('strings', STRING.holds),
  rootNamespace: STRING,
  revision: TEXT,
  trustDomain: TEXT,
  trustDomainAliases: TEXTS,
  pathNormalization: oneOf(...Object.keys(PATH_STEPS)),
};

const DUBBO_SERVICE_RULES = { name: required(TEXT), version: STRING, group: STRING };

const LISTENER_RULES = {
  decision: FUNCTION,
  audit: FUNCTION,
  dryRun: FUNCTION,
  connectionRefused: FUNCTION,
  policy: FUNCTION,
  identity: FUNCTION,
  warning: FUNCTION,
  fault: FUNCTION,
};

/** @internal Checks all the options. A misspelt one is refused, as it could leave a door open. */
export function settingsOf(options: WardOptions): GuardSettings {
  checkOptions('Ward.start', options, RULES);
  checkOptions('Ward.start: workload', options.workload ?? {}, WORKLOAD_RULES);
  checkOptions('Ward.start: on', options.on ?? {}, LISTENER_RULES);
  const { dubboServices = [] } = options;
  for (const service of dubboServices) checkOptions('Ward.start: dubboServices', service, DUBBO_SERVICE_RULES);
  return {
    providers: new Map(Object.entries(options.providers ?? {})),
    credentials: options.credentials,
    shapeRefusal: options.shapeRefusal,
    dubboServices: dubboServices.map((service) => ({ ...service })),
    providerTimeoutMs: options.providerTimeoutMs ?? 5_000,
    handshakeTimeoutMs: options.handshakeTimeoutMs ?? 10_000,
    recheckStreams: options.recheckStreams ?? false,
    isTrustedProxy: proxyTest(options.trustedProxies),
  };
}

function objectOf(what: string, holds: OptionRule['holds']): OptionRule {
  return {
    mustBe: `a plain object of ${what}`,
    holds: (value) => isPlainObject(value) && Object.values(value).every(holds),
  };
}

function isSource(value: unknown): boolean {
  return has(value, 'watch');
}

function has(value: unknown, method: string): boolean {
  return typeof Object(value)[method] === 'function';
}
