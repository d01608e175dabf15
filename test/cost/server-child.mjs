// A guarded server in a process of its own. It gets its policies as a message, and answers each later one with its costs.
import { once } from 'node:events';
import { setImmediate as turn } from 'node:timers/promises';
import { startWard } from '../support/ward.mjs';

let checks = 0;
const verify = crypto.subtle.verify.bind(crypto.subtle);
crypto.subtle.verify = (...args) => {
  checks++;
  return verify(...args);
};

const [policies] = await once(process, 'message');
const { ward } = await startWard({ after() {} }, policies);
const server = ward.httpServer((_, response) => response.end());
process.send(await ward.listen(server, '127.0.0.1:0'));

process.on('disconnect', () => process.exit());
process.on('message', async (wanted) => {
  // Closed streams let go of their headers a turn after the first collection.
  for (let pass = 0; wanted === 'bytes' && pass < 3; pass++) await turn(globalThis.gc());
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  process.send(wanted === 'bytes' ? heapUsed + arrayBuffers : checks);
});
