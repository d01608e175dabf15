// The longest that the event loop stands still while a serving Ward takes a 10,000-rule update, from files and by xDS.
// The Ward and its callers are in this process, and the control plane in another. Flags: --updates N, --save.
import { mkdirSync, mkdtempSync, writeFileSync } from 'node:fs';
import { rename, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { status } from '@grpc/grpc-js';
import { compile, identityFiles, type PolicySource, policyFiles, Ward, xds } from 'meshward';
import { makeIssuer, runControlPlane } from '../examples/demo/surroundings.mjs';
import { addEcho } from './calls/echo.mjs';
import { call, dial, expectStatus, headersOf, inTime, type Line } from './calls/load.mjs';
import { istioText, makeAuthority, SERVER_ID, writeSvid } from './calls/scenario.mjs';
import { scratchFolder } from './calls/scratch.mjs';
import { spread } from './calls/spread.mjs';
import type { Rule } from './policies/model.mjs';
import { type SetName, workloadOf } from './policies/sets.mjs';
import { report, rounded, type Target, table, targetTable } from './report.mjs';
import { median } from './timing.mjs';

const RULES = 10_000;
const SETS: readonly SetName[] = ['basic', 'mix'];
const CALLERS = 8;
const PROBE = 'cluster.local/ns/probe/sa/client';
/** Every version opens the first to the callers, and only the odd ones the second. */
const [STEADY, CHANGING] = ['/probe.Probe/Steady', '/probe.Probe/Changing'];
const PAUSE_MS = 5;
/** The compiler's thread ends two seconds after its work. That counts, and each update must start a new one. */
const AFTERMATH_MS = 2500;
const UPDATE_LIMIT_MS = 180_000;
const COMPILES = 3;

const { values: flags } = parseArgs({
  options: { updates: { type: 'string', default: '5' }, save: { type: 'boolean' } },
});
if (!/^[1-9]\d*$/.test(flags.updates)) throw new Error('--updates takes a positive whole number');

const root = scratchFolder();
const issue = await makeAuthority();
const identity = writeSvid(root, await issue(SERVER_ID));
const callerSvid = await issue(`spiffe://${PROBE}`);

type Source = (folder: string) => Promise<{ policy: PolicySource; stop?(): Promise<void> }>;

const SOURCES: Record<string, Source> = {
  files: async (folder) => ({ policy: policyFiles(join(folder, 'policies')) }),
  async xDS(folder) {
    const issuer = 'https://platform.example';
    const platform = await makeIssuer(issuer, 'istio-ca');
    const config = {
      issuers: [{ issuer, audiences: ['istio-ca'], jwks: platform.jwks }],
      entries: [{ spiffeId: SERVER_ID, selectors: { sub: 'orders' } }],
    };
    writeFileSync(join(folder, 'control-plane.yaml'), JSON.stringify(config));
    const { address, stop } = await runControlPlane(folder);
    const roots = join(folder, 'state/root-cert.pem');
    const token = { token: () => platform.sign({ sub: 'orders' }) };
    return { policy: xds({ address, serverName: 'istiod.istio-system.svc', roots, token }), stop };
  },
};

function versionsOf(set: SetName): [even: Buffer, odd: Buffer] {
  const workload = workloadOf(set, RULES - 1);
  const opening = (...values: string[]): Buffer => {
    const probe: Rule = [
      { field: 'principal', values: [PROBE] },
      { field: 'path', values },
    ];
    return Buffer.from(istioText({ ...workload, allow: [...workload.allow, probe] }));
  };
  return [opening(STEADY), opening(STEADY, CHANGING)];
}

/** The least of a few runs, which makes the target hardest. */
function compileMs(text: string): number {
  const once = (): number => {
    const start = performance.now();
    compile(text, { namespace: 'shop' });
    return performance.now() - start;
  };
  return Math.min(...Array.from({ length: COMPILES }, once));
}

/** The longest gap between the ticks of a 1 ms timer during `work`, while each line goes on calling. */
async function longestStall(lines: readonly Line[], work: () => Promise<unknown>): Promise<number> {
  let [last, longest, working] = [performance.now(), 0, true];
  const ticker = setInterval(() => {
    const now = performance.now();
    longest = Math.max(longest, now - last);
    last = now;
  }, 1);
  const keepCalling = async (): Promise<void> => {
    for (let turn = 0; working; turn++) {
      await expectStatus('a call during an update', lines[turn % lines.length] as Line, status.OK);
      await sleep(PAUSE_MS);
    }
  };
  const done = inTime(work(), UPDATE_LIMIT_MS).finally(() => {
    working = false;
  });
  await Promise.all([keepCalling(), done]).finally(() => clearInterval(ticker));
  return longest;
}

async function measure(source: Source, versions: readonly [Buffer, Buffer]) {
  const folder = mkdtempSync(join(root, 'run-'));
  const [draft, file] = [join(folder, 'draft'), join(folder, 'policies/rules.yaml')];
  mkdirSync(join(folder, 'policies'));
  writeFileSync(file, versions[0]);
  const { policy, stop } = await source(folder);
  const ward = await Ward.start({
    workload: { namespace: 'shop' },
    policy,
    identity: identityFiles(identity),
    startTimeoutMs: UPDATE_LIMIT_MS,
  });
  const port = await ward.listen(addEcho(ward.grpcServer(), [STEADY, CHANGING]), '127.0.0.1:0');
  const sessions = await Promise.all(Array.from({ length: CALLERS }, () => dial(port, callerSvid)));
  const lines = sessions.map((session) => ({ session, headers: headersOf(STEADY) }));
  const changing = { ...(lines[0] as Line), headers: headersOf(CHANGING) };
  await expectStatus('a call before any update', changing, status.PERMISSION_DENIED);
  await longestStall(lines, () => sleep(AFTERMATH_MS));

  const [stalls, quiet, delays]: [number[], number[], number[]] = [[], [], []];
  for (let version = 1; version <= Number(flags.updates); version++) {
    const update = async (): Promise<void> => {
      await writeFile(draft, versions[version % 2] as Buffer);
      await rename(draft, file);
      const start = performance.now();
      const due = version % 2 === 1 ? status.OK : status.PERMISSION_DENIED;
      while ((await call(changing)) !== due) await sleep(4 * PAUSE_MS);
      delays.push(performance.now() - start);
      await sleep(AFTERMATH_MS);
    };
    quiet.push(await longestStall(lines, () => sleep(AFTERMATH_MS)));
    stalls.push(await longestStall(lines, update));
  }
  for (const session of sessions) session.destroy();
  await ward.close();
  await stop?.();
  return { stalls, quiet, delays };
}

const results = [];
for (const set of SETS) {
  const versions = versionsOf(set);
  const compiling = compileMs(versions[1].toString());
  for (const [name, source] of Object.entries(SOURCES)) {
    console.error(`${set} from ${name}`);
    results.push({ update: `${set} from ${name}`, compiling, ...(await measure(source, versions)) });
  }
}

const rows = results.map(({ update, compiling, stalls, quiet, delays }) => [
  update,
  rounded(compiling),
  rounded(median(delays)),
  spread(stalls),
  spread(quiet),
]);
const targets = results.map(
  ({ update, compiling, stalls }): Target => ({
    figure: `longest stall of all against compile time, ${update}`,
    measured: Math.max(...stalls) / compiling,
    atMost: 0.1,
  }),
);
const head = ['10,000 rules', 'compile ms', 'edit to verdict ms', 'longest stall ms', 'the same with no update'];
report('stall', [table(head, rows), targetTable(targets)], { results });
