import { createHash } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Diagnostic, messageOf } from '../../errors.js';
import type { PolicyBytes } from '../../policy/files.js';
import type { AccessChange } from '../../sources/access-change.js';
import { isBlank, refuseCutFiles } from '../../sources/file-set.js';
import { type FileSetSubscription, watchFileSet } from '../../sources/watch-file-set.js';
import { JobWorker } from '../../sources/worker.js';
import { DEFAULT_HOLD_MS, DEFAULT_SETTLE_MS } from '../../watch/files.js';
import { changesListeners, pairEntries } from '../config/compare-configs.js';
import type { Config } from '../config/config.js';
import type { Entry } from '../config/entries.js';
import type { Log } from '../log.js';
import { KeyDiscovery } from './key-discovery.js';
import { type BuiltListener, job } from './listeners-job.js';

/** Edits come in runs, and a new thread must first read the protos. */
const WORKER_IDLE_MS = 60_000;

export interface Published extends BuiltListener {
  /** A digest, so that it is the same after a restart. */
  readonly version: string;
}

/** Every workload's listener, from one version of the policies and the config. */
interface Build {
  /** By their keys. */
  readonly entries: ReadonlyMap<string, Entry>;
  readonly change: AccessChange;
  readonly byRecipe: ReadonlyMap<string, Published>;
  readonly recipes: ReadonlyMap<string, string>;
  readonly issuers: ReadonlySet<string>;
  readonly warnings: readonly Diagnostic[];
}

/** Keeps a listener for each entry, and replaces all of them or none. */
export class Listeners {
  readonly #worker = new JobWorker(job, WORKER_IDLE_MS);
  readonly #closing = new AbortController();
  readonly #discovery: KeyDiscovery;
  #subscription: FileSetSubscription | undefined;
  #files: readonly PolicyBytes[] | undefined;
  #build: Build | undefined;
  #updatedAt: Date | undefined;
  /** When the config last changed what an existing workload's listener is made from. */
  #configuredAt = -Infinity;
  /** Counts the changes that outdate a rebuild under way. */
  #generation = 0;
  /** Why the files on disk were refused, and why the last good ones do not suit the config. */
  #errors: { files?: string | undefined; config?: string | undefined } = {};

  constructor(
    private config: Config,
    private readonly log: Log,
    private readonly changed: () => void,
    private readonly configWatch: Pick<FileSetSubscription, 'isPending'>,
  ) {
    this.#discovery = new KeyDiscovery(log, this.#closing.signal);
  }

  /** Rejects if the policies are broken at the start. With none at all it serves no listener until there are some. */
  follow(path: string): Promise<void> {
    return new Promise((resolve, reject) => {
      let hasStarted = false;
      const build = async (files: readonly PolicyBytes[], accepted: readonly PolicyBytes[] | undefined) => {
        refuseCutFiles(files, accepted);
        const awaitsPolicy = !this.#files && files.every(({ bytes }) => isBlank(bytes));
        const build = awaitsPolicy ? undefined : await this.#buildFrom(files);
        return { files, build, change: build?.change ?? 'none' };
      };
      const companion = { isPending: () => this.#isConfigUnsettled() };
      this.#subscription = watchFileSet(
        { paths: [path], build, companion },
        {
          update: ({ files, build }) => {
            this.#errors.files = undefined;
            if (build) this.#accept(files, build);
            else this.log.warn({ message: `${path} holds no policy; workloads get no config until it does` });
            hasStarted = true;
            resolve();
          },
          error: (error) => {
            this.#errors.files = error.message;
            if (hasStarted) this.log.error('the policy edit is refused', error);
            else reject(error);
          },
        },
      );
    });
  }

  configure(config: Config): void {
    if (changesListeners(this.config, config)) this.#configuredAt = performance.now();
    this.config = config;
    void this.#rebuild();
  }

