import { MeshwardError, printable } from '../errors.js';
import { parseBundles } from '../spiffe/bundle-format.js';
import { parseTrustDomain } from '../spiffe/spiffe-id.js';
import { type WatchTiming, watchFiles } from '../watch/files.js';
import { onlyChanges } from './only-changes.js';
import { checkOptions, PATH, required, TEXT, WATCH_TIMING } from './options.js';
import { readSmallFile } from './read-file.js';
import { RevocationHistory } from './revocation-history.js';
import type { TrustSource } from './trust-source.js';

/** Options of {@link bundleFile}. */
export interface BundleFileOptions extends WatchTiming {
  /** The path of PEM roots, a SPIFFE bundle or a SPIFFE bundle map. */
  readonly path: string;
  /** Whose roots they are. A bundle map names its domains itself; of one, this takes a single domain. */
  readonly trustDomain?: string | undefined;
}

/** Another trust domain's roots from a file, read again whenever it changes. */
export function bundleFile(options: BundleFileOptions): TrustSource {
  checkOptions('bundleFile', options, { path: required(PATH), trustDomain: TEXT, ...WATCH_TIMING });
  const { path, settleMs, pollMs } = options;
  const trustDomain = options.trustDomain === undefined ? undefined : parseTrustDomain(options.trustDomain);
  const read = async () => {
    const bundles = parseBundles(await readSmallFile(path), path, trustDomain);
    // Roots without a name would vouch for our own domain.
    if (bundles.every((bundle) => bundle.trustDomain !== undefined)) return bundles;
    const problem = `${path} does not say whose roots it holds: give bundleFile a trustDomain`;
    throw new MeshwardError('ERR_BUNDLE_INVALID', printable(problem));
  };
  return {
    description: `a trust bundle in ${printable(path)}`,
    watch(subscriber) {
      const history = new RevocationHistory();
      const changes = onlyChanges(subscriber);
      return watchFiles(
        { paths: [path], read, settleMs, pollMs },
        { ...changes, update: (bundles) => changes.update(history.updateFromBundles(bundles)) },
      );
    },
  };
}
