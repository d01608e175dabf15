import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { Worker } from 'node:worker_threads';
import { type Diagnostic, MeshwardError, messageOf } from '../errors.js';
import { type Job, type Outcome, perform, unwrap } from './job.js';

export type { Job } from './job.js';

/** Long enough for a burst of edits to share one warm thread. */
const IDLE_MS = 2000;

/**
 * Runs a job on a thread of its own, so that parsing and compiling never stall calls. The thread exists only while
 * there is work and shortly after, which returns its memory to the system.
 */
export class JobWorker<Input, Output> {
  #thread: Worker | undefined;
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
    this.#stopThread();
    await Promise.all([this.#lastRun, this.#stopping]);
  }

  async #perform(input: Input): Promise<Outcome<Output>> {
    clearTimeout(this.#idleTimer);
    this.#thread ??= this.#startThread();
    const thread = this.#thread;
    if (!thread) return perform(this.job, input);
    thread.ref();
    try {
      return await ask(thread, input);
    } catch (crash) {
      this.#stopThread();
      return { failure: { code: 'ERR_SOURCE_UNAVAILABLE', message: `compiling stopped short: ${messageOf(crash)}` } };
    } finally {
      if (this.#thread) {
        thread.unref();
        this.#idleTimer = setTimeout(() => this.#stopThread(), this.idleMs).unref();
      }
    }
  }

  /** Gives nothing where there can be no thread: in a bundle, or under Node's permission model. */
  #startThread(): Worker | undefined {
    const script = typeof __dirname === 'string' && join(__dirname, 'worker-thread.js');
    if (!script || !existsSync(script)) return undefined;
    let thread: Worker;
    try {
      // The application's preloads and loaders, such as tracing agents, have no business there.
      thread = new Worker(script, { workerData: this.job.file, execArgv: [], env: {} });
    } catch {
      return undefined;
    }
    return thread.on('error', ignore).on('exit', () => {
      if (this.#thread === thread) this.#thread = undefined;
    });
  }

  #stopThread(): void {
    clearTimeout(this.#idleTimer);
    this.#stopping = Promise.all([this.#stopping, this.#thread?.terminate()]).then(ignore);
    this.#thread = undefined;
  }
}

async function ask<Output>(thread: Worker, input: unknown): Promise<Outcome<Output>> {
  const answered = new AbortController();
  const { signal } = answered;
  thread.postMessage(input);
  try {
    // `once` rejects when the thread emits an error.
    const [outcome] = await Promise.race([
      once(thread, 'message', { signal }),
      once(thread, 'exit', { signal }).then(() => Promise.reject(new Error('its thread ended'))),
    ]);
    return outcome;
  } finally {
    answered.abort();
  }
}

function ignore(): void {}
