import { MeshwardError, messageOf } from '../errors.js';
import type { PolicyBytes } from '../policy/files.js';
import {
  DEFAULT_HOLD_MS,
  DEFAULT_POLL_MS,
  DEFAULT_SETTLE_MS,
  POLLS_BEFORE_RETRY,
  stillChanging,
  type WatchTiming,
} from '../watch/files.js';
import type { Subscriber, Subscription } from '../watch/subscription.js';
import { startTask, type Task } from '../watch/subscription-task.js';
import type { AccessChange } from './access-change.js';
import { isNamedAsBytecode, isSame, isShortened, shrunken } from './file-set.js';
import { FileVersions, type Timing, type Version } from './file-versions.js';
import type { ReadFile } from './read-job.js';

/** The wait for a change that is safe, but that would refuse good calls if it were half an edit, in `settleMs`. */
const SHORT_HOLD_SETTLES = 10;
/** Files that are still changing after this many times `holdMs` are a fault. */
const OVERDUE_HOLDS = 2;

export interface Built {
  /** What it does to access, against what is in force. */
  readonly change: AccessChange;
}

export interface FileSetWatch<Value> extends WatchTiming {
  readonly paths: readonly string[];
  readonly holdMs?: number | undefined;
  /** Files that are in force already. */
  readonly accepted?: readonly PolicyBytes[] | undefined;
  /** Another watch whose files an edit may span. No change widens access while those are being edited. */
  readonly companion?: Pick<FileSetSubscription, 'isPending'> | undefined;
  /** Never runs twice at once. */
  build(files: readonly PolicyBytes[], accepted: readonly PolicyBytes[] | undefined): Promise<Value>;
}

export interface FileSetSubscription extends Subscription {
  /** Whether the files hold a change that is neither applied nor refused. */
  isPending(): boolean;
  /** Something that `build` depends on has changed, so what it has made is dropped. */
  invalidate(): void;
  /** As `invalidate`, but builds and delivers even files that are in force. */
  rebuild(): void;
}

/**
 * Follows policy files so that no step of an edit widens access. A change that cannot widen it applies soon; one that
 * can waits until the files have been still for `holdMs`, unless it replaced them all at once.
 * Files that are in force are passed on again only after a fault, to say that it is over.
 */
export function watchFileSet<Value extends Built>(
  options: FileSetWatch<Value>,
  subscriber: Subscriber<Value>,
): FileSetSubscription {
  const follower = new Follower(options);
  const { close } = startTask(subscriber, (task) => follower.run(task));
  return {
    close,
    isPending: () => follower.isPending(),
    invalidate: () => follower.invalidate(),
    rebuild: () => follower.invalidate(true),
  };
}

/** One build of one version. */
interface Attempt<Value> {
  readonly version: Version;
  result?: PromiseSettledResult<Value>;
  /** Its context has changed since it began. */
  isStale?: boolean;
  /** Set once it has been refused. */
  retryAt?: number;
}

class Follower<Value extends Built> {
  readonly #timing: Timing;
  #versions: FileVersions | undefined;
  #accepted: readonly (PolicyBytes & Partial<ReadFile>)[] | undefined;
  /** The last version that was found equal to the accepted files. */
  #inForce: Version | undefined;
  #attempt: Attempt<Value> | undefined;
  #owesUpdate = false;
  /** Since when the files have held something that is neither applied nor refused. */
  #pendingSince: number | undefined;
  #isOverdue = false;
  #lastRefusal: { readonly version: Version; readonly message: string } | undefined;

  constructor(private readonly options: FileSetWatch<Value>) {
    const { settleMs = DEFAULT_SETTLE_MS, pollMs = DEFAULT_POLL_MS } = options;
    const { holdMs = Math.max(DEFAULT_HOLD_MS, SHORT_HOLD_SETTLES * settleMs) } = options;
    this.#timing = { settleMs, pollMs, holdMs };
    this.#accepted = options.accepted;
  }

  isPending(): boolean {
    return this.#pendingSince !== undefined;
  }

