import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { type Diagnostic, printable } from '../errors.js';
import { checkOptions, invalidOption, oneOf, TEXTS, WATCH_TIMING } from '../identity/options.js';
import type { WatchTiming } from '../watch/files.js';
import { job } from './files-job.js';
import type { PolicySource } from './policy-source.js';
import { watchFileSet } from './watch-file-set.js';
import { JobWorker } from './worker.js';

/** Options of {@link policyFiles}. */
export interface PolicyFilesOptions extends WatchTiming {
  /** Lets CUSTOM policies name several providers. Otherwise their rules deny, as by Istio's default. */
  readonly multipleProviders?: boolean | undefined;
}

/**
 * Policy from YAML or JSON files and folders of them, or from one compiled `.mwb` file, read again at each change.
 * A change that is refused leaves the last good policy in force.
 */
export function policyFiles(paths: string | readonly string[], options: PolicyFilesOptions = {}): PolicySource {
  const given = [paths].flat();
  if (given.length === 0 || !TEXTS.holds(given)) throw invalidOption('policyFiles takes a path, or a list of paths');
  checkOptions('policyFiles', options, { multipleProviders: oneOf(true, false), ...WATCH_TIMING });
  const { multipleProviders, ...timing } = options;
  const resolved = given.map((path) => resolve(path));

  return {
    description: printable(`policy files in ${given.join(', ')}`),
    watch({ workload, warn }, subscriber) {
      const worker = new JobWorker(job);
      const subscription = watchFileSet(
        {
          ...timing,
          paths: resolved,
          async read(accepted) {
            // At the start this is a slip in the path, which should not pass for an outage.
            const missing = !accepted && resolved.find((path) => !existsSync(path));
            if (missing) throw invalidOption(`policyFiles: there is no file or folder at ${missing}`);
            const warnings: Diagnostic[] = [];
            const input = { paths: resolved, accepted, options: { ...workload, multipleProviders } };
            return { ...(await worker.run(input, (warning) => warnings.push(warning))), warnings };
          },
        },
        {
          update({ snapshot, warnings }) {
            subscriber.update(snapshot);
            for (const warning of warnings) warn(warning);
          },
          error: (error) => subscriber.error(error),
        },
      );
      return {
        async close() {
          await Promise.all([subscription.close(), worker.close()]);
        },
      };
    },
  };
}
