import { MeshwardError, printable } from '../errors.js';
import type { RevocationList, TrustBundle } from '../spiffe/bundle.js';

interface Revoked {
  readonly listCount: number;
  readonly serials: ReadonlySet<string>;
}

/**
 * What one file has revoked. A file that is half written can be empty, or end between two lists, and still parse.
 * So a revocation is lifted only by a newer list from the same CA, and never by a missing one.
 */
export class RevocationHistory {
  #byIssuer = new Map<string, Revoked>();

  /** Takes the file's lists, and gives those to enforce: one for each CA. */
  update(lists: readonly RevocationList[]): RevocationList[] {
    const next = new Map<string, { listCount: number; serials: Set<string> }>();
    const add = (issuer: string, serials: ReadonlySet<string>) => {
      const revoked = next.get(issuer) ?? { listCount: 0, serials: new Set() };
      for (const serial of serials) revoked.serials.add(serial);
      next.set(issuer, revoked);
      return revoked;
    };
    for (const { issuer, serials } of lists) add(issuer, serials).listCount++;
    for (const [issuer, { listCount, serials }] of this.#byIssuer) {
      if ((next.get(issuer)?.listCount ?? 0) < listCount) add(issuer, serials).listCount = listCount;
    }
    this.#byIssuer = next;
    return [...next].map(([issuer, { serials }]) => ({ issuer, serials }));
  }

  /** For a file of revocation lists alone. Throws if it was emptied, since a restart would lift what it revoked. */
  updateFromFile(lists: readonly RevocationList[], path: string): RevocationList[] {
    const enforced = this.update(lists);
    if (lists.length > 0 || enforced.every(({ serials }) => serials.size === 0)) return enforced;
    const problem = `${path} is gone or is empty, so the last revocations stay; to lift them, publish a newer list`;
    throw new MeshwardError('ERR_BUNDLE_INVALID', printable(problem));
  }

  /** For a file of roots, which can hold revocation lists too. */
  updateFromBundles(bundles: readonly TrustBundle[]): readonly TrustBundle[] {
    const revocationLists = this.update(bundles.flatMap((bundle) => bundle.revocationLists ?? []));
    return revocationLists.length === 0 ? bundles : bundles.map((bundle) => ({ ...bundle, revocationLists }));
  }
}
