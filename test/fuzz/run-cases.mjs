// Reads orders as lines of JSON, `[target, seed, first case, count]`, or takes one as its arguments.
// Writes a line before and after each case, so that a hang or a crash can be traced to its case from outside.
import { createInterface } from 'node:readline';
import { problemWith } from './judge.mjs';
import { Random } from './random.mjs';
import { TARGETS } from './targets.mjs';

const tell = (message) => new Promise((resolve) => process.stdout.write(`${JSON.stringify(message)}\n`, resolve));

async function run([target, seed, first, count]) {
  const { make, read } = TARGETS[target];
  for (let index = Number(first); index < Number(first) + Number(count); index++) {
    await tell({ index });
    const input = make(new Random(`${target} ${seed} ${index}`));
    const started = process.cpuUsage();
    const [{ status, reason }] = await Promise.allSettled([(async () => read(input))()]);
    const cpuMs = Math.round(process.cpuUsage(started).user / 1000);
    await tell(
      status === 'fulfilled'
        ? { index, outcome: 'accepted', cpuMs }
        : { index, outcome: 'refused', cpuMs, problem: problemWith(reason) },
    );
  }
  await tell({ isDone: true });
}

if (process.argv.length > 2) await run(process.argv.slice(2));
else for await (const line of createInterface(process.stdin)) await run(JSON.parse(line));
