import { createHash } from 'node:crypto';
import { type Diagnostic, messageOf } from '../../errors.js';
import type { PolicyBytes } from '../../policy/files.js';
import { isBlank, readFileSet } from '../../sources/file-set.js';
import { watchFileSet } from '../../sources/watch-file-set.js';
import { JobWorker } from '../../sources/worker.js';
import type { Subscription } from '../../watch/subscription.js';
import type { Config } from '../config/config.js';
import type { Entry } from '../config/entries.js';
import type { Log } from '../log.js';
import { KeyDiscovery } from './key-discovery.js';
import { job } from './listeners-job.js';

/** Edits come in runs, and a new thread must first read the protos. */
const WORKER_IDLE_MS = 60_000;

export interface Published {
  /** A digest, so that it is the same after a restart. */
  readonly version: string;
  readonly bytes: Uint8Array;
}

/** Every workload's listener, from one version of the policies and the config. */
interface Build {
  readonly config: Config;
  readonly keyUris: string;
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
  #subscription: Subscription | undefined;
  #files: readonly PolicyBytes[] | undefined;
  #build: Build | undefined;
  #updatedAt: Date | undefined;
  /** Why the files on disk were refused, and why the last good ones do not suit the config. */
  #errors: { files?: string | undefined; config?: string | undefined } = {};

  constructor(
    private config: Config,
    private readonly log: Log,
    private readonly changed: () => void,
  ) {
    this.#discovery = new KeyDiscovery(log, this.#closing.signal);
  }

  /** Rejects if the policies are broken at the start. With none at all it serves no listener until there are some. */
  follow(path: string): Promise<void> {
    return new Promise((resolve, reject) => {
      let hasStarted = false;
      const read = async (accepted: readonly PolicyBytes[] | undefined) => {
        const set = readFileSet([path], accepted);
        const awaitsPolicy = !this.#files && set.files.every(({ bytes }) => isBlank(bytes));
        return { ...set, build: awaitsPolicy ? undefined : await this.#buildFrom(set.files) };
      };
      this.#subscription = watchFileSet(
        { paths: [path], read },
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
    this.config = config;
    void this.#rebuild();
  }

  async rediscoverKeys(): Promise<void> {
    if (await this.#discovery.refresh()) await this.#rebuild();
  }

  of({ profileKey }: Entry): Published | undefined {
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

  async #rebuild(): Promise<void> {
    const files = this.#files;
    if (!files) return;
    try {
      const build = await this.#buildFrom(files);
      if (files === this.#files) this.#accept(files, build);
    } catch (thrown) {
      if (this.#closing.signal.aborted || files !== this.#files) return;
      this.#errors.config = messageOf(thrown);
      this.log.error('the policies cannot be served with this config', thrown);
    }
  }

  async #buildFrom(files: readonly PolicyBytes[]): Promise<Build> {
    const { config } = this;
    const byRecipe = new Map(this.#build?.byRecipe);
    const profiles = new Map(config.entries.map(({ profileKey, profile }) => [profileKey, profile]));
    const warnings: Diagnostic[] = [];
    for (;;) {
      const keyUris = this.#discovery.uris();
      const input = { files, mesh: config.mesh, profiles, keyUris, known: new Set(byRecipe.keys()) };
      const { recipes, built, issuers } = await this.#worker.run(input, (warning) => warnings.push(warning));
      for (const [recipe, bytes] of built) byRecipe.set(recipe, { version: versionOf(bytes), bytes });
      if (await this.#discovery.refresh([...issuers].filter((issuer) => !keyUris.has(issuer)))) continue;
      const used = new Set(recipes.values());
      for (const recipe of byRecipe.keys()) if (!used.has(recipe)) byRecipe.delete(recipe);
      return { config, keyUris: urisOf(issuers, keyUris), byRecipe, recipes, issuers, warnings };
    }
  }

  #accept(files: readonly PolicyBytes[], build: Build): void {
    this.#files = files;
    const isStale = build.config !== this.config || build.keyUris !== urisOf(build.issuers, this.#discovery.uris());
    if (isStale) return void this.#rebuild();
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

function versionOf(bytes: Uint8Array): string {
  return createHash('sha256').update(bytes).digest('hex').slice(0, 16);
}

function urisOf(issuers: ReadonlySet<string>, uris: ReadonlyMap<string, string | undefined>): string {
  return JSON.stringify([...issuers].map((issuer) => uris.get(issuer)));
}
