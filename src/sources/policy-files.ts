import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { type Diagnostic, printable } from '../errors.js';
import { checkOptions, invalidOption, oneOf, TEXTS, WATCH_TIMING } from '../identity/options.js';
import type { PolicyBytes } from '../policy/files.js';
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
    watch(context, subscriber) {
      const worker = new JobWorker(job);
      let workloads = 0;
      let inForce: readonly PolicyBytes[] | undefined;
      let fault: Error | undefined;
      let isClosed = false;
      const compile = async (accepted: typeof inForce, given?: typeof inForce) => {
        const warnings: Diagnostic[] = [];
        const workload = workloads;
        const input = { paths: resolved, accepted, given, options: { ...context.workload, multipleProviders } };
        return { ...(await worker.run(input, (warning) => warnings.push(warning))), warnings, workload };
      };
      const deliver = ({ snapshot, warnings }: Awaited<ReturnType<typeof compile>>): void => {
        subscriber.update(snapshot);
        for (const warning of warnings) context.warn(warning);
      };
      const selectAgain = async (): Promise<void> => {
        const files = inForce;
        try {
          const compiled = files && (await compile(undefined, files));
          if (isClosed || files !== inForce || (compiled && compiled.workload !== workloads)) return;
          if (compiled) deliver(compiled);
          if (fault) subscriber.error(fault);
        } catch (error) {
          if (!isClosed) subscriber.error(error as Error);
        }
      };
      const subscription = watchFileSet(
        {
          ...timing,
          paths: resolved,
          async read(accepted) {
            // At the start this is a slip in the path, which should not pass for an outage.
            const missing = !accepted && resolved.find((path) => !existsSync(path));
            if (missing) throw invalidOption(`policyFiles: there is no file or folder at ${missing}`);
            return compile(accepted);
          },
        },
        {
          update(compiled) {
            const isCurrent = compiled.workload === workloads;
            if (isCurrent) deliver(compiled);
            [inForce, fault] = [compiled.files, undefined];
            if (!isCurrent) void selectAgain();
          },
          error(error) {
            fault = error;
            subscriber.error(error);
          },
        },
      );
      return {
        workloadChanged() {
          workloads++;
          void selectAgain();
        },
        async close() {
          isClosed = true;
          await Promise.all([subscription.close(), worker.close()]);
        },
      };
    },
  };
}
