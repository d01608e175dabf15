import { lstatSync } from 'node:fs';
import { resolve } from 'node:path';
import { type Diagnostic, printable } from '../errors.js';
import { checkOptions, invalidOption, oneOf, TEXTS, WATCH_TIMING } from '../identity/options.js';
import type { PolicyBytes } from '../policy/files.js';
import type { WatchTiming } from '../watch/files.js';
import { type FilesInput, type FilesOutput, job } from './files-job.js';
import type { PolicyContext, PolicySource, PolicySubscriber, PolicySubscription } from './policy-source.js';
import { watchFileSet } from './watch-file-set.js';
import { JobWorker } from './worker.js';

/** Options of {@link policyFiles}. */
export interface PolicyFilesOptions extends WatchTiming {
  /**
   * How long files must stay unchanged before a change that may widen access applies, unless it replaced them all at
   * once. Default 4000, or ten times `settleMs` if that is more.
   */
  readonly holdMs?: number | undefined;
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
  checkOptions('policyFiles', options, {
    multipleProviders: oneOf(true, false),
    holdMs: WATCH_TIMING.settleMs,
    ...WATCH_TIMING,
  });
  const resolved = given.map((path) => resolve(path));

  return {
    description: printable(`policy files in ${given.join(', ')}`),
    watch: (context, subscriber) => follow(resolved, options, context, subscriber),
  };
}

interface Compiled extends FilesOutput {
  readonly files: readonly PolicyBytes[];
  readonly warnings: readonly Diagnostic[];
}

function follow(
  paths: readonly string[],
  { multipleProviders, ...timing }: PolicyFilesOptions,
  context: PolicyContext,
  subscriber: PolicySubscriber,
): PolicySubscription {
  const worker = new JobWorker(job);
  let inForce: FilesInput['inForce'];
  /** Why the files on disk are not in force. */
  let fault: Error | undefined;
  /** The compile of the accepted files for the latest workload. */
  let selecting: Promise<Compiled> | undefined;

  const compile = async (files: readonly PolicyBytes[]): Promise<Compiled> => {
    const warnings: Diagnostic[] = [];
    const input = { paths, files, inForce, options: { ...context.workload, multipleProviders } };
    return { ...(await worker.run(input, (warning) => warnings.push(warning))), files, warnings };
  };
  const deliver = ({ snapshot, files, outline, warnings }: Compiled, partial = false): void => {
    const before = inForce;
    // Set first, as the subscriber may answer with `workloadChanged`.
    inForce = { files, outline };
    try {
      subscriber.update(snapshot, { partial });
    } catch (refusal) {
      inForce = before;
      throw refusal;
    }
    for (const warning of warnings) context.warn(warning);
  };
  const selectAgain = async (files: readonly PolicyBytes[]): Promise<void> => {
    const own = compile(files);
    selecting = own;
    const [result] = await Promise.allSettled([own]);
    if (selecting !== own) return;
    selecting = undefined;
    let problem = fault;
    try {
      if (result.status === 'rejected') throw result.reason;
      deliver(result.value, fault !== undefined);
      // An edit that waits was compared with the policy of the earlier workload.
      subscription.invalidate();
    } catch (error) {
      problem = error as Error;
      subscription.rebuild();
    }
    if (problem) subscriber.error(problem);
  };

  const subscription = watchFileSet(
    { ...timing, paths, build: compile },
    {
      update(compiled) {
        deliver(compiled);
        fault = undefined;
      },
      error(error) {
        // At the start this is a slip in the path, which should not pass for an outage.
        const missing = !inForce && paths.find(isAbsent);
        fault = missing ? invalidOption(`policyFiles: there is no file or folder at ${missing}`) : error;
        if (!selecting) subscriber.error(fault);
      },
    },
  );
  return {
    workloadChanged() {
      subscription.invalidate();
      if (inForce) void selectAgain(inForce.files);
    },
    async close() {
      [inForce, selecting] = [undefined, undefined];
      await Promise.all([subscription.close(), worker.close()]);
    },
  };
}

/** A broken link is there, and may be mended. */
function isAbsent(path: string): boolean {
  try {
    return !lstatSync(path);
  } catch {
    return true;
  }
}
