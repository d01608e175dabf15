import { fork } from 'node:child_process';
import { type EventEmitter, once } from 'node:events';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { Worker } from 'node:worker_threads';
import { containerHeapMb, heapFlags } from './job-memory.js';

const SCRIPT = typeof __dirname === 'string' ? join(__dirname, 'worker-thread.js') : undefined;

/**
 * Node gives a thread at its heap limit 16 MB more in which to stop. One collection of a larger young generation, as is
 * the default in Node 24, can promote more than that, and V8 then aborts the process.
 */
const YOUNG_HEAP_MB = 24;

/** A thread or a child process that runs one job. */
export interface JobHost {
  readonly isProcess: boolean;
  /** Resolves with the job's outcome. Rejects if the host ends first, with {@link OutOfMemory} if that was why. */
  ask(input: unknown): Promise<unknown>;
  /** Resolves when it has ended, for whatever reason. */
  readonly ended: Promise<unknown>;
  stop(): void;
}

export class OutOfMemory extends Error {}

/** Gives nothing where there can be no thread: in a bundle, or under Node's permission model. */
export function startThread(jobFile: string): JobHost | undefined {
  const maxOldGenerationSizeMb = containerHeapMb();
  const resourceLimits = {
    maxYoungGenerationSizeMb: YOUNG_HEAP_MB,
    ...(maxOldGenerationSizeMb && { maxOldGenerationSizeMb }),
  };
  // The application's preloads and loaders, such as tracing agents, have no business there.
  const thread = tryToStart(
    (script) => new Worker(script, { workerData: jobFile, execArgv: [], env: {}, resourceLimits }),
  );
  if (!thread) return undefined;
  const ended = endOf(thread);
  let isStopping = false;
  return {
    isProcess: false,
    ended,
    stop() {
      isStopping = true;
      void thread.terminate();
    },
    async ask(input) {
      thread.ref();
      thread.postMessage(input);
      const answer = await answerOf(thread).catch((crash: NodeJS.ErrnoException) => {
        throw crash.code === 'ERR_WORKER_OUT_OF_MEMORY' ? new OutOfMemory() : crash;
      });
      // An answer can come after `stop`, whose caller needs the event loop alive until the exit.
      if (!isStopping) thread.unref();
      return answer;
    },
  };
}

/** Slower to start than a thread, but V8 aborts the whole process when one large allocation fails in any thread. */
export function startProcess(jobFile: string): JobHost | undefined {
  const child = tryToStart((script) =>
    fork(script, [jobFile], {
      execArgv: heapFlags(),
      env: { ...process.env, NODE_OPTIONS: undefined },
      serialization: 'advanced',
      stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
    }),
  );
  if (!child) return undefined;
  const ended = endOf(child);
  if (child.pid === undefined) return undefined;
  return {
    isProcess: true,
    ended,
    stop() {
      child.ref();
      child.kill('SIGKILL');
    },
    async ask(input) {
      child.ref();
      child.channel?.ref();
      // A write fails only when the child has died, and its exit says why.
      child.send({ input }, () => {});
      const answer = await answerOf(child).catch((crash) => {
        // V8 aborts or traps, and the kernel's OOM killer sends SIGKILL.
        const isMemory = /^SIG(ABRT|TRAP|KILL)$/.test(child.signalCode ?? '') || child.exitCode === 134;
        throw isMemory ? new OutOfMemory() : crash;
      });
      if (!child.killed) child.unref();
      child.channel?.unref();
      return answer;
    },
  };
}

function tryToStart<Started>(start: (script: string) => Started): Started | undefined {
  try {
    return SCRIPT && existsSync(SCRIPT) ? start(SCRIPT) : undefined;
  } catch {
    return undefined;
  }
}

/** Unlike `once`, it outlasts an error. */
function endOf(host: EventEmitter): Promise<unknown> {
  return new Promise((resolve) => host.on('error', () => {}).once('exit', resolve));
}

async function answerOf(host: EventEmitter): Promise<unknown> {
  const answered = new AbortController();
  const { signal } = answered;
  try {
    // `once` rejects when the host emits an error.
    const [answer] = await Promise.race([
      once(host, 'message', { signal }),
      once(host, 'exit', { signal }).then(() => Promise.reject(new Error('its worker ended'))),
    ]);
    return answer;
  } finally {
    answered.abort();
  }
}
