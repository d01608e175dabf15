import { spawn } from 'node:child_process';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';

/** Several times what the largest input costs a parser that is linear. A busy machine adds little to CPU time. */
const MAX_CPU_MS = 6000;
const HEAP_MB = 1024;

/** Runs cases in another process, which it starts again after a hang or a crash. */
export class Supervisor {
  #worker;

  constructor(program, hangMs = 120_000) {
    this.program = program;
    this.hangMs = hangMs;
  }

  async run(order) {
    this.#worker ??= this.#start();
    const { child, lines, stderr } = this.#worker;
    child.stdin.write(`${JSON.stringify(order)}\n`);
    const result = { accepted: 0, refused: 0, slowestMs: 0, failures: [] };
    let running;
    let watchdog;
    for (;;) {
      const { value, done } = await lines.next();
      clearTimeout(watchdog);
      if (done) break;
      const { index, outcome, problem, cpuMs, isDone } = JSON.parse(value);
      if (isDone) return result;
      running = index;
      watchdog = setTimeout(() => child.kill('SIGKILL'), this.hangMs);
      if (!outcome) continue;
      result[outcome]++;
      result.slowestMs = Math.max(result.slowestMs, cpuMs);
      if (problem || cpuMs > MAX_CPU_MS)
        result.failures.push({ index, problem: problem ?? `it hangs for ${cpuMs} ms` });
    }
    this.#worker = undefined;
    result.failures.unshift({
      index: running,
      problem: child.killed ? 'it hangs' : `it ended the process: ${await stderr}`,
    });
    return result;
  }

  close() {
    this.#worker?.child.stdin.end();
  }

  #start() {
    const child = spawn(process.execPath, [`--max-old-space-size=${HEAP_MB}`, fileURLToPath(this.program)]);
    // A process that has ended shows as the end of its output.
    child.stdin.on('error', () => {});
    return { child, lines: createInterface(child.stdout)[Symbol.asyncIterator](), stderr: text(child.stderr) };
  }
}
