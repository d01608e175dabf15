import type { Warn } from '../../policy/problems.js';
import type { Chain, Program } from '../snapshot.js';
import { JobWorker } from '../worker.js';
import { job, type ListenerInput } from './listener-job.js';
import type { Origin } from './origin.js';

/** Wire bytes by name. */
export type Resources = ReadonlyMap<string, Uint8Array>;

/** One version of a listener, with the routes that it was built from. */
export interface Build {
  readonly bytes: Uint8Array;
  readonly origin: Origin;
  /** Each route configuration that it names, `undefined` for one that has not come. */
  readonly routes: ReadonlyMap<string, Uint8Array | undefined>;
  /** Absent while a route configuration is missing. */
  readonly chains: readonly Chain[] | undefined;
  readonly programs: readonly { readonly key: string; readonly program: Program }[];
}

/** As in Envoy, a version that waits for its routes leaves the one before it serving. */
export interface ListenerState {
  readonly latest: Build;
  readonly serving: Build | undefined;
}

export type Listeners = ReadonlyMap<string, ListenerState>;

/** Builds listeners on a thread, doing again only what an update has changed. It holds no state of its own. */
export class ListenerBuilder {
  readonly #worker = new JobWorker(job);

  constructor(private readonly options: Omit<ListenerInput, 'listener' | 'routes' | 'compiled'>) {}

  async build(wanted: Resources, routes: Resources, before: Listeners, warn: Warn): Promise<Listeners> {
    const inHand = buildsOf(before).flatMap(({ programs }) => programs);
    const compiled = new Map(inHand.map(({ key, program }) => [key, program]));
    const buildOne = async (bytes: Uint8Array, ...earlier: (Build | undefined)[]): Promise<Build> => {
      const same = earlier.find((build) => build && isBuiltFrom(build, bytes, routes));
      if (same) return same;
      const input = { ...this.options, listener: bytes, routes, compiled: new Set(compiled.keys()) };
      const { origin, routeNames, chains, programs } = await this.#worker.run(input, warn);
      for (const { key, program } of programs) if (program) compiled.set(key, program);
      return {
        bytes,
        origin,
        routes: new Map(routeNames.map((name) => [name, routes.get(name)])),
        chains,
        programs: programs.map(({ key }) => ({ key, program: compiled.get(key) as Program })),
      };
    };
    const listeners = new Map<string, ListenerState>();
    for (const [name, bytes] of wanted) {
      const { latest: last, serving: old } = before.get(name) ?? {};
      const latest = await buildOne(bytes, last, old);
      listeners.set(name, { latest, serving: latest.chains ? latest : old && (await buildOne(old.bytes, old)) });
    }
    return listeners;
  }

  close(): Promise<void> {
    return this.#worker.close();
  }
}

export function buildsOf(listeners: Listeners): Build[] {
  return [...listeners.values()].flatMap(({ latest, serving }) => (serving ? [latest, serving] : [latest]));
}

function isBuiltFrom(build: Build, bytes: Uint8Array, routes: Resources): boolean {
  return isSame(build.bytes, bytes) && [...build.routes].every(([name, used]) => isSame(used, routes.get(name)));
}

function isSame(a: Uint8Array | undefined, b: Uint8Array | undefined): boolean {
  return a === b || (a !== undefined && b !== undefined && Buffer.compare(a, b) === 0);
}
