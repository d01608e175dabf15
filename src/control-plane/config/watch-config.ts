import type { PolicyBytes } from '../../policy/files.js';
import { refuseCutFiles } from '../../sources/file-set.js';
import { type Built, type FileSetSubscription, watchFileSet } from '../../sources/watch-file-set.js';
import { watchFiles } from '../../watch/files.js';
import type { Subscriber, Subscription } from '../../watch/subscription.js';
import type { Authority, CaPlan } from '../ca/authority.js';
import { compareConfigs } from './compare-configs.js';
import { type Config, readConfig } from './config.js';

/** A config, and what it asks of the CA. */
export interface Settings extends Built {
  readonly config: Config;
  readonly ca: CaPlan;
}

export type ConfigWatch = Pick<FileSetSubscription, 'isPending' | 'close'>;

/**
 * Follows the config file, and with it the files of the intermediate that it names. A half-written one waits as a
 * policy file does: an entry cut off inside its selectors would give its identity to more tokens.
 */
export function watchConfig(
  file: string,
  atStart: { readonly files: readonly PolicyBytes[]; readonly config: Config },
  authority: Authority,
  subscriber: Subscriber<Settings>,
): ConfigWatch {
  let inForce = atStart.config;
  let intermediate: { readonly key: string; readonly watch: Subscription } | undefined;
  let closing: Promise<unknown> = Promise.resolve();

  const followIntermediate = (paths: readonly string[]): void => {
    const key = paths.join('\0');
    if (key === (intermediate?.key ?? '')) return;
    closing = Promise.all([closing, intermediate?.watch.close()]);
    const changes = { update: () => subscription.rebuild(), error: (error: Error) => subscriber.error(error) };
    intermediate = key ? { key, watch: watchFiles({ paths, read() {} }, changes) } : undefined;
  };
  const build = async (files: readonly PolicyBytes[], accepted: readonly PolicyBytes[] | undefined) => {
    refuseCutFiles(files, accepted);
    const config = readConfig(file, files);
    followIntermediate(Object.values(config.ca.intermediate ?? {}));
    return { config, change: compareConfigs(inForce, config), ca: await authority.plan(config.ca) };
  };
  const subscription = watchFileSet(
    { paths: [file], accepted: atStart.files, build },
    {
      update(settings) {
        subscriber.update(settings);
        inForce = settings.config;
      },
      error: (error) => subscriber.error(error),
    },
  );
  followIntermediate(Object.values(inForce.ca.intermediate ?? {}));

  return {
    isPending: subscription.isPending,
    async close() {
      await subscription.close();
      followIntermediate([]);
      await closing;
    },
  };
}
