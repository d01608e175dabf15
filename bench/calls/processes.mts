// Starts the processes that are measured, and reads what they have used.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { buildSync } from 'esbuild';
import { policyText } from '../policies/forms.mjs';
import type { Workload } from '../policies/model.mjs';
import { inTime } from './load.mjs';
import { AUDIENCE, ISSUER, type Svid } from './scenario.mjs';
import type { ServerConfig, Usage } from './server.mjs';

export interface Running {
  readonly port: number;
  usage(): Promise<Usage>;
  stop(): Promise<unknown>;
}

/** What is used here of the interop suite's helpers, which are plain JavaScript. */
interface EnvoyHelpers {
  envoyBinary(): string;
  cluster(name: string, port: number): object;
  extension(type: string, config: object): object;
  httpListener(name: string, options: { svid: Svid; to: string; filters: object[] }): object;
  startEnvoy(config: object): Promise<{ pid: number; ports: { calls: number }; stop(): Promise<void> }>;
}

const ANSWER_LIMIT_MS = 60_000;
const here = (path: string): string => fileURLToPath(new URL(path, import.meta.url));
const envoy: EnvoyHelpers = Object.assign(
  {},
  ...(await Promise.all(['setup', 'config', 'launch'].map((name) => import(`../../test/interop/envoy/${name}.mjs`)))),
);

// Plain JavaScript, as a TypeScript loader would add a thread to each server's memory.
const SERVER = here('../../build/bench/calls-server.mjs');
buildSync({
  entryPoints: [here('server.mts')],
  outfile: SERVER,
  bundle: true,
  packages: 'external',
  platform: 'node',
  format: 'esm',
});

export async function startServer(config: ServerConfig, execArgv: string[]): Promise<Running> {
  const child = fork(SERVER, { execArgv });
  const ended = once(child, 'exit');
  const ask = async <Answer,>(question: object): Promise<Answer> => {
    child.send(question);
    return (await inTime(once(child, 'message'), ANSWER_LIMIT_MS))[0];
  };
  return {
    port: await ask(config),
    usage: () => ask({}),
    stop() {
      child.disconnect();
      return ended;
    },
  };
}

/** Why Envoy cannot be measured here, if it cannot. */
export function envoyProblem(): string | undefined {
  if (!existsSync('/proc/self/schedstat')) return "its CPU time is read from Linux's /proc";
  return existsSync(envoy.envoyBinary()) ? undefined : 'run `npm run test:interop` once, or set MESHWARD_ENVOY';
}

/** One worker thread ends mTLS, checks any token, applies the rules, and passes the call on in plaintext. */
export async function startSidecar(upstream: number, svid: Svid, workload: Workload, jwks?: string): Promise<Running> {
  const rbac = policyText(workload, 'envoy')
    .split('---\n')
    .map((document): object => JSON.parse(document));
  const { pid, ports, stop } = await envoy.startEnvoy({
    listeners: [envoy.httpListener('calls', { svid, to: 'app', filters: jwks ? [jwtFilter(jwks), ...rbac] : rbac })],
    clusters: [envoy.cluster('app', upstream)],
  });
  return { port: ports.calls, usage: async () => usageOf(pid), stop };
}

function jwtFilter(jwks: string): object {
  const provider = {
    issuer: ISSUER,
    audiences: [AUDIENCE],
    local_jwks: { inline_string: jwks },
    payload_in_metadata: 'payload',
    jwt_cache_config: {},
  };
  const requires = { requires_any: { requirements: [{ provider_name: 'only' }, { allow_missing: {} }] } };
  const config = { providers: { only: provider }, rules: [{ match: { prefix: '/' }, requires }] };
  return {
    ...envoy.extension('filters.http.jwt_authn.v3.JwtAuthentication', config),
    name: 'envoy.filters.http.jwt_authn',
  };
}

function usageOf(pid: number): Usage {
  const read = (path: string): string => readFileSync(`/proc/${pid}/${path}`, 'utf8');
  const nanoseconds = readdirSync(`/proc/${pid}/task`).map((id) => Number.parseInt(read(`task/${id}/schedstat`), 10));
  return {
    cpuMicroseconds: nanoseconds.reduce((sum, one) => sum + one) / 1000,
    residentBytes: 1024 * Number(/VmRSS:\s*(\d+)/.exec(read('status'))?.[1]),
  };
}
