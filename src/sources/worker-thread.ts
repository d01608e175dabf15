// The script of a JobWorker's thread.
import { parentPort, workerData } from 'node:worker_threads';
import { type Job, perform } from './job.js';

const { job } = require(workerData) as { job: Job<unknown, unknown> };

parentPort?.on('message', (input) => parentPort?.postMessage(perform(job, input)));
