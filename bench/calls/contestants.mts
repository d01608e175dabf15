import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { status } from '@grpc/grpc-js';
import type { Workload } from '../policies/model.mjs';
import { dial, expectStatus, headersOf, type Line } from './load.mjs';
import { type Running, startServer, startSidecar } from './processes.mjs';
import { istioText, needingClaim, type Scenario, writeSvid } from './scenario.mjs';
import type { ServerConfig, Usage } from './server.mjs';

interface Setup {
  readonly title: string;
  /** Envoy stands before a plaintext server. */
  readonly kind: ServerConfig['kind'];
  readonly token?: true;
}

export const SETUPS = {
  bare: { title: 'bare grpc-js', kind: 'mtls' },
  interceptor: { title: 'bare, an empty interceptor', kind: 'interceptor' },
  meshward: { title: 'meshward', kind: 'meshward' },
  envoy: { title: 'Envoy and bare', kind: 'plaintext' },
  'bare-jwt': { title: 'bare, JWT sent and ignored', kind: 'mtls', token: true },
  'meshward-jwt': { title: 'meshward, cached JWT', kind: 'meshward', token: true },
  'envoy-jwt': { title: 'Envoy and bare, cached JWT', kind: 'plaintext', token: true },
} as const satisfies Record<string, Setup>;

export type Name = keyof typeof SETUPS;

export interface Contestant {
  readonly name: Name;
  /** One for each caller. */
  readonly lines: readonly Line[];
  /** Of all its processes. */
  usage(): Promise<Usage>;
  stop(): Promise<unknown>;
}

export interface Stage {
  readonly folder: string;
  readonly workload: Workload;
  readonly scenario: Scenario;
  /** Where the servers write CPU profiles, if they should. */
  readonly profiles: string | undefined;
}

/** Starts its processes and connects the callers. Throws unless it gives the policy's verdicts. */
export async function startContestant(name: Name, stage: Stage): Promise<Contestant> {
  const { kind, token }: Setup = SETUPS[name];
  const { folder, scenario, profiles } = stage;
  const [workload, jwks] = token ? [needingClaim(stage.workload), scenario.jwks] : [stage.workload];
  const policy = join(folder, `${name}.yaml`);
  writeFileSync(policy, istioText(workload, jwks));
  const identity = writeSvid(join(folder, name), scenario.server);
  const methods = scenario.callers.map(({ path }) => path);
  const flags = profiles ? ['--cpu-prof', '--cpu-prof-interval=250', `--cpu-prof-dir=${join(profiles, name)}`] : [];

  const server = await startServer({ kind, methods, identity, policy }, flags);
  const front = kind === 'plaintext' ? await startSidecar(server.port, scenario.server, workload, jwks) : server;
  const processes: Running[] = [...new Set([front, server])];
  const lines = await Promise.all(
    scenario.callers.map(async (caller) => ({
      session: await dial(front.port, caller.svid),
      headers: headersOf(caller.path, token && caller.token),
    })),
  );
  await checkVerdicts(name, lines, scenario);
  return {
    name,
    lines,
    async usage() {
      const each = await Promise.all(processes.map((one) => one.usage()));
      const sum = (field: keyof Usage): number => each.reduce((total, usage) => total + usage[field], 0);
      return { cpuMicroseconds: sum('cpuMicroseconds'), residentBytes: sum('residentBytes') };
    },
    stop() {
      for (const { session } of lines) session.destroy();
      return Promise.all(processes.map((one) => one.stop()));
    },
  };
}

/** Every caller tries every caller's method, and its own with each bad token. A bare server answers them all. */
async function checkVerdicts(name: Name, lines: readonly Line[], scenario: Scenario): Promise<void> {
  const { kind, token }: Setup = SETUPS[name];
  const guarded = kind === 'meshward' || kind === 'plaintext';
  for (const { session, headers } of lines) {
    const expect = (what: string, sent: Line['headers'], verdict: status): Promise<void> =>
      expectStatus(`${name}: ${what}`, { session, headers: sent }, guarded ? verdict : status.OK);
    const own = String(headers[':path']);
    for (const { path } of scenario.callers) {
      const verdict = path === own ? status.OK : status.PERMISSION_DENIED;
      await expect(`${path} by the caller of ${own}`, { ...headers, ':path': path }, verdict);
    }
    if (!token) continue;
    await expect('a call with no token', headersOf(own), status.PERMISSION_DENIED);
    await expect("an outsider's call", headersOf(own, scenario.outsiderToken), status.PERMISSION_DENIED);
    await expect('a call with a forged token', headersOf(own, scenario.forgedToken), status.UNAUTHENTICATED);
  }
}