  invalidate(owesUpdate = false): void {
    if (this.#attempt) this.#attempt.isStale = true;
    this.#owesUpdate ||= owesUpdate;
    this.#lastRefusal = undefined;
    this.#versions?.events.wake();
  }

  async run(task: Task<Value>): Promise<void> {
    const { settleMs, pollMs } = this.#timing;
    const versions = new FileVersions(this.options.paths, this.#timing, task.signal);
    this.#versions = versions;
    task.signal.addEventListener('abort', () => void versions.close());
    while (!task.signal.aborted) {
      const version = await versions.look();
      if (task.signal.aborted) break;
      const waitMs = this.#step(task, versions, version);
      const unsettledMs = version.isSettled ? Infinity : version.since + settleMs - performance.now();
      // Keeps a busy neighbour, such as a log file, from making us scan without rest.
      const rest = task.pause(settleMs / 4);
      await versions.events.next(Math.min(waitMs, unsettledMs, pollMs));
      await rest;
    }
    await versions.close();
  }

  /** Acts on one look at the files, and tells how soon the next is needed. */
  #step(task: Task<Value>, versions: FileVersions, version: Version): number {
    if (version !== this.#inForce && !version.error && this.#accepted && isSame(version.files, this.#accepted)) {
      this.#inForce = version;
    }
    const attempt = this.#attempt;
    if (version === this.#inForce && !this.#owesUpdate) {
      [this.#accepted, this.#pendingSince] = [version.files, undefined];
      if (attempt?.result) this.#attempt = undefined;
      return Infinity;
    }
    const isCurrent = attempt?.version === version && !attempt.isStale;
    if (isCurrent && performance.now() < (attempt.retryAt ?? 0)) {
      this.#pendingSince = undefined;
      return Infinity;
    }
    this.#pendingSince ??= performance.now();
    const waitedMs = performance.now() - this.#pendingSince;
    const isRestless = waitedMs > SHORT_HOLD_SETTLES * this.#timing.settleMs;

    let waitMs = Infinity;
    if (!attempt || (attempt.result && (!isCurrent || attempt.retryAt !== undefined))) {
      if (attempt && isRestless) this.#salvage(task, attempt);
      if (version.isSettled || (isRestless && !versions.isInterrupted)) this.#build(versions, version);
    } else if (attempt.result && version.isSettled) {
      waitMs = this.#conclude(task, attempt, attempt.result);
    }
    if (this.isPending()) this.#reportIfOverdue(task, version);
    return waitMs;
  }

  #build(versions: FileVersions, version: Version): void {
    const attempt: Attempt<Value> = { version };
    this.#attempt = attempt;
    const files = version.files.map(({ file, bytes }) => ({ file, bytes }));
    const building = version.error ? Promise.reject(version.error) : this.options.build(files, this.#accepted);
    void Promise.allSettled([building]).then(([result]) => {
      attempt.result = result;
      versions.events.wake();
    });
  }

  /** Applies or refuses what the files hold, or tells how much longer it must wait. */
  #conclude(task: Task<Value>, attempt: Attempt<Value>, result: PromiseSettledResult<Value>): number {
    const { version } = attempt;
    try {
      if (result.status === 'rejected') throw result.reason;
      const waitMs = this.#waitFor(version, result.value.change);
      if (waitMs > 0) return waitMs;
      this.#apply(task, version, result.value);
    } catch (error) {
      // The cause may not be in the files, but the same files would meet the same limit.
      const isFinal = result.status === 'rejected' && !version.error && isOverLimit(error);
      attempt.retryAt = isFinal ? Infinity : performance.now() + POLLS_BEFORE_RETRY * this.#timing.pollMs;
      const isNews = this.#lastRefusal?.version !== version || this.#lastRefusal.message !== messageOf(error);
      this.#lastRefusal = { version, message: messageOf(error) };
      [this.#owesUpdate, this.#pendingSince, this.#isOverdue] = [true, undefined, false];
      if (isNews) task.report(error);
    }
    return Infinity;
  }

  /** Files that change faster than they compile must not hold off a DENY, so a version that has passed may still apply. */
  #salvage(task: Task<Value>, { version, result, isStale, retryAt }: Attempt<Value>): void {
    if (isStale || retryAt !== undefined || result?.status !== 'fulfilled') return;
    if (!(this.#accepted || version.isAtomic) || this.#waitFor(version, result.value.change) > 0) return;
    try {
      this.#apply(task, version, result.value);
    } catch {
      // The version that the files come to rest at is the one to report.
      this.#attempt = undefined;
    }
  }

  #apply(task: Task<Value>, version: Version, value: Value): void {
    const owedUpdate = this.#owesUpdate;
    // Cleared first, as the subscriber may ask for another.
    this.#owesUpdate = false;
    try {
      task.update(value);
    } catch (error) {
      this.#owesUpdate = owedUpdate;
      throw error;
    }
    [this.#accepted, this.#inForce] = [version.files, version];
    [this.#attempt, this.#pendingSince, this.#lastRefusal, this.#isOverdue] = [undefined, undefined, undefined, false];
  }

  /** How much longer a version must last before it applies. */
  #waitFor(version: Version, change: AccessChange): number {
    const { files, since, confirmedAt, isAtomic } = version;
    const { settleMs, holdMs } = this.#timing;
    const accepted = this.#accepted;
    // Bytecode has a checksum, and is always the only file.
    if (!accepted || version === this.#inForce || isNamedAsBytecode(files[0]?.file ?? '')) return 0;
    if (change === 'widens' && this.options.companion?.isPending()) return settleMs;
    // What is lost without effect now could matter once the workload is relabelled.
    const needsHold = change === 'widens' || (change === 'none' && shrunken(files, accepted).length > 0);
    if (needsHold && !isAtomic) return this.#stillSince(version) + holdMs - confirmedAt;
    const needsShortHold = isShortened(files, accepted) || (change === 'revokes' && !isAtomic);
    return needsShortHold ? since + Math.min(holdMs, SHORT_HOLD_SETTLES * settleMs) - confirmedAt : 0;
  }

  /** A writer that starts again as soon as it ends can show the same short file at every look, so its writes count too. */
  #stillSince({ files, since }: Version): number {
    const paths = shrunken(files, this.#accepted ?? []).flatMap(({ place }) => (place ? [place.realPath] : []));
    return paths.reduce((latest, path) => Math.max(latest, this.#versions?.writes.lastWrittenAt(path) ?? 0), since);
  }

  #reportIfOverdue(task: Task<Value>, version: Version): void {
    const { holdMs, settleMs } = this.#timing;
    const limitMs = OVERDUE_HOLDS * Math.max(holdMs, SHORT_HOLD_SETTLES * settleMs);
    const since = this.#pendingSince ?? Infinity;
    if (this.#isOverdue || performance.now() < since + limitMs) return;
    // One change that is slow to compile is no fault.
    if (this.#stillSince(version) < since + limitMs / 2 && !this.options.companion?.isPending()) return;
    [this.#isOverdue, this.#owesUpdate, this.#lastRefusal] = [true, true, undefined];
    task.report(stillChanging(this.options.paths, since));
  }
}

function isOverLimit(error: unknown): boolean {
  return error instanceof MeshwardError && error.code === 'ERR_LIMIT_EXCEEDED';
}
