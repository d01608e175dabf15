import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import { MeshwardError, messageOf } from '../errors.js';
import type { RevocationList, TrustBundle } from '../spiffe/bundle.js';
import { parseRevocationLists } from '../spiffe/revocation-list.js';
import { watchFiles } from '../watch/files.js';
import type { Subscriber, Subscription } from '../watch/subscription.js';
import type { Identity } from './identity-source.js';
import { ISTIO_POD } from './istio-pod.js';
import { readSmallFile } from './read-file.js';
import { RevocationHistory } from './revocation-history.js';

export interface RevocationFile {
  readonly path: string;
  /** It may be absent. Any file may be blank. */
  readonly optional?: boolean;
}

/** The ConfigMap `istio-ca-crl`, if the pod has a volume for it. That stays an empty folder until the ConfigMap exists. */
export function podRevocationFile({ isIstioPod = false } = {}): RevocationFile | undefined {
  return isIstioPod || existsSync(dirname(ISTIO_POD.crl)) ? { path: ISTIO_POD.crl, optional: true } : undefined;
}

export async function readRevocationFile({ path, optional }: RevocationFile): Promise<RevocationList[]> {
  try {
    return parseRevocationLists(await readSmallFile(path), path);
  } catch (error) {
    if (Object(Object(error).cause).code !== 'ENOENT') throw error;
    if (optional) return [];
    if (path !== ISTIO_POD.crl) throw error;
    // istio-agent names a path in its own container.
    const advice = `mount the ConfigMap istio-ca-crl at ${dirname(path)} in this container`;
    throw new MeshwardError('ERR_SOURCE_UNAVAILABLE', `${messageOf(error)}; ${advice}`, { cause: error });
  }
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
  #file: RevocationFile | undefined;
  #history = new RevocationHistory();
  #watch: Subscription | undefined;
  #retired: Promise<unknown> = Promise.resolve();

  constructor(private readonly subscriber: Subscriber<Identity>) {}

  /** Throws if the subscriber refuses the identity. */
  update(identity: Identity, file: RevocationFile | undefined): void {
    if (file?.path !== this.#file?.path || file?.optional !== this.#file?.optional) this.#follow(file);
    this.#publish(identity, this.#lists);
  }

  async close(): Promise<void> {
    this.#follow(undefined);
    await this.#retired;
  }

  #follow(file: RevocationFile | undefined): void {
    this.#retired = Promise.all([this.#retired, this.#watch?.close()]).then(() => {});
    if (file?.path !== this.#file?.path) {
      this.#history = new RevocationHistory();
      this.#lists = file ? undefined : [];
    }
    this.#file = file;
    this.#watch =
      file &&
      watchFiles(
        { paths: [file.path], read: () => readRevocationFile(file) },
        {
          update: (lists) => this.#publish(this.#identity, this.#history.updateFromFile(lists, file.path)),
          error: (error) => this.subscriber.error(error),
        },
      );
  }

  #publish(identity: Identity | undefined, lists: readonly RevocationList[] | undefined): void {
    if (identity && lists) this.subscriber.update({ ...identity, bundles: withRevocations(identity.bundles, lists) });
    this.#identity = identity;
    this.#lists = lists;
  }
}
