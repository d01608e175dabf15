import { cpus } from 'node:os';
import { readProgram } from '../bytecode/program.js';
import { type Connection, Engine } from '../engine/index.js';
import { MeshwardError, printable } from '../errors.js';
import { nameOfInput } from '../policy/files.js';
import type { Providers, Reason } from '../rules/decision.js';
import type { Request } from '../rules/request.js';
import { type Timing, timePasses } from './bench-timing.js';
import { bytecodeOf } from './bytecode-input.js';
import { counted, Progress, warn } from './output.js';
import { readRequests } from './requests.js';
import type { WorkloadFlags } from './workload-flags.js';

/** All are held in memory, each perhaps with a connection of its own. */
const MAX_REQUESTS = 100_000;
const MAX_REQUEST_CHARACTERS = 64 * 1024 * 1024;
/** These come before any rule runs, so their time says nothing of the policies. */
const EARLY_REFUSALS: readonly Reason[] = ['invalid-path', 'invalid-request', 'request-too-large'];

export interface BenchFlags extends WorkloadFlags {
  readonly requests: string;
  readonly seconds: number;
  readonly provider?: Providers;
}

/** What `bench --json` prints. */
export interface Report {
  readonly rules: number;
  readonly bytecodeBytes: number;
  /** Null for a file that was compiled already. */
  readonly compileMs: number | null;
  readonly loadMs: number;
  readonly requests: number;
  readonly allowed: number;
  readonly connections: number;
  readonly connectionCheck: Timing;
  readonly engineCheck: Timing;
  readonly node: string;
  readonly cpu: string;
}

export async function measure(paths: readonly string[], flags: BenchFlags): Promise<Report> {
  const { bytecode, compileMs } = bytecodeOf(paths, flags);
  const loadStart = performance.now();
  const engine = Engine.load(bytecode, { providers: flags.provider ?? {} });
  const loadMs = performance.now() - loadStart;
  const progress = new Progress();
  try {
    const requests = await readAll(flags.requests, progress);
    const connections = connectionsOf(engine, requests);
    const allowed = countAllowed(engine, requests);
    const passes = {
      connectionCheck: connectionPass(connections, requests),
      engineCheck: enginePass(engine, requests),
    };
    const timings = timePasses(passes, { decisions: requests.length, allowed, seconds: flags.seconds }, (share) =>
      progress.update(() => `measuring: ${Math.round(100 * share)}%`),
    );
    return {
      rules: readProgram(bytecode).ruleCount,
      bytecodeBytes: bytecode.length,
      compileMs: compileMs === undefined ? null : Number(compileMs.toFixed(2)),
      loadMs: Number(loadMs.toFixed(2)),
      requests: requests.length,
      allowed,
      connections: new Set(connections).size,
      ...timings,
      node: process.versions.node,
      cpu: cpus()[0]?.model.trim() || process.arch,
    };
  } finally {
    progress.done();
    engine.close();
  }
}

async function readAll(path: string, progress: Progress): Promise<Request[]> {
  const file = printable(nameOfInput(path));
  const requests: Request[] = [];
  let characters = 0;
  for await (const { request } of readRequests(path)) {
    characters += JSON.stringify(request).length;
    if (requests.length === MAX_REQUESTS || characters > MAX_REQUEST_CHARACTERS) {
      const problem = 'the requests are over the limit of 100,000 lines or 64 MB; give a sample of them';
      throw new MeshwardError('ERR_LIMIT_EXCEEDED', `${file}: ${problem}`);
    }
    requests.push(request);
    progress.update(() => `read ${counted(requests.length, 'request')}`);
  }
  if (requests.length === 0) throw new MeshwardError('ERR_REQUEST_INVALID', `${file}: there is no request to time`);
  return requests;
}

/** By request. Those with the same ends share one, as they do on a server. */
function connectionsOf(engine: Engine, requests: readonly Request[]): Connection[] {
  const known = new Map<string, Connection>();
  return requests.map(({ peer, local, sni }) => {
    const key = JSON.stringify([peer, local, sni]);
    const connection = known.get(key) ?? engine.connect({ peer, local, sni });
    known.set(key, connection);
    return connection;
  });
}

function countAllowed(engine: Engine, requests: readonly Request[]): number {
  const decisions = requests.map((request) => engine.check(request));
  for (const reason of EARLY_REFUSALS) {
    const count = decisions.filter((decision) => decision.reason === reason).length;
    if (count > 0) warn({ message: `the figures include ${counted(count, 'request')} that no rule saw: ${reason}` });
  }
  return decisions.filter(({ allowed }) => allowed).length;
}

// Each way of deciding has a loop of its own, so that V8 optimises it for that way alone.
function connectionPass(connections: readonly Connection[], requests: readonly Request[]): () => number {
  return () => {
    let allowed = 0;
    for (let at = 0; at < requests.length; at++) {
      if ((connections[at] as Connection).check(requests[at] as Request).allowed) allowed++;
    }
    return allowed;
  };
}

function enginePass(engine: Engine, requests: readonly Request[]): () => number {
  return () => {
    let allowed = 0;
    for (let at = 0; at < requests.length; at++) if (engine.check(requests[at] as Request).allowed) allowed++;
    return allowed;
  };
}
