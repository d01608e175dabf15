import type { AccessChange } from '../../sources/access-change.js';
import type { Config } from './config.js';
import type { Entry } from './entries.js';

/** Only the removal of entries is known to let nobody in. */
export function compareConfigs({ entries: before, ...oldRest }: Config, { entries, ...rest }: Config): AccessChange {
  const removed = new Map(before.map((entry) => [JSON.stringify(entry), entry]));
  const isSubset = entries.every((entry) => removed.delete(JSON.stringify(entry)));
  if (!isSubset || JSON.stringify(oldRest) !== JSON.stringify(rest)) return 'widens';
  // A token that two entries select is refused, so removing one of them gives it the other's identity.
  if ([...removed.values()].some((gone) => entries.some((kept) => mayOverlap(gone, kept)))) return 'widens';
  return removed.size > 0 ? 'revokes' : 'none';
}

/** Whether a workload that had a listener before may get another. */
export function changesListeners(before: Config, after: Config): boolean {
  return (
    JSON.stringify(before.mesh) !== JSON.stringify(after.mesh) ||
    pairEntries(before.entries, after.entries).some(([old, entry]) => old.profileKey !== entry.profileKey)
  );
}

/** Each entry beside what it was: the one with its selectors, or else those with its identity. */
export function pairEntries(before: readonly Entry[], after: readonly Entry[]): [old: Entry, entry: Entry][] {
  const byKey = new Map(before.map((old) => [old.key, [old]]));
  const byId = new Map<string, Entry[]>();
  for (const old of before) if (!byId.get(old.spiffeId)?.push(old)) byId.set(old.spiffeId, [old]);
  return after.flatMap((entry) =>
    (byKey.get(entry.key) ?? byId.get(entry.spiffeId) ?? []).map((old): [Entry, Entry] => [old, entry]),
  );
}

function mayOverlap(one: Entry, other: Entry): boolean {
  return !one.selectors.some(({ path, value }) =>
    other.selectors.some(
      (selector) =>
        selector.value !== value &&
        selector.path.length === path.length &&
        selector.path.every((name, place) => name === path[place]),
    ),
  );
}
