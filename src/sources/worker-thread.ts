// The script of a JobWorker's thread or child process.
import { parentPort, workerData } from 'node:worker_threads';
import { type Job, perform } from './job.js';

const { job } = require(workerData ?? process.argv[2]) as { job: Job<unknown, unknown> };

if (parentPort) parentPort.on('message', (input) => parentPort?.postMessage(perform(job, input)));
else process.on('message', ({ input }: { input: unknown }) => process.send?.(perform(job, input)));
