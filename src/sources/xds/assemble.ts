import type { Chain, ChainMatch, Program, SecuritySnapshot } from '../snapshot.js';
import type { Upstreams } from './cluster-job.js';
import { digest } from './digest.js';
import type { KeyClusters } from './key-clusters.js';
import type { Listeners } from './listener-builder.js';

/** A listener that is asked for, and the address that it serves if it does not serve all. */
export interface Binding {
  readonly name: string;
  readonly address?: ChainMatch['listener'];
}

/** One snapshot of all that serves. The digest is equal for snapshots that mean the same. */
export function assemble(
  bindings: readonly Binding[],
  listeners: Listeners,
  clusters: Upstreams | undefined,
  keyClusters: KeyClusters,
): { readonly snapshot: SecuritySnapshot; readonly digest: string } {
  const chains: Chain[] = [];
  const programs: Program[] = [];
  const keys: string[] = [];
  for (const { name, address } of bindings) {
    const build = listeners.get(name)?.serving;
    // Without a chain of its own, the address would fall to a listener on the same port of every address.
    if (!build?.chains) chains.push({ match: { listener: address }, serves: 'close', program: 0 });
    const places = (build?.programs ?? []).map(({ key, program }) => {
      if (keys.includes(key)) return keys.indexOf(key);
      programs.push(build ? keyClusters.resolve(program, build.origin) : program);
      return keys.push(key) - 1;
    });
    for (const chain of build?.chains ?? []) {
      chains.push({ ...chain, match: { ...chain.match, listener: address }, program: places[chain.program] ?? 0 });
    }
  }
  const upstreams = clusters?.upstreams ?? [];
  const keySets = programs.map(({ jwt }) => jwt?.providers.map((provider) => provider.keys));
  const parts = [JSON.stringify([chains, keySets]), ...keys, upstreams.length > 0 && clusters ? clusters.digest : ''];
  return { snapshot: { chains, programs, upstreams }, digest: digest(parts) };
}
