import { setMaxListeners } from 'node:events';
import { type Diagnostic, MeshwardError, messageOf } from '../../errors.js';
import { DEFAULT_ROOT_NAMESPACE } from '../../policy/options.js';
import { Alarm } from '../../watch/alarm.js';
import type { Task } from '../../watch/subscription-task.js';
import type { SecuritySnapshot } from '../snapshot.js';
import { JobWorker } from '../worker.js';
import type { Cluster } from './api.js';
import { Collection, KINDS, type Owner, type Timing } from './collection.js';
import { job, type PlacedWorkload } from './compile-job.js';

const MAX_REMEMBERED_FAULTS = 64;

/** Makes snapshots of the collections that bear on one workload. */
export class Follower {
  readonly #worker = new JobWorker(job);
  readonly #alarm: Alarm;
  readonly #collections: readonly Collection[];
  /** Since the source was last in order. A retry does not report them again. */
  readonly #faults = new Set<string>();
  /** When the last change that is not yet compiled arrived. */
  #changedAt: number | undefined = performance.now();
  #isCutOff = false;
  /** The digest of the last snapshot that the subscriber took. */
  #inForce: string | undefined;
  /** The warnings of the last compile. */
  #warned: ReadonlySet<string> = new Set();

  constructor(
    cluster: Cluster,
    private readonly timing: Timing,
    private workload: PlacedWorkload,
    private readonly task: Task<SecuritySnapshot>,
    private readonly warn: (warning: Diagnostic) => void,
  ) {
    setMaxListeners(0, task.signal);
    this.#alarm = new Alarm(task.signal);
    const owner: Owner = {
      ...task,
      cluster,
      timing,
      report: (fault) => {
        this.#isCutOff = true;
        this.#report(fault);
      },
      heard: (hasChanged) => {
        if (hasChanged) this.#changedAt = performance.now();
        this.#alarm.ringWithin(timing.settleMs);
      },
    };
    const namespaces = new Set([workload.namespace, workload.rootNamespace ?? DEFAULT_ROOT_NAMESPACE].filter(Boolean));
    this.#collections = [...namespaces].flatMap((name) => KINDS.map((kind) => new Collection(kind, name, owner)));
  }

  async run(): Promise<void> {
    const { signal } = this.task;
    signal.addEventListener('abort', () => this.#worker.close());
    const running = this.#collections.map((collection) => collection.run());
    for (await this.#alarm.rung(); !signal.aborted; await this.#alarm.rung()) {
      if (this.#isCutOff && this.#collections.every(({ isWatching }) => isWatching)) {
        this.#isCutOff = false;
        this.#changedAt ??= performance.now();
      }
      if (this.#isDue()) await this.#publish().catch((fault) => this.#refuse(fault));
    }
    await Promise.all([...running, this.#worker.close()]);
  }

  /** Selects again. The namespaces stay the same. */
  setWorkload(workload: PlacedWorkload): void {
    this.workload = workload;
    this.#faults.clear();
    this.#changedAt ??= performance.now();
    this.#alarm.ringWithin(0);
  }

  /** A deletion in one namespace, without the policy that replaced it in the other, could allow every call. */
  #isDue(): boolean {
    const changedAt = this.#changedAt;
    return changedAt !== undefined && this.#collections.every((collection) => collection.isCurrentAt(changedAt));
  }

  async #publish(): Promise<void> {
    this.#changedAt = undefined;
    const objects = this.#collections.flatMap(({ store }) => [...store.texts]);
    const { workload } = this;
    const warnings: Diagnostic[] = [];
    const input = { objects, workload, inForce: this.#inForce };
    const compiled = await this.#worker.run(input, (warning) => warnings.push(warning));
    if (workload !== this.workload) return;
    // A resource that does not apply changes no rule, and may still deserve a warning.
    for (const warning of warnings) if (compiled || !this.#warned.has(warning.message)) this.warn(warning);
    this.#warned = new Set(warnings.map(({ message }) => message));
    if (compiled) this.task.update(compiled.snapshot);
    else this.task.recovered();
    this.#inForce = compiled?.digest ?? this.#inForce;
    this.#faults.clear();
  }

  #refuse(fault: unknown): void {
    this.#report(fault);
    if (!(fault instanceof MeshwardError) || fault.code !== 'ERR_SOURCE_UNAVAILABLE') return;
    // The thread failed, not the policies.
    this.#changedAt ??= performance.now();
    this.#alarm.ringWithin(this.timing.longestRetryMs);
  }

  #report(fault: unknown): void {
    if (this.#faults.has(messageOf(fault))) return;
    if (this.#faults.size >= MAX_REMEMBERED_FAULTS) this.#faults.clear();
    this.#faults.add(messageOf(fault));
    this.task.report(fault);
  }
}
