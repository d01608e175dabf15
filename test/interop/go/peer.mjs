import { spawn } from 'node:child_process';
import { existsSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { after } from 'node:test';
import { GO_PEERS } from './setup.mjs';

if (!existsSync(GO_PEERS)) throw new Error(`${GO_PEERS} is missing: npm run test:interop builds it`);

// With an empty environment, no proxy or tracing setting can take it off loopback.
const child = spawn(GO_PEERS, { env: {}, stdio: ['pipe', 'pipe', 'inherit'] });
const waiting = new Map();
let lastId = 0;

/** An error that an upstream library returned, as opposed to a fault of the harness. */
class GoError extends Error {}

createInterface({ input: child.stdout }).on('line', (line) => {
  const { id, result, error } = JSON.parse(line);
  const { resolve, reject } = waiting.get(id);
  waiting.delete(id);
  if (error) reject(new GoError(error));
  else resolve(result);
});
child.on('close', (status) => {
  for (const { reject } of waiting.values()) reject(new Error(`go-peers ended with status ${status}`));
});
after(() => child.stdin.end());

/** Calls one of the methods that peers/main.go lists. */
export function go(method, params) {
  return new Promise((resolve, reject) => {
    waiting.set(++lastId, { resolve, reject });
    child.stdin.write(`${JSON.stringify({ id: lastId, method, params })}\n`);
  });
}

/** What the method gives, or `undefined` when upstream refuses. */
export function goVerdict(method, params) {
  return go(method, params).catch((error) => {
    if (!(error instanceof GoError)) throw error;
  });
}