  async rediscoverKeys(): Promise<void> {
    if (await this.#discovery.refresh()) await this.#rebuild();
  }

  /** An entry that has been edited has none until its new listener is in force. */
  of({ key, profileKey }: Entry): Published | undefined {
    if (this.#build?.entries.get(key)?.profileKey !== profileKey) return undefined;
    return this.#build?.byRecipe.get(this.#build.recipes.get(profileKey) ?? '');
  }

  status(): { updatedAt: Date | undefined; error: string | undefined } {
    return { updatedAt: this.#updatedAt, error: this.#errors.files ?? this.#errors.config };
  }

  async close(): Promise<void> {
    const closed = this.#subscription?.close();
    this.#closing.abort();
    await Promise.all([closed, this.#worker.close()]);
  }

  /** An edit can span the config and the policies, as when an entry's label and a selector change together. */
  #isConfigUnsettled(): boolean {
    return this.configWatch.isPending() || performance.now() < this.#configuredAt + DEFAULT_HOLD_MS;
  }

  /** Builds the accepted policies again, for another config or other keys. */
  async #rebuild(): Promise<void> {
    const files = this.#files;
    const generation = ++this.#generation;
    const isOutdated = (): boolean => generation !== this.#generation || this.#closing.signal.aborted;
    this.#subscription?.invalidate();
    if (!files) return;
    try {
      const build = await this.#buildFrom(files);
      const overdueAt = performance.now() + 2 * DEFAULT_HOLD_MS;
      while (build.change === 'widens' && (this.#isConfigUnsettled() || this.#subscription?.isPending())) {
        if (isOutdated()) return;
        if (performance.now() > overdueAt) this.#errors.config = 'the config waits for an edit that has not ended';
        await sleep(DEFAULT_SETTLE_MS, undefined, { signal: this.#closing.signal });
      }
      if (isOutdated()) return;
      this.#accept(files, build);
      this.#subscription?.invalidate();
    } catch (thrown) {
      if (isOutdated()) return;
      this.#errors.config = messageOf(thrown);
      this.log.error('the policies cannot be served with this config', thrown);
    }
  }

  async #buildFrom(files: readonly PolicyBytes[]): Promise<Build> {
    const { mesh, entries } = this.config;
    const inForce = this.#build;
    const byRecipe = new Map(inForce?.byRecipe);
    const profiles = new Map(entries.map(({ profileKey, profile }) => [profileKey, profile]));
    const replaced = inForce ? recipesReplaced(entries, inForce) : new Map();
    const warnings: Diagnostic[] = [];
    for (;;) {
      const keyUris = this.#discovery.uris();
      const known = new Map([...byRecipe].map(([recipe, { outline }]) => [recipe, outline]));
      const input = { files, mesh, profiles, keyUris, known, replaced };
      const { recipes, built, issuers, change } = await this.#worker.run(input, (warning) => warnings.push(warning));
      for (const [recipe, listener] of built) byRecipe.set(recipe, { ...listener, version: versionOf(listener.bytes) });
      await this.#discovery.refresh([...issuers].filter((issuer) => !keyUris.has(issuer)));
      if (urisOf(issuers, keyUris) !== urisOf(issuers, this.#discovery.uris())) continue;
      const used = new Set(recipes.values());
      for (const recipe of byRecipe.keys()) if (!used.has(recipe)) byRecipe.delete(recipe);
      const byKey = new Map(entries.map((entry) => [entry.key, entry]));
      // Workloads may hold anything from before this start.
      return { entries: byKey, change: inForce ? change : 'widens', byRecipe, recipes, issuers, warnings };
    }
  }

  #accept(files: readonly PolicyBytes[], build: Build): void {
    this.#files = files;
    this.#generation++;
    const told = new Set(this.#build?.warnings.map(({ message }) => message));
    for (const warning of build.warnings) {
      if (!told.has(warning.message)) this.log.warn(warning);
      told.add(warning.message);
    }
    const fresh = [...build.byRecipe.keys()].filter((recipe) => !this.#build?.byRecipe.has(recipe));
    this.log.info(`policies are in force; listeners: ${build.byRecipe.size}, of which new: ${fresh.length}`);
    [this.#build, this.#updatedAt, this.#errors.config] = [build, new Date(), undefined];
    this.#discovery.keepOnly(build.issuers);
    this.changed();
  }
}

/** For each profile, the recipes that its workloads have now. */
function recipesReplaced(entries: readonly Entry[], inForce: Build): Map<string, Set<string>> {
  const replaced = new Map<string, Set<string>>();
  for (const [old, { profileKey }] of pairEntries([...inForce.entries.values()], entries)) {
    replaced.set(
      profileKey,
      (replaced.get(profileKey) ?? new Set<string>()).add(inForce.recipes.get(old.profileKey) ?? ''),
    );
  }
  return replaced;
}

function versionOf(bytes: Uint8Array): string {
  return createHash('sha256').update(bytes).digest('hex').slice(0, 16);
}

function urisOf(issuers: ReadonlySet<string>, uris: ReadonlyMap<string, string | undefined>): string {
  return JSON.stringify([...issuers].map((issuer) => uris.get(issuer)));
}
