// A small mesh on loopback: a control plane, three workloads, and a policy edit while they run.
import { once } from 'node:events';
import { copyFileSync, cpSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Client, credentials, type ServiceError, status } from '@grpc/grpc-js';
import { type CallEvent, citadel, Ward, xds } from 'meshward';
import { callOrders, serveOrders } from './orders.mjs';
import { makeIssuer, runControlPlane } from './surroundings.mjs';

const platform = await makeIssuer('https://platform.example', 'istio-ca');
const login = await makeIssuer('https://login.example', 'shop');
const forger = await makeIssuer('https://login.example', 'shop');

const folder = mkdtempSync(join(tmpdir(), 'meshward-demo-'));
process.once('exit', () => rmSync(folder, { recursive: true, force: true }));
cpSync(fileURLToPath(new URL('.', import.meta.url)), folder, { recursive: true });
fillIn('control-plane.yaml', 'PLATFORM_KEYS', platform.jwks);
fillIn('policies/orders.yaml', 'LOGIN_KEYS', login.jwks);

const controlPlane = await runControlPlane(folder);
console.log(
  `The control plane is listening on ${controlPlane.address}.\n\nEach workload trades its token for a certificate:`,
);
const [orders, front, reports] = await Promise.all([joinMesh('orders'), joinMesh('front'), joinMesh('reports')]);

let why = '';
orders.on('decision', (event) => {
  why = causeOf(event);
});
orders.on('connectionRefused', ({ reason }) => {
  why = reason;
});

const address = await serveOrders(orders);
const serverId = 'spiffe://cluster.local/ns/shop/sa/orders';
const fromFront = new Client(address, front.grpcCredentials({ serverId }));
const fromReports = new Client(address, reports.grpcCredentials({ serverId }));
const fromOutside = new Client(address, credentials.createInsecure());

console.log('\nBy identity:');
await show('front calls Get', status.OK, callOrders(fromFront, 'Get'));
await show('reports calls Get', status.PERMISSION_DENIED, callOrders(fromReports, 'Get'));
await show('a plaintext client calls Get', status.UNAVAILABLE, callOrders(fromOutside, 'Get'));

console.log("\nBy the user's token, as front calls Refund:");
const customer = await login.sign({ sub: 'customer-7', role: 'customer' });
const support = await login.sign({ sub: 'agent-3', role: 'support' });
const forged = await forger.sign({ sub: 'agent-3', role: 'support' });
await show('with no token', status.PERMISSION_DENIED, callOrders(fromFront, 'Refund'));
await show("with a customer's token", status.PERMISSION_DENIED, callOrders(fromFront, 'Refund', customer));
await show('with a forged token', status.UNAUTHENTICATED, callOrders(fromFront, 'Refund', forged));
await show("with a support agent's token", status.OK, callOrders(fromFront, 'Refund', support));

console.log('\nA policy edit, with nothing restarted:');
const editedAt = performance.now();
copyFileSync(join(folder, 'reports-may-read.yaml'), join(folder, 'policies/reports-may-read.yaml'));
await once(orders, 'policy');
console.log(`  reports-may-read.yaml reached orders in ${Math.round(performance.now() - editedAt)} ms`);
await show('reports calls Get', status.OK, callOrders(fromReports, 'Get'));

for (const client of [fromFront, fromReports, fromOutside]) client.close();
await Promise.all([orders, front, reports].map((ward) => ward.close()));
await controlPlane.stop();

/** All that a service needs in order to join. Under Istio, only these connection options would differ. */
async function joinMesh(name: string): Promise<Ward> {
  const tokenFile = join(folder, `${name}.token`);
  writeFileSync(tokenFile, await platform.sign({ sub: name }));
  const connection = {
    address: controlPlane.address,
    serverName: 'istiod.istio-system.svc',
    roots: join(folder, 'state/root-cert.pem'),
    tokenFile,
  };
  return Ward.start({
    identity: citadel({ ...connection, keyType: 'p256' }),
    policy: xds(connection),
    on: { identity: (identity) => console.log(`  ${name.padEnd(8)}${identity?.spiffeId}`) },
  });
}

function causeOf({ decision, reason, tokenError }: CallEvent): string {
  if (decision?.policy) return `${decision.policy} rule ${decision.rule}`;
  return tokenError ?? (reason === 'no-allow-rule-matched' ? 'no ALLOW rule matches' : reason);
}

/** Prints how a call ended and why, and fails the demo if it should have ended otherwise. */
async function show(what: string, expected: status, call: Promise<string>): Promise<void> {
  const { code, text } = await call.then(
    (text) => ({ code: status.OK, text }),
    ({ code }: ServiceError) => ({ code, text: status[code] }),
  );
  console.log(`  ${what.padEnd(30)}${code === status.OK ? 'allowed' : 'denied '}  ${why}: ${text}`);
  if (code !== expected) throw new Error(`expected ${status[expected]}`);
}

function fillIn(name: string, placeholder: string, jwks: string): void {
  const file = join(folder, name);
  writeFileSync(file, readFileSync(file, 'utf8').replace(`"${placeholder}"`, JSON.stringify(jwks)));
}
