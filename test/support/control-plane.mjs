import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { ControlPlane } from '#dist/control-plane/control-plane';
import { Log } from '#dist/control-plane/log';
import { authorizationPolicy, textOf } from './policies.mjs';
import { scratchFolder } from './scratch.mjs';
import { makeIssuer } from './tokens.mjs';
import { eventually } from './wait.mjs';

const CLI = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));
const SERVER_NAME = 'istiod.istio-system.svc';

export const platform = await makeIssuer({ issuer: 'https://platform.example' });

export function entry(namespace, name, more) {
  const spiffeId = `spiffe://${more?.trustDomain ?? 'cluster.local'}/ns/${namespace}/sa/${name}`;
  const { labels = { app: name }, federatesWith } = more ?? {};
  return { spiffeId, selectors: { iss: platform.issuer, sub: name }, labels, federatesWith };
}

/** Lets anyone call these paths of one workload in `shop`. */
export function allowPaths(app, ...paths) {
  return authorizationPolicy(
    { selector: { matchLabels: { app } }, rules: [{ to: [{ operation: { paths } }] }] },
    { name: app },
  );
}

/** A control plane's files in a new folder. `config` overrides top-level fields. */
export function site({ config, policies = [allowPaths('orders', '/a')], files } = {}) {
  const folder = scratchFolder({ 'policies/.keep': '', ...files });
  const path = (name) => join(folder, name);
  const replace = (name, content) => {
    writeFileSync(path('.draft'), content);
    renameSync(path('.draft'), path(name));
  };
  const base = {
    issuers: [{ issuer: platform.issuer, audiences: ['istio-ca'], jwks: platform.jwks }],
    entries: [entry('shop', 'orders'), entry('shop', 'billing')],
    ...config,
  };
  const made = {
    path,
    replace,
    paths: { config: path('config.yaml'), policies: path('policies'), state: path('state') },
    roots: path('state/root-cert.pem'),
    setConfig: (changes) => replace('config.yaml', JSON.stringify({ ...base, ...changes })),
    setPolicies: (documents) => replace('policies/all.yaml', textOf(documents)),
    /** The options of `citadel()` and `xds()` for the workload of this name, or for these claims. */
    client(address, who, issuer = platform) {
      const claims = { aud: ['istio-ca'], ...(typeof who === 'string' ? { sub: who } : who) };
      return { address, serverName: SERVER_NAME, roots: made.roots, token: { token: () => issuer.sign(claims) } };
    },
  };
  made.setConfig();
  if (policies) made.setPolicies(policies);
  return made;
}

/** Runs a control plane in this process until the test ends. */
export async function startPlane(t, at = site()) {
  const lines = [];
  const loopback = { host: '127.0.0.1', port: 0 };
  const plane = await ControlPlane.start({
    ...at.paths,
    listen: loopback,
    status: loopback,
    bundleEndpoint: loopback,
    serverNames: [SERVER_NAME],
    log: new Log((level, line) => lines.push(`${level}: ${line}`)),
  });
  t.after(() => plane.close());
  return {
    ...at,
    lines,
    addresses: plane.addresses,
    close: () => plane.close(),
    client: (...who) => at.client(plane.addresses.grpc, ...who),
    status: async () => (await fetch(`http://${plane.addresses.status}/status`)).json(),
    logged: (pattern) => eventually(() => lines.find((line) => pattern.test(line)), `${pattern} in the log`),
  };
}

/** Runs `meshward control-plane`. `ready` gives its address, or nothing if it ended first. */
export function spawnPlane(t, { paths }, { listen = '127.0.0.1:0', flags = [], nodeFlags = [], env } = {}) {
  const named = Object.entries({ ...paths, listen }).flatMap(([name, value]) => [`--${name}`, value]);
  const child = spawn(process.execPath, [...nodeFlags, CLI, 'control-plane', ...named, ...flags], { env });
  const output = { stdout: '', stderr: '' };
  for (const name of Object.keys(output)) {
    child[name].on('data', (chunk) => {
      output[name] += chunk;
    });
  }
  const ended = once(child, 'close').then(([code, signal]) => code ?? signal);
  const stop = (signal = 'SIGKILL') => {
    child.kill(signal);
    return ended;
  };
  t.after(() => stop());
  const printed = Promise.race([once(child.stdout, 'data'), ended]);
  return { output, ended, stop, ready: printed.then(() => /^listening on (\S+)\n/.exec(output.stdout)?.[1]) };
}
