// From a policy edit to the last ACK, and the control plane's memory, with 50 and 500 workloads connected.
// Each has its own entry, policy file, certificate and TLS connection. They share this process, so they ACK without
// compiling; the time includes the wait for files to be still: 4 s for an edit that may widen access, else 100 ms.
import { execFileSync } from 'node:child_process';
import { mkdirSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { citadel } from 'meshward';
import { LISTENER } from '#dist/sources/xds/messages';
import { ADS_METHOD, DiscoveryStream } from '#dist/xds/discovery-stream';
import { makeIssuer, runControlPlane } from '../examples/demo/surroundings.mjs';
import { scratchFolder } from './calls/scratch.mjs';
import { duration, report, rounded, table, targetTable } from './report.mjs';

const FLEETS = [50, 500] as const;
const EDITS = 7;
const RULES_EACH = 10;
const TARGET_MS = 2000;
const ISSUER = 'https://platform.example';

interface Figures {
  /** Sorted times of edits that affect every workload, and one. */
  readonly everyone: number[];
  readonly one: number[];
  /** Of edits for every workload that only add to a DENY. */
  readonly tightening: number[];
  readonly megabytes: number;
}

const platform = await makeIssuer(ISSUER, 'istio-ca');

function policy(namespace: string, name: string, spec: object): string {
  const metadata = { namespace, name };
  return JSON.stringify({ apiVersion: 'security.istio.io/v1', kind: 'AuthorizationPolicy', metadata, spec });
}

function ownPolicy(app: string, version: number): string {
  const rules = Array.from({ length: RULES_EACH }, (_, rule) => ({
    from: [{ source: { principals: [`cluster.local/ns/web/sa/caller-${rule}`] } }],
    to: [{ operation: { methods: ['POST'], paths: [`/${app}.v${version}.Service/Method${rule}`] } }],
  }));
  return policy('fleet', app, { selector: { matchLabels: { app } }, rules });
}

function meshPolicy(...versions: number[]): string {
  return policy('istio-system', 'deny', {
    action: 'DENY',
    rules: [{ to: [{ operation: { paths: versions.map((version) => `/x${version}`) } }] }],
  });
}

async function measure(size: number): Promise<Figures> {
  const folder = scratchFolder();
  const write = (name: string, text: string): void => {
    writeFileSync(join(folder, 'draft'), text);
    renameSync(join(folder, 'draft'), join(folder, name));
  };
  const apps = Array.from({ length: size }, (_, place) => `w${place}`);
  const entries = apps.map((app) => ({
    spiffeId: `spiffe://cluster.local/ns/fleet/sa/${app}`,
    selectors: { sub: app },
    labels: { app },
  }));
  mkdirSync(join(folder, 'policies'));
  const issuers = [{ issuer: ISSUER, audiences: ['istio-ca'], jwks: platform.jwks }];
  write('control-plane.yaml', JSON.stringify({ issuers, entries }));
  write('policies/mesh.json', meshPolicy(0));
  for (const app of apps) write(`policies/${app}.json`, ownPolicy(app, 0));

  const plane = await runControlPlane(folder);
  const onError = (error: Error): void => console.error(error.message);
  const clients: { close(): unknown }[] = [];
  let received = 0;
  for (const sub of apps) {
    const channel = {
      address: plane.address,
      serverName: 'istiod.istio-system.svc',
      roots: join(folder, 'state/root-cert.pem'),
      token: { token: () => platform.sign({ sub }) },
    };
    await new Promise((update) =>
      clients.push(citadel({ ...channel, keyType: 'p256' }).watch({ update, error: onError })),
    );
    const stream = new DiscoveryStream({ channel, method: ADS_METHOD, node: () => ({ id: sub }), onError });
    stream.subscribe(LISTENER, 'all', () => void received++);
    clients.push(stream);
  }

  /** The control plane's own status says when the last ACK is in. */
  const acked = async (responses: number): Promise<void> => {
    while (received < responses) await sleep(1);
    for (let states: string[] = []; states.filter((state) => state === 'acked').length < size; ) {
      const { workloads } = (await (await fetch(plane.statusUrl)).json()) as { workloads: { state: string }[] };
      states = workloads.map(({ state }) => state);
    }
    if (received !== responses) throw new Error(`${received} responses came, where ${responses} were due`);
  };
  const time = async (affected: number, file: string, textOf: (version: number) => string): Promise<number[]> => {
    const times: number[] = [];
    for (let version = 1; version <= EDITS; version++) {
      await sleep(300);
      const [startedAt, due] = [performance.now(), received + affected];
      write(file, textOf(version));
      await acked(due);
      times.push(performance.now() - startedAt);
    }
    return times.sort((a, b) => a - b);
  };
  await acked(size);
  const everyone = await time(size, 'policies/mesh.json', meshPolicy);
  const one = await time(1, 'policies/w0.json', (version) => ownPolicy('w0', version));
  const growing = (added: number): string => meshPolicy(...Array.from({ length: added + 1 }, (_, at) => EDITS + at));
  const tightening = await time(size, 'policies/mesh.json', growing);
  const megabytes = Number(execFileSync('ps', ['-o', 'rss=', '-p', String(plane.pid)], { encoding: 'utf8' })) / 1024;

  await Promise.all(clients.map((client) => client.close()));
  await plane.stop();
  return { everyone, one, tightening, megabytes };
}

const median = (sorted: number[]): number => sorted[sorted.length >> 1] ?? Number.NaN;
const [small, large] = [await measure(FLEETS[0]), await measure(FLEETS[1])];
const ms = (value: number): string => duration(value * 1e6);
const row = (size: number, { everyone, one, tightening, megabytes }: Figures): string[] => [
  `${size} workloads`,
  ms(median(everyone)),
  ms(Math.max(...everyone)),
  ms(median(one)),
  ms(Math.max(...tightening)),
  `${rounded(megabytes)} MB`,
];
const linear = FLEETS[1] / FLEETS[0];
report('control-plane', [
  table(
    [
      'to the last ACK',
      `edit for all, median of ${EDITS}`,
      'slowest',
      'edit for one, median',
      'added DENY for all, slowest',
      'resident memory',
    ],
    [row(FLEETS[0], small), row(FLEETS[1], large)],
  ),
  targetTable([
    { figure: 'slowest edit for 500 workloads, in ms', measured: Math.max(...large.everyone), atMost: TARGET_MS },
    {
      figure: 'time, 500 workloads against 50',
      measured: median(large.everyone) / median(small.everyone),
      atMost: linear,
    },
    { figure: 'memory, 500 workloads against 50', measured: large.megabytes / small.megabytes, atMost: linear },
  ]),
]);
