import { createHash } from 'node:crypto';
import { serialize } from 'node:v8';
import { type Diagnostic, MeshwardError, messageOf } from '../errors.js';
import { type Job, type Outcome, perform, unwrap } from './job.js';
import { type JobHost, OutOfMemory, startProcess, startThread } from './job-host.js';
import { mayFillHeap, OUT_OF_MEMORY } from './job-memory.js';

export type { Job } from './job.js';

/** Long enough for a burst of edits to share one warm thread. */
const IDLE_MS = 2000;

/**
 * Runs a job on a thread of its own, so that parsing and compiling never stall calls. The thread exists only while
 * there is work and shortly after, which returns its memory to the system. Input that could fill the heap goes to a
 * child process instead.
 */
export class JobWorker<Input, Output> {
  #host: JobHost | undefined;
  /** The digest of the last input that ran out of memory. A server sends it again at each reconnection. */
  #tooLarge: string | undefined;
  #idleTimer: NodeJS.Timeout | undefined;
  #lastRun: Promise<unknown> = Promise.resolve();
  #stopping: Promise<unknown> = Promise.resolve();
  #closed = false;

  constructor(
    private readonly job: Job<Input, Output>,
    private readonly idleMs = IDLE_MS,
  ) {}

  /** Runs settle in the order of the calls. One that is unfinished at `close` rejects with `ERR_CLOSED`. */
  run(input: Input, warn: (warning: Diagnostic) => void): Promise<Output> {
    const run = this.#lastRun.then(async () => {
      const outcome = this.#closed ? undefined : await this.#perform(input);
      if (!outcome || this.#closed) throw new MeshwardError('ERR_CLOSED', 'the policy source is closed');
      return unwrap(outcome, warn);
    });
    // Keeps the order without keeping the output.
    this.#lastRun = run.then(ignore, ignore);
    return run;
  }

  async close(): Promise<void> {
    this.#closed = true;
    this.#stopHost();
    await Promise.all([this.#lastRun, this.#stopping]);
  }

  async #perform(input: Input): Promise<Outcome<Output>> {
    if (this.#tooLarge && this.#tooLarge === digestOf(input)) return { failure: OUT_OF_MEMORY };
    clearTimeout(this.#idleTimer);
    const host = this.#hostFor(input);
    if (!host) return perform(this.job, input);
    try {
      const outcome = (await host.ask(input)) as Outcome<Output>;
      this.#idleTimer = setTimeout(() => this.#stopHost(), this.idleMs).unref();
      return outcome;
    } catch (crash) {
      this.#stopHost();
      if (crash instanceof OutOfMemory && !this.#closed) {
        this.#tooLarge = digestOf(input);
        return { failure: OUT_OF_MEMORY };
      }
      return { failure: { code: 'ERR_SOURCE_UNAVAILABLE', message: `compiling stopped short: ${messageOf(crash)}` } };
    }
  }

  #hostFor(input: Input): JobHost | undefined {
    if (this.#host?.isProcess) return this.#host;
    const child = mayFillHeap(input) ? startProcess(this.job.file) : undefined;
    if (child) this.#stopHost();
    else if (this.#host) return this.#host;
    const host = child ?? startThread(this.job.file);
    this.#host = host;
    void host?.ended.then(() => {
      if (this.#host === host) this.#host = undefined;
    });
    return host;
  }

  #stopHost(): void {
    clearTimeout(this.#idleTimer);
    this.#host?.stop();
    this.#stopping = Promise.all([this.#stopping, this.#host?.ended]).then(ignore);
    this.#host = undefined;
  }
}

function digestOf(input: unknown): string {
  return createHash('sha256').update(serialize(input)).digest('hex');
}

function ignore(): void {}
