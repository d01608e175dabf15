import { stat } from 'node:fs/promises';
import type { RevocationList, TrustBundle } from '../spiffe/bundle.js';
import { parseRevocationLists } from '../spiffe/revocation-list.js';
import { watchFiles } from '../watch/files.js';
import type { Subscriber, Subscription } from '../watch/subscription.js';
import type { Identity } from './identity-source.js';
import { readSmallFile } from './read-file.js';

export interface RevocationFile {
  readonly path: string;
  /** Until it has held a list, it may be absent or empty. */
  readonly optional?: boolean;
}

export async function readRevocationFile(path: string): Promise<RevocationList[]> {
  return parseRevocationLists(await readSmallFile(path), path);
}

export function withRevocations(
  bundles: readonly TrustBundle[],
  lists: readonly RevocationList[],
): readonly TrustBundle[] {
  if (lists.length === 0) return bundles;
  return bundles.map((bundle) => ({ ...bundle, revocationLists: lists.concat(bundle.revocationLists ?? []) }));
}

/** Joins identities from a server with revocation lists from a file. None passes before the file has been read. */
export class RevocationGate {
  #identity: Identity | undefined;
  #lists: readonly RevocationList[] | undefined = [];
  #path: string | undefined;
  #watch: Subscription | undefined;
  #retired: Promise<unknown> = Promise.resolve();

  constructor(private readonly subscriber: Subscriber<Identity>) {}

  /** Throws if the subscriber refuses the identity. */
  update(identity: Identity, file: RevocationFile | undefined): void {
    if (file?.path !== this.#path) this.#follow(file);
    this.#publish(identity, this.#lists);
  }

  async close(): Promise<void> {
    this.#follow(undefined);
    await this.#retired;
  }

  #follow(file: RevocationFile | undefined): void {
    this.#retired = Promise.all([this.#retired, this.#watch?.close()]).then(() => {});
    this.#path = file?.path;
    this.#lists = file ? undefined : [];
    this.#watch =
      file &&
      watchFiles(
        { paths: [file.path], read: () => this.#read(file) },
        { update: (lists) => this.#publish(this.#identity, lists), error: (error) => this.subscriber.error(error) },
      );
  }

  async #read({ path, optional }: RevocationFile): Promise<readonly RevocationList[]> {
    const isBlank = await stat(path).then(
      ({ size }) => size === 0,
      ({ code }) => code === 'ENOENT',
    );
    return optional && isBlank && !this.#lists?.length ? [] : readRevocationFile(path);
  }

  #publish(identity: Identity | undefined, lists: readonly RevocationList[] | undefined): void {
    if (identity && lists) this.subscriber.update({ ...identity, bundles: withRevocations(identity.bundles, lists) });
    this.#identity = identity;
    this.#lists = lists;
  }
}
