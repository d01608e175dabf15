import { encodeBytecode } from '../../bytecode/encode.js';
import { PolicyError } from '../../errors.js';
import type { PolicyBytes } from '../../policy/files.js';
import type { Resource } from '../../policy/istio/resources.js';
import { contentOf, describe } from '../../policy/istio/select.js';
import { lowerPolicies } from '../../policy/lower.js';
import { onceEach, type Warn } from '../../policy/problems.js';
import {
  type AccessChange,
  type AccessOutline,
  compareAccess,
  greatestChange,
  outlineOf,
} from '../../sources/access-change.js';
import type { Job } from '../../sources/job.js';
import { digest } from '../../sources/xds/digest.js';
import type { Mesh } from '../config/config.js';
import type { Profile } from '../config/entries.js';
import { httpFiltersOf } from './http-filters.js';
import type { KeyUris } from './jwt.js';
import { encodeListener } from './listener.js';
import { ResourceIndex } from './resource-index.js';
import { ResourceReader } from './resource-reader.js';

const MAX_LISTENER_BYTES = 128 * 2 ** 20;

// These last as long as the job's thread, so that an edit costs little for what it leaves alone.
const reader = new ResourceReader();
const contentDigests = new WeakMap<Resource, string>();

export interface ListenersInput {
  readonly files: readonly PolicyBytes[];
  readonly mesh: Mesh;
  readonly profiles: ReadonlyMap<string, Profile>;
  readonly keyUris: KeyUris;
  /** The recipes whose listeners are in hand. */
  readonly known: ReadonlyMap<string, AccessOutline>;
  /** For each profile, the recipes of the listeners that its workloads have now. */
  readonly replaced: ReadonlyMap<string, ReadonlySet<string>>;
}

export interface BuiltListener {
  readonly bytes: Uint8Array;
  readonly outline: AccessOutline;
}

export interface ListenersOutput {
  /** For each profile, a digest of all that goes into its listener. */
  readonly recipes: ReadonlyMap<string, string>;
  /** The listener of each recipe that is new. */
  readonly built: ReadonlyMap<string, BuiltListener>;
  /** The most that it does to any workload's access. */
  readonly change: AccessChange;
  /** The issuers whose keys must be discovered. */
  readonly issuers: ReadonlySet<string>;
}

/** Reads the policies, and builds the listeners that an edit affects. One that cannot be built fails them all. */
export const job: Job<ListenersInput, ListenersOutput> = {
  file: __filename,
  run(input, warnEachTime) {
    const { files, mesh, profiles, keyUris, known } = input;
    const warn = onceEach(warnEachTime);
    const resources = reader.read(files, warn);
    const index = new ResourceIndex(resources, mesh.rootNamespace);
    const digests = new Map<Resource, string>();
    const issuers = new Set<string>();
    const digestOf = (resource: Resource): string => {
      const uris = issuersToDiscover(resource).map((issuer) => issuers.add(issuer) && keyUris.get(issuer));
      const content = contentDigests.get(resource) ?? digest([contentOf(resource)]);
      contentDigests.set(resource, content);
      const made = digest([content, JSON.stringify([resource.createdAt, uris])]);
      digests.set(resource, made);
      return made;
    };

    const recipes = new Map<string, string>();
    const built = new Map<string, BuiltListener>();
    for (const [key, profile] of profiles) {
      const selected = index.selecting(profile);
      const parts = selected.map((resource) => digests.get(resource) ?? digestOf(resource));
      const recipe = digest([JSON.stringify([mesh, profile.namespace, profile.federatesWith]), ...parts]);
      if (!known.has(recipe) && !built.has(recipe)) built.set(recipe, build(selected, profile, input, warn));
      recipes.set(key, recipe);
    }
    for (const resource of resources.filter(({ kind }) => kind !== 'EnvoyFilter')) {
      const note = (text: string): void =>
        warn({ position: resource.position, message: `${describe(resource)} ${text}` });
      if (!digests.has(resource)) note('selects no entry');
      else if (!resource.namespace) note('has no namespace, so it applies in every one');
    }
    return { recipes, built, issuers, change: changeOf(input, recipes, built) };
  },
};

function changeOf(
  { known, replaced }: ListenersInput,
  recipes: ListenersOutput['recipes'],
  built: ListenersOutput['built'],
): AccessChange {
  const changes = new Map<string, AccessChange>();
  for (const [profile, recipe] of recipes) {
    for (const old of replaced.get(profile) ?? []) {
      if (old === recipe || changes.has(old + recipe)) continue;
      const change = compareAccess(known.get(old), known.get(recipe) ?? built.get(recipe)?.outline);
      if (change === 'widens') return change;
      changes.set(old + recipe, change);
    }
  }
  return greatestChange([...changes.values()]);
}

function issuersToDiscover(resource: Resource): string[] {
  if (resource.kind !== 'RequestAuthentication') return [];
  return resource.jwtRules.flatMap(({ provider }) => (provider.keys.kind === 'discovery' ? [provider.issuer] : []));
}

function build(resources: Resource[], profile: Profile, { mesh, keyUris }: ListenersInput, warn: Warn): BuiltListener {
  const { namespace, labels, federatesWith } = profile;
  const lowered = lowerPolicies({ resources, filters: [] }, { ...mesh, namespace, labels }, warn);
  const { ruleSet, authentication } = lowered;
  // What is over the compiler's limits must fail here, and not in every workload.
  encodeBytecode(ruleSet);
  const listener = encodeListener({
    ...authentication,
    address: mesh.inboundAddress,
    httpFilters: httpFiltersOf(lowered, keyUris, warn),
    pathSteps: ruleSet.pathNormalization,
    peerDomains: [...(authentication.trustDomains ?? []), ...federatesWith],
  });
  if (listener.length <= MAX_LISTENER_BYTES) return { bytes: listener, outline: outlineOf(lowered, federatesWith) };
  throw new PolicyError([{ message: `the listener of a workload in ${namespace} is over the limit of 128 MB` }]);
}
