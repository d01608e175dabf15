// Lint reads a whole mesh at once. Each policy is judged together with the resources that apply wherever it does.
import { lowerAuthorizationPolicies, type Mesh } from '../../policy/istio/lower-authorization.js';
import { lowerPeerAuthentications } from '../../policy/istio/peer-authentication.js';
import type { Attachment, AuthorizationPolicy, PolicyRule, Resource } from '../../policy/istio/resources.js';
import { hasLabels, isInRevision, withoutDuplicates } from '../../policy/istio/select.js';
import { namespacesOf } from '../../policy/istio/workload.js';
import { lowerPolicies } from '../../policy/lower.js';
import { DEFAULT_ROOT_NAMESPACE, DEFAULT_TRUST_DOMAIN, type PolicyOptions } from '../../policy/options.js';
import { onceEach, type Warn } from '../../policy/problems.js';
import type { Policies } from '../../policy/read.js';
import type { AuthenticationSettings } from '../../rules/authentication.js';
import type { Condition, Rule, Stage } from '../../rules/tree.js';
import { groupBy, meetsAnyOf, nameOfScope } from '../attachments.js';
import type { Interner } from '../conditions.js';

/** The resources that have one namespace, selector and list of targets. */
export interface Scope {
  readonly resources: readonly Resource[];
  readonly stages: readonly ScopedStage[];
  /** The scopes that apply wherever this one does, itself among them. */
  readonly around: readonly Scope[];
  /** Whether a RequestAuthentication applies to any of its workloads. */
  readonly verifiesTokens: boolean;
  readonly modes: Pick<AuthenticationSettings, 'mtls' | 'portMtls'>;
}

export interface ScopedStage extends Stage {
  /** Those of `rules`, interned. */
  readonly conditions: readonly Condition[];
}

/** One rule, with all that a check may ask about it. */
export interface Subject {
  readonly rule: Rule;
  readonly condition: Condition;
  readonly stage: ScopedStage;
  readonly scope: Scope;
}

/** A rule of an Istio policy, which can also be read as it was written. */
export interface WrittenSubject extends Subject {
  readonly policy: AuthorizationPolicy;
  readonly written: PolicyRule;
}

export function meshOf({ trustDomain = DEFAULT_TRUST_DOMAIN, trustDomainAliases = [] }: PolicyOptions): Mesh {
  return { trustDomains: [...new Set([trustDomain, ...trustDomainAliases])], multipleProviders: true };
}

export function scopesOf(policies: Policies, options: PolicyOptions, interner: Interner, warn: Warn): Scope[] {
  const interned = (stages: readonly Stage[]): ScopedStage[] =>
    stages.map((stage) => ({ ...stage, conditions: stage.rules.map(({ condition }) => interner.intern(condition)) }));

  if (policies.filters.length > 0 || options.labels) {
    const { ruleSet, authentication, selected } = lowerPolicies(policies, options, warn);
    const around: Scope[] = [];
    const verifiesTokens = authentication.jwt !== undefined;
    around.push({
      resources: selected,
      stages: interned(ruleSet.stages),
      around,
      verifiesTokens,
      modes: authentication,
    });
    return around;
  }

  const { rootNamespace = DEFAULT_ROOT_NAMESPACE } = options;
  const warnOnce = onceEach(warn);
  const resources = placed(
    policies.resources.filter((resource) => isInRevision(resource, options)),
    options,
    rootNamespace,
  );
  const authentications = ofKind(resources, 'RequestAuthentication').filter(({ jwtRules }) => jwtRules.length > 0);
  const isAuthenticated = meetsAnyOf(authentications, rootNamespace);
  const scopes = [...groupBy(resources, nameOfScope).values()].map((group) => {
    const [attachment] = group;
    return {
      attachment,
      resources: group,
      stages: interned(lowerAuthorizationPolicies(ofKind(group, 'AuthorizationPolicy'), meshOf(options), warnOnce)),
      around: [] as Scope[],
      verifiesTokens: isAuthenticated(attachment),
      modes: { mtls: 'PERMISSIVE', portMtls: [] } as Scope['modes'],
      peerAuthentications: ofKind(group, 'PeerAuthentication'),
    };
  });

  // A scope is filed under one of its labels, so that each is compared with only a few others.
  const shelves = groupBy(scopes, ({ attachment }) => shelvesOf(attachment.namespace, attachment).at(-1) as string);
  for (const scope of scopes) {
    const { attachment } = scope;
    const around = [...new Set([attachment.namespace, rootNamespace])]
      .flatMap((namespace) => shelvesOf(namespace, attachment))
      .flatMap((shelf) => shelves.get(shelf) ?? [])
      .filter((other) => other === scope || covers(other.attachment, attachment));
    scope.around = around;
    const peerAuthentications = around.flatMap((other) => other.peerAuthentications);
    scope.modes = lowerPeerAuthentications(peerAuthentications, rootNamespace, warnOnce);
  }
  return scopes;
}

export function subjectsOf(scope: Scope): (Subject | WrittenSubject)[] {
  const policies = new Map(
    ofKind(scope.resources, 'AuthorizationPolicy').map((one) => [`${one.namespace}/${one.name}`, one]),
  );
  return scope.stages
    .filter(({ action }) => action !== 'AUTHENTICATE')
    .flatMap((stage) =>
      stage.rules.map((rule, place) => {
        const policy = policies.get(rule.policy);
        const written = policy?.rules[rule.index];
        return {
          rule,
          condition: stage.conditions[place] as Condition,
          stage,
          scope,
          ...(written && { policy, written }),
        };
      }),
    );
}

/** Gives each resource a namespace, and keeps those that can apply in the one that the options name. */
function placed(resources: readonly Resource[], { namespace }: PolicyOptions, rootNamespace: string): Resource[] {
  const [implied, another] = namespacesOf(resources, rootNamespace);
  const home = namespace ?? (another === undefined ? implied : 'default');
  const all = withoutDuplicates(resources.map((resource) => ({ ...resource, namespace: resource.namespace ?? home })));
  return all.filter(
    (resource) => namespace === undefined || [namespace, rootNamespace].includes(resource.namespace ?? ''),
  );
}

function shelvesOf(namespace: string | undefined, { selector }: Attachment): string[] {
  return ['', ...Object.entries(selector).map(String)].map((label) => `${namespace} ${label}`);
}

function covers(wide: Attachment, narrow: Attachment): boolean {
  return wide.targetRefs.length + narrow.targetRefs.length === 0 && hasLabels(narrow.selector, wide.selector);
}

function ofKind<Kind extends Resource['kind']>(resources: readonly Resource[], kind: Kind) {
  return resources.filter((resource): resource is Extract<Resource, { kind: Kind }> => resource.kind === kind);
}
