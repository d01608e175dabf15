import type { PolicyBytes } from '../../policy/files.js';
import { type FileSet, readFileSet } from '../../sources/file-set.js';
import { watchFileSet } from '../../sources/watch-file-set.js';
import type { Subscriber, Subscription } from '../../watch/subscription.js';
import type { Authority, CaPlan } from '../ca/authority.js';
import { type Config, readConfig } from './config.js';

/** A config, and what it asks of the CA. */
export interface Settings extends FileSet {
  readonly config: Config;
  readonly ca: CaPlan;
}

/**
 * Follows the config file, and with it the files of the intermediate that it names. A half-written one is refused as
 * a policy file is: an entry cut off inside its selectors would give its identity to more tokens.
 */
export function watchConfig(
  file: string,
  atStart: readonly PolicyBytes[],
  authority: Authority,
  subscriber: Subscriber<Settings>,
): Subscription {
  let paths = [file];
  let accepted = atStart;
  let closing: Promise<unknown> = Promise.resolve();
  let isClosed = false;

  const read = async (latest: readonly PolicyBytes[] | undefined): Promise<Settings> => {
    accepted = latest ?? accepted;
    const set = readFileSet([file], accepted);
    const config = readConfig(file, set.files);
    const wanted = [file, ...Object.values(config.ca.intermediate ?? {})];
    if (wanted.join('\0') !== paths.join('\0') && !isClosed) {
      // Closing drops this result, and the new watch reads again.
      paths = wanted;
      closing = Promise.all([closing, current.close()]);
      current = watchFileSet({ paths, read }, subscriber);
    }
    return { ...set, isUnchanged: false, config, ca: await authority.plan(config.ca) };
  };
  let current = watchFileSet({ paths, read }, subscriber);

  return {
    async close() {
      isClosed = true;
      await Promise.all([closing, current.close()]);
    },
  };
}
