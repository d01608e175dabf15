import { PolicyError } from '../errors.js';
import type { AuthenticationSettings } from '../rules/authentication.js';
import { PATH_STEPS, type RuleSet, type Stage } from '../rules/tree.js';
import { joinFilters } from './envoy/filters.js';
import { Field } from './field.js';
import { readAttachment } from './istio/attachment.js';
import { reportEnvoyFilter } from './istio/envoy-filter.js';
import { lowerAuthorizationPolicies } from './istio/lower-authorization.js';
import { type Candidate, warnOfNearMisses, warnOfUnknowns } from './istio/near-misses.js';
import { lowerPeerAuthentications } from './istio/peer-authentication.js';
import { lowerRequestAuthentications } from './istio/request-authentication.js';
import type { Resource, Workload } from './istio/resources.js';
import { selects, withoutDuplicates } from './istio/select.js';
import { describeWorkload, findWorkload } from './istio/workload.js';
import { checkOptions, DEFAULT_ROOT_NAMESPACE, DEFAULT_TRUST_DOMAIN, type PolicyOptions } from './options.js';
import { onceEach, readEach, type Warn } from './problems.js';
import { type Policies, readPolicies, readPolicyDocuments } from './read.js';
import type { PolicyText } from './text.js';

/** All that one workload's policies say. */
export interface Lowered {
  readonly ruleSet: RuleSet;
  readonly authentication: AuthenticationSettings;
  /** Absent for Envoy filters, which select no workload. */
  readonly workload: Workload | undefined;
  /** The resources that select the workload, each with its namespace filled in. */
  readonly selected: readonly Resource[];
}

/** The whole front end: YAML or JSON texts in, one workload's rules out. */
export function lowerTexts(texts: readonly PolicyText[], options: PolicyOptions, warn: Warn): Lowered {
  checkOptions(options);
  return lowerPolicies(readPolicies(texts, warn), options, warn);
}

/** `lastStages` run after those of the policies. */
export function lowerPolicies(
  { resources, filters }: Policies,
  options: PolicyOptions,
  warn: Warn,
  lastStages: readonly Stage[] = [],
): Lowered {
  const { rootNamespace = DEFAULT_ROOT_NAMESPACE, trustDomain, trustDomainAliases = [] } = options;
  const pathNormalization = PATH_STEPS[options.pathNormalization ?? 'BASE'];
  const trustDomains = [...new Set([trustDomain ?? DEFAULT_TRUST_DOMAIN, ...trustDomainAliases])];
  const named = (trustDomain !== undefined || trustDomainAliases.length > 0) && { trustDomains };

  if (filters.length > 0) {
    const { ruleSet, jwt } = joinFilters(filters, pathNormalization);
    const stages = [...ruleSet.stages, ...lastStages];
    if (stages.length === 0) warn({ message: 'no filter has any rules, so EVERY CALL IS ALLOWED' });
    const authentication = { mtls: 'PERMISSIVE', portMtls: [], ...named, ...(jwt && { jwt }) } as const;
    return { ruleSet: { ...ruleSet, stages }, authentication, workload: undefined, selected: [] };
  }

  const workload = findWorkload(resources, options, rootNamespace);
  const selected = withoutDuplicates(
    resources
      .filter((resource) => selects(resource, workload, rootNamespace))
      .map((resource) => (resource.namespace ? resource : { ...resource, namespace: workload.namespace })),
  );
  const ofKind = <Kind extends Resource['kind']>(kind: Kind) =>
    selected.filter((resource): resource is Extract<Resource, { kind: Kind }> => resource.kind === kind);
  readEach(ofKind('EnvoyFilter'), (filter) => reportEnvoyFilter(filter, warn));
  warnOfNearMisses(resources, workload, options, warn);
  warnOfUnknowns(resources, workload, rootNamespace, warn);

  const mesh = { trustDomains, multipleProviders: options.multipleProviders ?? false };
  const stages = lowerAuthorizationPolicies(ofKind('AuthorizationPolicy'), mesh, onceEach(warn)).concat(lastStages);
  if (stages.length === 0) {
    const message = `no AuthorizationPolicy selects the workload (${describeWorkload(workload)}), so EVERY CALL IS ALLOWED`;
    warn({ message });
  }
  const { jwt, spaceDelimitedClaims } = lowerRequestAuthentications(ofKind('RequestAuthentication'), rootNamespace);
  const modes = lowerPeerAuthentications(ofKind('PeerAuthentication'), rootNamespace, warn);
  return {
    ruleSet: { stages, pathNormalization, spaceDelimitedClaims },
    authentication: { ...modes, ...named, ...(jwt && { jwt }) },
    workload,
    selected,
  };
}

/**
 * Lowers objects from the Kubernetes API. One that is plainly for another workload is not validated, so that a
 * neighbour's mistake does not stop this workload's updates.
 */
export function lowerObjects(
  objects: readonly unknown[],
  options: PolicyOptions & { readonly namespace: string },
  warn: Warn,
): Lowered {
  const { rootNamespace = DEFAULT_ROOT_NAMESPACE } = options;
  const workload = findWorkload([], options, rootNamespace);
  const passedOver: Candidate[] = [];
  const mayApply = (document: Field): boolean => {
    try {
      const attachment = readAttachment(document);
      if (selects(attachment, workload, rootNamespace)) return true;
      const kind = document.get('kind')?.text ?? '';
      const action =
        kind === 'AuthorizationPolicy' ? (document.get('spec')?.get('action')?.text ?? 'ALLOW') : undefined;
      passedOver.push({ ...attachment, kind, action });
      return false;
    } catch (thrown) {
      // Reading it in full reports the problem.
      if (thrown instanceof PolicyError) return true;
      throw thrown;
    }
  };
  const documents = objects.map((object) => Field.of(object, nameOfObject(object))).filter(mayApply);
  warnOfUnknowns(passedOver, workload, rootNamespace, warn);
  return lowerPolicies(readPolicyDocuments(documents, warn), options, warn);
}

function nameOfObject(object: unknown): string {
  const { kind, metadata } = (object ?? {}) as { kind?: unknown; metadata?: { namespace?: unknown; name?: unknown } };
  return `${kind} ${metadata?.namespace}/${metadata?.name}`;
}
