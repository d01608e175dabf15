import { messageOf } from '../errors.js';
import { POLICY_FILE_NAME } from '../policy/files.js';
import { scanFiles } from '../watch/file-state.js';
import { POLLS_BEFORE_RETRY } from '../watch/files.js';
import { FolderEvents } from '../watch/folder-events.js';
import { RecentWrites } from '../watch/recent-writes.js';
import { isPartOf, isSame } from './file-set.js';
import { job, type ReadFile, type Reading } from './read-job.js';
import { JobWorker } from './worker.js';

export interface Timing {
  readonly settleMs: number;
  readonly pollMs: number;
  readonly holdMs: number;
}

/** One content of a set of files, for as long as it lasts. Writing the same bytes again does not end it. */
export interface Version {
  /** Empty if they could not be read. */
  files: readonly ReadFile[];
  readonly error: unknown;
  /** When it was first and last seen, by the steady clock. */
  readonly since: number;
  confirmedAt: number;
  /** It has lasted `settleMs`. */
  isSettled: boolean;
  /** It replaced every file in one step, so it is no step of a longer edit. Known once it has settled. */
  isAtomic: boolean;
}

/** Tells what some policy files hold. Events prompt a look, `stat` prompts a read, and content decides. */
export class FileVersions {
  readonly events: FolderEvents;
  readonly writes = new RecentWrites((path) => {
    const files = this.#settled?.files;
    return files?.length === 1 && files[0]?.place?.realPath === path;
  });
  readonly #reader = new JobWorker(job);
  #latest: Version | undefined;
  #settled: Version | undefined;
  /** The version of which only a part has been seen just now, as while a file is copied over its equal. */
  #interrupted: Version | undefined;
  #fingerprint: string | undefined;
  #readAgainAt = Infinity;
  #lacksLinks = false;
  /** Until then even a rename may be a step: the one before may have removed all the other files. */
  #editEndsAt = 0;

  constructor(
    private readonly paths: readonly string[],
    private readonly timing: Timing,
    signal: AbortSignal,
  ) {
    this.events = new FolderEvents(signal, (type, path) => this.writes.note(type, path));
  }

  /** Whether the latest version may be only the one before it, caught while it is written again. */
  get isInterrupted(): boolean {
    return this.#interrupted !== undefined;
  }

  async look(): Promise<Version> {
    const { settleMs, pollMs, holdMs } = this.timing;
    const startedAt = performance.now();
    const state = await scanFiles(this.paths, (name) => POLICY_FILE_NAME.test(name));
    this.events.follow(state);
    const isRewritten = state.fingerprint !== this.#fingerprint;
    let version = this.#latest;
    if (!version || isRewritten || startedAt >= this.#readAgainAt) {
      const [read] = await Promise.allSettled([this.#reader.run(this.paths, () => {})]);
      version = read.status === 'fulfilled' ? this.#identify(read.value) : this.#identify(NOTHING, read.reason);
      // File times are coarse, so a write just after this read may leave the fingerprint as it is.
      // A pipe can be read only once.
      const mayMissWrite = isRewritten && version.files.every(({ place }) => place);
      const waitMs = mayMissWrite ? settleMs : version.error ? POLLS_BEFORE_RETRY * pollMs : Infinity;
      [this.#latest, this.#fingerprint, this.#readAgainAt] = [version, state.fingerprint, startedAt + waitMs];
    }
    version.confirmedAt = startedAt;
    if (!version.isSettled && startedAt - version.since >= settleMs) {
      version.isSettled = true;
      version.isAtomic = version.since >= this.#editEndsAt && this.#replacesAll(version.files);
      if (this.#settled && !version.isAtomic) this.#editEndsAt = version.since + holdMs;
      this.#interrupted = undefined;
    }
    if (version.isSettled) this.#settled = version;
    this.writes.forgetBefore(Math.min(startedAt - holdMs, version.isSettled ? Infinity : version.since - holdMs));
    return version;
  }

  close(): Promise<void> {
    return this.#reader.close();
  }

  #identify({ files, lacksLinks }: Reading, error?: unknown): Version {
    this.#lacksLinks = lacksLinks;
    const known = [this.#latest, this.#interrupted].find(
      (version) => version && messageOf(version.error) === messageOf(error) && isSame(version.files, files),
    );
    if (known) {
      if (known === this.#interrupted) this.#interrupted = undefined;
      known.files = files;
      return known;
    }
    const before = this.#interrupted ?? this.#latest;
    this.#interrupted = before && isPartOf(files, before.files) ? before : undefined;
    return { files, error, since: performance.now(), confirmedAt: 0, isSettled: false, isAtomic: false };
  }

  /** By a rename over the only file, or by the swap of a link that all the files are reached through. */
  #replacesAll(files: readonly ReadFile[]): boolean {
    const before = this.#settled?.files ?? [];
    const places = new Map(files.map(({ file, place }) => [file, place]));
    const only = files.length === 1 && before.length === 1 && places.get(before[0]?.file ?? '');
    if (only && this.writes.arrivedWhole(only.realPath, only.stamp)) return true;
    const hasMoved = ({ file, place }: ReadFile): boolean => {
      const now = places.get(file);
      return now !== undefined && place !== undefined && now.realPath !== place.realPath;
    };
    return before.length > 0 && before.every(hasMoved) && !this.#lacksLinks;
  }
}

const NOTHING: Reading = { files: [], lacksLinks: false };
